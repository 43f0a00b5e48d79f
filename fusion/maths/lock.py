"""Whether the bits pin the signal down, like the lock detector of a phase-locked loop.

It sees thresholds and bits alone, so it judges every dither alike, and others' thresholds too.
"""

import math

from fusion.maths.cqp import Tally

_TOLERANCE = 6.0  # in σ, for bits that contradict; the noise of a million nodes reaches about 5
_WIDEST = 4.0  # in σ, for bits that leave room: the estimate may be off by as much
_STRAY = 3.0  # times its usual move; a Gaussian goes further in 2% of the slots
_USUAL_SLOTS = 30  # in the mean of that move
_MEMORY = 0.3  # so that two strides the same way count together
_DISSENT = 0.1  # a slot is one-sided up to this share of other bits
LOST_BITS = 12  # this many bits in a row point one way by chance about once in 2,000 times


class Lock:
    def __init__(self) -> None:
        self._recent = math.inf  # a running mean of the estimates, which a jump starts afresh
        self._usual_move, self._moves = 0.0, 0
        self.strayed = False
        """The last estimate lay unusually far from those before it."""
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
        moved, gap = abs(value - self._recent), (tally.ceiling - tally.floor) / 2
        if tally.saturated:
            pinned = moved <= _WIDEST * noise_std
        else:
            pinned = -_TOLERANCE * noise_std <= gap <= _WIDEST * noise_std
        # Where no bits contradict, a stray threshold alone can set the estimate.
        self.strayed = gap > 0 and moved > _STRAY * self._usual_move
        if moved <= _TOLERANCE * noise_std:
            self._moves = min(self._moves + 1, _USUAL_SLOTS)
            self._usual_move += (moved - self._usual_move) / self._moves
            value = self._recent + _MEMORY * (value - self._recent)
        self._recent = value
        return pinned and abs(self._run) < LOST_BITS
