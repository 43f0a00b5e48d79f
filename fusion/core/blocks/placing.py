"""Decides which slots one node's blocks belong to. Positions and lengths here are all in slots.

A node counts its readings, so one number places all its blocks: `origin`, the slot of reading 0.

- A time within `slack` of the block's arrival is believed, and gives the origin.
- Otherwise the origin is the least that the last few arrivals allow (NTP's minimum filter): a
  block can be held up on its way, but cannot come before its last reading.
- A block that fits neither is a stray, and moves nothing. Strays that keep coming at the pace of
  their readings show that the node has paused or started again, and then it is placed afresh.
- An older time is either right, and the block has waited, or comes from a wrong clock. Only the
  pace tells which, so such a block is never placed by its arrival until that has been seen.
"""

from collections import deque
from enum import StrEnum, auto
from typing import NamedTuple

from broker.blocks import COLD, COUNTER_WRAP, Block

_ARRIVALS = 8  # in the minimum filter; more would smooth jitter, but lag a slow clock
_GAPS = 64  # kept open for blocks that come out of order
_HYSTERESIS = 0.75  # a node that reads midway between two slots must not hop between them
_SLIP = 0.25  # of a block: no usable clock gains or loses this much between two blocks
_STRAYS = 2  # in a row, before a node is placed afresh: one alone shows no pace
_OLD_STRAYS = 3  # the same if their times are old, since a queue may pause once by chance
_DATED_STRAYS = 8  # the same if its time was right until then, since a slow link is likelier
_STEADY = 0.2  # blocks whose age changes by more than this share of their span are catching up


class BlockOutcome(StrEnum):
    """What became of a block. Only the first two reach the estimator whole."""

    ACCEPTED = auto()
    REORDERED = auto()
    HELD = auto()
    LATE = auto()
    EARLY = auto()
    REPEATED = auto()
    RETAINED = auto()
    UNKNOWN = auto()
    OVERSIZED = auto()
    MALFORMED = auto()
    UNEXPECTED = auto()


class Gap(NamedTuple):
    """Readings that a later block has overtaken, by the node's count."""

    first: int
    end: int
    origin: int


def is_opening(block: Block) -> bool:
    """Whether it is the first since its node started."""
    return (block.first, block.start) == (0, COLD)


def counted_between(earlier: Block, later: Block) -> int:
    """The readings from the start of one block to that of the other, by their counters."""
    return _unwrapped(later.first - earlier.first)


def _unwrapped(difference: int) -> int:
    half = COUNTER_WRAP // 2
    return (difference + half) % COUNTER_WRAP - half


