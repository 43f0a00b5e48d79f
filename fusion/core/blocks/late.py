"""Puts the blocks that came too late for the live estimate back into a trace's batches."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from fusion.core.bits import Bits
from fusion.core.blocks.grid import Grid, Placed, decode

_ROWS = 1024  # of a batch that fills a hole


class LateBlock(NamedTuple):
    placed: Placed
    time: float
    """Of its first slot, in Unix seconds."""
    period: float


def with_late_blocks(batches: Iterable[Bits], late: Iterable[LateBlock]) -> Iterator[Bits]:
    """Late blocks join the batches that they overlap, and make new ones where there were none."""
    # Runs with different periods number their slots differently.
    ordered = sorted(late, key=lambda each: (each.period, each.placed.start))
    holes = {period: _Holes(run) for period, run in groupby(ordered, lambda each: each.period)}
    for bits in batches:
        if bits.blocks is not None and (of_period := holes.get(bits.period)):
            yield from of_period.fill_before(bits.first)
            yield of_period.complete(bits)
        else:
            yield bits
    for of_period in holes.values():
        yield from of_period.fill_before(math.inf)


class _Holes:
    def __init__(self, late: Iterable[LateBlock]) -> None:
        self._waiting = deque(late)
        self._any = self._waiting[0]  # dates the slots
        self._grid = Grid()
        self._ids: Sequence[str] = ()
        self._next = 0
        """The slot after those that have been given."""

    def fill_before(self, end: float) -> Iterator[Bits]:
        while self._grid.held or self._waiting:
            if not self._grid.held:
                self._any = self._waiting[0]
            first = self._next if self._grid.held else max(self._next, self._any.placed.start)
            if first >= end:
                return
            arrived = self._take_before(int(min(first + _ROWS, end)))
            last = max(block.start + len(block.signs) for block in self._grid.held)
            if (count := int(min(first + _ROWS, end, last)) - first) > 0:
                ids, (placed, time, period) = self._roster(self._ids), self._any
                time += (first - placed.start) * period
                rows = self._grid.rows(ids, first, count)
                yield Bits(first, ids, *rows, count, time, period, self._grid.held, arrived)
            self._move_to(first + max(count, 0))

    def complete(self, bits: Bits) -> Bits:
        assert bits.blocks is not None
        arrived = self._take_before(bits.first + len(bits.signs))
        if not self._grid.held:
            self._ids = bits.ids
        else:
            both, ids = Grid(), self._roster(bits.ids)
            both.held = [*self._grid.held, *bits.blocks]
            thresholds, signs = both.rows(ids, bits.first, len(bits.signs))
            arrived = [*arrived, *bits.arrived]
            bits = replace(
                bits, ids=ids, thresholds=thresholds, signs=signs, blocks=both.held, arrived=arrived
            )
        self._move_to(bits.first + bits.count)
        return bits

    def _take_before(self, slot: int) -> list[Placed]:
        taken = []
        while self._waiting and self._waiting[0].placed.start < slot:
            taken.append(self._waiting.popleft().placed)
        self._grid.add(decode(taken))
        return taken

    def _roster(self, ids: Sequence[str]) -> Sequence[str]:
        """With the nodes that joined only later. An unchanged roster stays the same object."""
        wanted = tuple(dict.fromkeys([*ids, *(block.node for block in self._grid.held)]))
        if wanted != self._ids:
            self._ids = ids if wanted == ids else wanted
        return self._ids

    def _move_to(self, slot: int) -> None:
        self._next = slot
        self._grid.drop_before(slot)
