"""Whether the bits pin the signal down, like the lock detector of a phase-locked loop.

It sees thresholds and bits alone, so it judges every dither alike, and others' thresholds too.
"""

import math

from fusion.maths.cqp import Tally

_TOLERANCE = 6.0  # in σ; the noise of a million nodes reaches about 5
_DISSENT = 0.1  # a slot is one-sided up to this share of other bits
_LOST = 12  # this many bits in a row point one way by chance about once in 2,000 times


class Lock:
    def __init__(self) -> None:
        self._last = math.inf
        self._run = 0  # bits in the latest one-sided slots, with their sign

    def observe(self, tally: Tally, value: float, noise_std: float) -> bool:
        """Take a slot with at least one bit, and its estimate. True while locked."""
        lead = tally.ones - tally.zeros
        if min(tally.ones, tally.zeros) > _DISSENT * tally.bits:
            self._run = 0
        else:
            if self._run * lead <= 0:  # this slot points the other way
                self._run = 0
            self._run += tally.bits if lead > 0 else -tally.bits
        # The highest 1 and the lowest 0 lie far apart if the thresholds are too coarse, or if
        # the nodes disagree. If all bits agree, go by how far the estimate has moved.
        error = abs(value - self._last) if tally.saturated else abs(tally.floor - tally.ceiling) / 2
        self._last = value
        return bool(error <= _TOLERANCE * noise_std) and abs(self._run) < _LOST
