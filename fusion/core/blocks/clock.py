"""One node's clock, as the aligner follows it. Positions and times are all in slots.

A node takes its readings at a steady pace, whatever its blocks' times or arrivals say. So each
reading gets a position by the node's own count, and a Kalman filter follows the `offset` from
positions to slots of the mean clock, and its `rate`. A time that jitters or steps then moves no
reading: it only changes the clock's `error`.
"""

import math
import statistics
from collections import deque

import numpy as np
from numpy.typing import NDArray

from fusion.core.blocks.grid import Decoded, Placed
from fusion.core.blocks.placing import is_opening
from fusion.maths.arrays import Floats

COLD_READINGS = 64  # a threshold's search from a cold start looks alike on all nodes, but is no lag

_ORIGINS = 7  # blocks, whose median is the clock's reading; more would follow a step later
_FIRST_RATE = 2e-3  # the standard deviation of an unknown rate; crystals are far better
_OFFSET_WANDER = 1e-5  # variance a slot: a slot's wander in 100,000
_RATE_WANDER = 1e-12  # variance a slot: 100 ppm in 10,000, as when NTP slews a clock
_SIGMAS = 3.0  # beyond this a lag is a step and no noise, and a rate is known not to be 0


class Clock:
    def __init__(self, align: float) -> None:
        self.known = False
        """Whether the signal has ever shown its offset."""
        self._align = align
        self._base: int | None = None
        """The position of the node's reading 0."""
        self._origin = 0
        """From its last block's position to the slot where that block was placed."""
        self._origins: deque[float] = deque(maxlen=_ORIGINS)
        self._offset = self._rate = 0.0
        self._covariance = (0.0, 0.0, _FIRST_RATE**2)  # of the offset, between the two, of the rate
        self._time = self._locked_until = 0.0
        self._thresholds: deque[tuple[int, NDArray[np.float32]]] = deque()
        self._usable_from = -math.inf
        """Thresholds at earlier positions are from before a step, or from a cold start."""

    def offset(self, slot: float) -> float:
        return self._offset + self._rate * (min(slot, self._locked_until) - self._time)

    def error(self, slot: float) -> float:
        """By how much the node's own time, or its blocks' arrival, is ahead of the mean clock."""
        return statistics.median(self._origins) - self.offset(slot)

    def move(self, slots: float) -> None:
        self._offset += slots

    def take(self, placed: Placed, decoded: Decoded, date: float | None) -> int:
        """Keep a block's thresholds, and give its position. `date` is its start by its time."""
        start, block = placed.start, placed.block
        cold = is_opening(block)
        jumped = self._base is None or (
            abs(start - block.first - self._base - self._origin) > 2 * self._align + 1
        )
        if self._base is None or cold or jumped:
            # The count has started again. The clock is taken to be as wrong as it was.
            self._base = start - block.first - self._origin
        position = self._base + block.first
        if cold:
            self._usable_from = position + COLD_READINGS
        self._origin = start - position
        before = statistics.median(self._origins or [0])
        dated = date is not None and abs(date - start) <= 1  # or else its arrival placed it
        self._origins.append((date if date and dated else start) - position)
        if not self.known:
            self._offset = self._origin
        elif start > self._locked_until:  # the signal says nothing, so the error stays as it was
            self._offset += statistics.median(self._origins) - before
        kept = np.where(decoded.signs != 0, decoded.thresholds[1:], np.nan).astype(np.float32)
        self._thresholds.append((position, kept))
        return position

    def copy_thresholds(self, row: Floats, first: int) -> None:
        """Fill in those from the position `first` on."""
        end, usable = first + len(row), max(first, self._usable_from)
        for position, values in self._thresholds:
            low, high = int(max(position, usable)), min(position + len(values), end)
            if low < high:
                row[low - first : high - first] = values[low - position : high - position]

    def forget_before(self, slot: int) -> None:
        position, kept = slot - self.offset(slot), self._thresholds
        while kept and kept[0][0] + len(kept[0][1]) < position:
            kept.popleft()

    def correct(self, offset: float, variance: float, at: float, now: float, hold: float) -> None:
        """Take an offset that was measured around the slot `at`.

        The rate is followed for `hold` slots more, and beyond that while it is clearly not 0.
        """
        self._predict(now)
        age = at - now
        p, c, r = self._covariance
        innovation = offset - (self._offset + self._rate * age)
        to_offset, to_rate = p + c * age, c + r * age
        total = to_offset + to_rate * age + variance
        stepped = not self.known or innovation**2 > max(_SIGMAS**2 * total, 1)
        if stepped:
            r = _FIRST_RATE**2
            self._offset += innovation
            self._covariance = (variance + r * age**2, -r * age, r)
            if self.known:
                self._usable_from = max(self._usable_from, at - offset)
        else:
            self._offset += to_offset / total * innovation
            self._rate += to_rate / total * innovation
            self._covariance = (
                p - to_offset**2 / total,
                c - to_offset * to_rate / total,
                r - to_rate**2 / total,
            )
        significant_for = ((self._rate / _SIGMAS) ** 2 - self._covariance[2]) / _RATE_WANDER
        self.known, self._locked_until = True, now + max(hold, significant_for)

    def _predict(self, now: float) -> None:
        if self.known:
            passed, (p, c, r) = now - self._time, self._covariance
            self._offset = self.offset(now)
            self._covariance = (
                p + 2 * c * passed + r * passed**2 + _OFFSET_WANDER * passed,
                c + r * passed,
                r + _RATE_WANDER * passed,
            )
        self._time = now
