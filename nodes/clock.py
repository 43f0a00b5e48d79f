"""When a node that sends blocks takes its readings, and where each block begins and ends."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

Reading = TypeVar("Reading")

_MOST_EMPTY_BLOCKS = 16
"""After a longer pause, such as a suspended process, older blocks without readings are left out."""


class SlotClock:
    """Slot 0 is the next whole multiple of the period in Unix time, so nodes read together.

    From there the slots follow the monotonic clock, which setting the time does not move.
    """

    def __init__(self, period: float) -> None:
        self._period = period
        self._origin = time.monotonic() + -time.time() % period

    def due(self, slot: float) -> float:
        """On the monotonic clock."""
        return self._origin + slot * self._period

    def slot_at(self, now: float) -> int:
        return int((now - self._origin) // self._period)

    def unix_time(self, slot: int) -> float:
        """By the wall clock as it stands now, since it may have been set meanwhile."""
        return time.time() + (self.due(slot) - time.monotonic())


class BlockClock(Generic[Reading]):
    """Collects one reading a slot, or None for a skip, into blocks of `size` slots.

    `on_block` gets each block's first slot, that slot's Unix time, and the readings.
    """

    def __init__(
        self, period: float, size: int, on_block: Callable[[int, float, list[Reading | None]], None]
    ) -> None:
        self._clock = SlotClock(period)
        self._size = size
        self._on_block = on_block
        self._first = 0
        self._readings: list[Reading | None] = []

    @property
    def slot(self) -> int:
        """The slot that the next reading is for."""
        return self._first + len(self._readings)

    @property
    def due(self) -> float:
        """When to take that reading, on the monotonic clock."""
        return self._clock.due(self.slot)

    def add(self, reading: Reading | None) -> None:
        self._readings.append(reading)
        if len(self._readings) == self._size:
            self.end_block()

    def skip_to(self, moment: float) -> int:
        """Skip the slots that had ended by then, and say how many they were."""
        before, current = self.slot, self._clock.slot_at(moment)
        while self.slot < current:
            if not self._readings:
                empty_blocks = (current - self._first) // self._size
                self._first += max(empty_blocks - _MOST_EMPTY_BLOCKS, 0) * self._size
            self.add(None)
        return self.slot - before

    def end_block(self) -> None:
        """Hand over the readings so far, if there are any."""
        first, readings = self._first, self._readings
        self._first, self._readings = self.slot, []
        if readings:
            self._on_block(first, self._clock.unix_time(first), readings)
