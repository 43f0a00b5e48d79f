"""The blocks that have a place and wait for their slots, and the batches that are cut from them."""

from collections.abc import Callable, Container, Sequence

from fusion.core.bits import Bits, Misalignment
from fusion.core.blocks.aligning import Aligner
from fusion.core.blocks.grid import Grid, Placed, decode
from fusion.core.blocks.lag_check import LagCheck
from fusion.core.rules import Rules


class BlockStore:
    def __init__(self, rules: Rules, slot_of: Callable[[float], float], horizon: float) -> None:
        """Decoded blocks are large, so only those within `horizon` slots of a batch are decoded."""
        assert rules.block
        align = rules.align_slots
        self.aligner = Aligner(align, rules.block, slot_of) if align else None
        self.lag_check = LagCheck()
        self._period, self._horizon = rules.period, horizon
        self._placed: list[Placed] = []
        self._grid = Grid()

    @property
    def next_start(self) -> int | None:
        """Where the next block begins, if none is under way."""
        if self._grid.held or (self.aligner and self.aligner.is_holding):
            return None
        return min((each.start for each in self._placed), default=None)

    def add(self, placed: Placed) -> None:
        self._placed.append(placed)

    def aligned(self, placed: Placed) -> Placed:
        return self.aligner.moved_as_last(placed) if self.aligner else placed

    def keep_only(self, nodes: Container[str]) -> None:
        self._placed = [each for each in self._placed if each.node in nodes]

    def drop_before(self, slot: int) -> None:
        self._grid.drop_before(slot)

    def shed_before(self, slot: int) -> list[Placed]:
        """Gives the blocks that lose bits which no batch has held."""
        cut = [each for each in self._placed if each.start < slot]
        self._placed = [each for each in self._placed if each.start + each.block.readings > slot]
        return cut

    def batch(self, ids: Sequence[str], first: int, count: int, ahead: int, time: float) -> Bits:
        end = first + count + ahead
        arrived = [each for each in self._placed if each.start < end + self._horizon]
        self._placed = [each for each in self._placed if each.start >= end + self._horizon]
        if self.aligner:
            arrived, decoded = self.aligner.release(arrived, ids, first, end)
        else:
            decoded = decode(arrived)
        self._grid.add(decoded)
        rows = self._grid.rows(ids, first, count + ahead)
        bits = Bits(first, ids, *rows, count, time, self._period, self._grid.held, arrived)
        if self.aligner:
            bits.misalignment = self.aligner.misalignment
        elif lagging := self.lag_check.look(bits):
            bits.misalignment = Misalignment(lagging.std, severe=False)
        return bits
