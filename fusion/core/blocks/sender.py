"""All that the centre keeps of one node that sends blocks. Times and lengths are in slots.

A block may have waited on its way: in the node's queue, in a forwarding broker, or in the centre's
own session. Unless its time or its counter places it, it is held until a later block of its node
has been placed, and then goes before that one.
"""

import math
from collections import deque
from typing import NamedTuple

from broker.blocks import Block
from fusion.core.blocks.placing import BlockOutcome, Placing, counted_between, is_opening

_REMEMBERED = 32  # blocks whose copies are known as such; QoS 1 resends up to 20 by default
_QUICKEST = 0.75  # of a block: a node cannot have started again and filled one any sooner


class Received(NamedTuple):
    block: Block
    date: float | None
    """The slot of its first reading, by its own time."""


class Sender:
    def __init__(self, placing: Placing, since: float) -> None:
        self.placing = placing
        self.heard = since
        """When its last block that got a place came."""
        self.spoke = since
        """The same, for a block that was not all skips."""
        self.arrival = -math.inf
        """The same, for any block but a copy."""
        self.blocks = 0
        self.held: deque[Received] = deque()
        self.restarts = False
        """Its last two blocks were both the first after a start."""
        self.interleaved = False
        """Its last two blocks cannot be from one run of one node."""
        self.consecutive = False
        """Its last block follows the one before by its counter."""
        self._last: Received | None = None
        self._hashes: deque[int] = deque(maxlen=_REMEMBERED)

    def take(
        self, new: Received, arrival: float, *, queued: bool
    ) -> tuple[BlockOutcome, int | None]:
        """As `Placing.place`."""
        block, last, digest = new.block, self._last, hash(new.block)
        self.restarts = self.interleaved = self.consecutive = False
        known, same = digest in self._hashes, last is not None and block == last.block
        # Under a steady reading, a node that starts again sends the same bytes again.
        again = same and is_opening(block) and arrival - self.arrival >= _QUICKEST * block.readings
        if not again and (same or (known and block.time is not None)):
            return BlockOutcome.REPEATED, None
        outcome, start = self.placing.place(block, arrival, new.date, queued=queued, again=again)
        if outcome is BlockOutcome.HELD:
            self.held.append(new)
        if known and outcome is BlockOutcome.REPEATED and not is_opening(block):
            return outcome, None
        if last:
            self.restarts = is_opening(block) and is_opening(last.block)
            self.consecutive = counted_between(last.block, block) == last.block.readings
            self.interleaved = outcome is not BlockOutcome.REORDERED and _clashes(last, new)
        self._last, self.arrival = new, arrival
        self._hashes.append(digest)
        return outcome, start

    def release_before(self, placed: Received, start: int) -> list[tuple[int, Block]]:
        """The held blocks with their first slots, now that a later one is known to begin here."""
        clock_error = 0.0
        if placed.date is not None and not self.placing.dated:
            clock_error = placed.date - start
        found, later, one_run = [], placed.block, True
        for block, date in reversed(self.held):
            one_run = one_run and counted_between(block, later) > 0
            later = block
            if date is not None:
                found.append((round(date - clock_error), block))
            elif one_run:
                found.append((start - counted_between(block, placed.block), block))
        return self._release(found, start)

    def release_by_date(self) -> list[tuple[int, Block]]:
        """The same where no later block has come. Undated ones are then left out."""
        found = [(round(date), block) for block, date in self.held if date is not None]
        return self._release(found, self.arrival)

    def _release(self, found: list[tuple[int, Block]], end: float) -> list[tuple[int, Block]]:
        """In order. Each must lie mostly before the next, and the last before `end`."""
        self.held.clear()
        kept = []
        for start, block in sorted(found, key=lambda each: -each[0]):
            if start >= 0 and start + block.readings / 2 <= end:
                kept.append((start, block))
                end = start
        return kept[::-1]


def _clashes(last: Received, new: Received) -> bool:
    """Whether the counter went back, with neither a restart nor the dates to account for it."""
    counted = counted_between(last.block, new.block)
    if counted >= last.block.readings or is_opening(new.block):
        return False
    if last.date is None or new.date is None or counted + new.block.readings > 0:
        return True
    return abs(new.date - last.date - counted) > new.block.readings
