"""When a centre that has fallen behind hurries its estimator, and when it stops."""

import math

_SHORTEST_CALM = 10.0  # seconds without overdue slots, before full effort is tried again
_LONGEST_CALM = 640.0  # so a machine that is simply too slow tries only every ten minutes


class Overload:
    """Hurrying ends with exponential backoff, since hurrying is itself what keeps the lag away."""

    def __init__(self) -> None:
        self._hurried = False
        self._calm = _SHORTEST_CALM
        self._behind_at = self._ended_at = -math.inf

    def hurries(self, now: float, *, far_behind: bool, caught_up: bool) -> bool:
        if far_behind and not self._hurried:
            relapsed = now - self._ended_at < _LONGEST_CALM
            self._calm = min(2 * self._calm, _LONGEST_CALM) if relapsed else _SHORTEST_CALM
            self._hurried = True
        if far_behind or not caught_up:
            self._behind_at = now
        elif self._hurried and now - self._behind_at >= self._calm:
            self._hurried, self._ended_at = False, now
        return self._hurried
