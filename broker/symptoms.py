"""Evidence against single nodes, kept until it shows a lasting fault and not an accident."""

from dataclasses import dataclass

_MOST_NODES = 10_000  # so that made-up ids cannot fill the memory
_LASTING_COUNT = 2  # once is an accident
_LASTING_SECONDS = 2.0  # and so is a burst within this time, as after a stall
_MOST_COUNT = 8  # so that a node which has recovered is soon cleared
_RELIEF = 0.25  # what a good answer takes off: the count rises if over a fifth are bad


@dataclass(slots=True)
class _Evidence:
    count: float
    first: float
    last: float
    figure: float


class Symptom:
    def __init__(self) -> None:
        self.cases: dict[str, _Evidence] = {}

    def note(self, name: str, now: float, figure: float = 0.0) -> None:
        """`figure` is the seconds that a late answer took.

        The least is kept, because a node that queues its thresholds falls ever further behind.
        """
        if case := self.cases.get(name):
            case.count, case.last = min(case.count + 1, _MOST_COUNT), now
            case.figure = min(case.figure, figure)
        elif len(self.cases) < _MOST_NODES:
            self.cases[name] = _Evidence(1, now, now, figure)

    def relieve(self, name: str) -> None:
        if case := self.cases.get(name):
            case.count -= _RELIEF
            if case.count <= 0:
                del self.cases[name]

    def clear(self, name: str) -> None:
        self.cases.pop(name, None)

    def forget(self, now: float, memory: float) -> None:
        """A case ends after `memory` seconds, plus the time that so slow a node needs."""
        cases = self.cases.items()
        self.cases = {name: c for name, c in cases if now - c.last <= memory + min(c.figure, 60)}

    def lasting(self, now: float, memory: float) -> dict[str, float]:
        """The figure of each node that keeps showing it."""
        self.forget(now, memory)
        return {
            name: case.figure
            for name, case in self.cases.items()
            if case.count >= _LASTING_COUNT and case.last - case.first >= _LASTING_SECONDS
        }