class Placing:
    def __init__(self, slack: float, proof: float = 0) -> None:
        """Old times must keep their pace for `proof` slots, to be taken for a wrong clock."""
        self.end: int | None = None
        """The slot after the newest block that was given a place."""
        self.dated = False
        """Whether the node's own time placed that block."""
        self.adrift = False
        """Its counter cannot place its newest blocks, so they are held."""
        self._slack, self._proof = slack, proof
        self._origin = self._count = 0
        self._origins: deque[float] = deque(maxlen=_ARRIVALS)
        self._gaps: list[Gap] = []
        self._opening: Block | None = None
        self._strays, self._stray = 0, (0, 0.0)
        self._slips, self._next_first, self._next_date = 0, -1, 0.0

    @property
    def off_pace(self) -> bool:
        """Its blocks' own times keep showing another period. Once may be a step of its clock."""
        return self._slips > 1

    def awaited(self, slot: int) -> int:
        """The first slot from this one on for which a block may still come."""
        first = slot if self.end is None else self.end
        for gap in reversed(self._gaps):
            if gap.origin + gap.end <= slot:
                break
            first = gap.origin + gap.first
        return max(first, slot)

    def place(
        self,
        block: Block,
        arrival: float,
        date: float | None,
        *,
        queued: bool = False,
        again: bool = False,
    ) -> tuple[BlockOutcome, int | None]:
        """Gives the slot of the block's first reading, if it gets one.

        `date` is that slot by the block's own time. A `queued` block has waited for the centre.
        `again` says that this is no copy, although the node began with the same bytes before.
        """
        first = self._count + _unwrapped(block.first - self._count)
        latest = arrival - (block.readings - 1)  # the latest that it can have begun
        lag = latest - (self._origin + first)
        old = off_count = False
        if date is not None:
            self._note_pace(block, date)
            old = latest - date > self._slack
            moved = self.dated and abs(date - (self._origin + first)) > self._slack
            off_count = old and (first < self._count or moved)
            if abs(latest - date) > self._slack:
                date = None
        begins = self.end is None or self.adrift
        if self.end is not None and first < self._count:
            if not self.adrift and (found := self._fill_gap(first, block.readings)):
                return found
            # The counter went back: a restart, if the state is cold or the time is new.
            opens = is_opening(block) and (again or block != self._opening)
            fresh = date is not None and date > self.end - min(block.readings / 2, 2)
            begins = begins or fresh or (opens and not (self.dated and date is None))
        elif self.end is not None and (date is not None or abs(lag) <= self._slack):
            return self._follow(block, first, latest, date)
        if begins and (date is not None or not (old or queued)):
            return self._restart(block, first, latest, date)
        may_have_waited = old or (block.time is not None and date is None and lag > 0)
        if not queued and (self._steady if may_have_waited else self._persists)(first, latest):
            return self._restart(block, first, latest, date)
        if begins or off_count:
            self.adrift = True
            return BlockOutcome.HELD, None
        if first < self._count:
            return BlockOutcome.REPEATED, None
        # The centre may itself have been held up, so the slots of a late block may still be open.
        return self._take(block, first) if lag > 0 else (BlockOutcome.EARLY, None)

    def _note_pace(self, block: Block, date: float) -> None:
        """A block that follows on by its counter should do so by its date too."""
        if block.first == self._next_first:
            slipped = abs(date - self._next_date) > max(_SLIP * block.readings, 2)
            self._slips = self._slips + 1 if slipped else 0
        self._next_first = (block.first + block.readings) % COUNTER_WRAP
        self._next_date = date + block.readings

    def _restart(
        self, block: Block, first: int, latest: float, date: float | None
    ) -> tuple[BlockOutcome, int | None]:
        self._origins.clear()
        self._count, self._gaps, self._opening = first, [], block
        return self._follow(block, first, latest, date)

    def _follow(
        self, block: Block, first: int, latest: float, date: float | None
    ) -> tuple[BlockOutcome, int | None]:
        self.dated, self.adrift, self._strays = date is not None, False, 0
        self._origins.append(latest - first)
        origin = min(self._origins) if date is None else date - first
        if abs(origin - self._origin) > self._slack:  # the counter jumped, and left no real gap
            self._count, self._gaps = first, []
            self._origins = deque([latest - first], _ARRIVALS)
        if abs(origin - self._origin) > _HYSTERESIS:
            self._origin = round(origin)
        return self._take(block, first)

    def _take(self, block: Block, first: int) -> tuple[BlockOutcome, int | None]:
        start, expected = self._origin + first, self._count
        self._count = first + block.readings
        if self.end is not None:
            # Each block must bring mostly new slots, which bounds what a node can make us hold.
            if start + block.readings / 2 < self.end:
                return BlockOutcome.EARLY, None
            lost = max(expected, self.end - block.readings // 2 - self._origin)
            if lost < first:
                self._gaps = [*self._gaps[1 - _GAPS :], Gap(lost, first, self._origin)]
        self.end = start + block.readings
        return BlockOutcome.ACCEPTED, start

    def _fill_gap(self, first: int, readings: int) -> tuple[BlockOutcome, int] | None:
        for place, gap in enumerate(self._gaps):
            if gap.first <= first and first + readings <= gap.end:
                parts = gap._replace(end=first), gap._replace(first=first + readings)
                self._gaps[place : place + 1] = [part for part in parts if part.first < part.end]
                del self._gaps[:-_GAPS]
                return BlockOutcome.REORDERED, gap.origin + first
        return None

    def _persists(self, first: int, latest: float) -> bool:
        """Count a stray, and say whether enough have come at the node's own pace.

        Blocks that were held up come in a burst, and so never count as enough.
        """
        readings, waited = first - self._stray[0], latest - self._stray[1]
        paced = self._strays and 0 < readings / 2 <= waited <= 2 * readings + self._slack
        self._strays, self._stray = self._strays + 1 if paced else 1, (first, latest)
        return self._strays >= _STRAYS

    def _steady(self, first: int, latest: float) -> bool:
        """As `_persists` for a time that is off, which must stay equally far off."""
        readings, waited = first - self._stray[0], latest - self._stray[1]
        steady = abs(readings - waited) <= _STEADY * max(readings, self._proof)
        if not (self._strays and readings > 0 and steady):
            self._strays, self._stray = 1, (first, latest)
            return False
        self._strays += 1
        needed = _DATED_STRAYS if self.dated else _OLD_STRAYS
        return self._strays >= needed and readings >= self._proof
