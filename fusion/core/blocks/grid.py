"""The placed blocks, and the arrays that they make. The centre and a trace's reader share this."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from broker.arrays.masks import unpack_signs
from broker.arrays.steering import recover
from broker.blocks import Block
from fusion.maths.arrays import Floats, Signs

_DECODED_AT_ONCE = 100_000  # readings; the rule's temporary arrays then stay in the cache


class Placed(NamedTuple):
    node: str
    start: int
    block: Block


class Decoded(NamedTuple):
    node: str
    start: int
    thresholds: Floats
    """One more than `signs`: the last is where the last bit moved the threshold."""
    signs: Signs


class Grid:
    def __init__(self) -> None:
        self.held: list[Decoded] = []
        """Replaced and never changed, so that a batch can keep it."""

    def add(self, placed: Sequence[Placed]) -> None:
        """Repeat each node's rule, to find the threshold that each of its bits answered."""
        new: list[Decoded] = []
        for readings, run in groupby(placed, lambda each: each.block.readings):
            while part := list(islice(run, _DECODED_AT_ONCE // readings)):
                # All masks and then all bits, as if they were those of one long block.
                masks = np.frombuffer(b"".join(each.block.masks for each in part), np.uint8)
                joined = masks.reshape(len(part), 2, -1).swapaxes(0, 1).tobytes()
                signs = unpack_signs(joined, 4 * len(joined)).reshape(len(part), -1)[:, :readings]
                and_a_skip = np.concatenate([signs, np.zeros((len(part), 1), np.int8)], axis=1)
                thresholds = recover([each.block.start for each in part], and_a_skip.T).T
                rows = zip(part, thresholds, signs, strict=True)
                new += [Decoded(each.node, each.start, levels, bits) for each, levels, bits in rows]
        self.held = self.held + new

    def rows(self, ids: Sequence[str], first: int, count: int) -> tuple[Floats, Signs]:
        """Slots by nodes, with 0 where there is no bit. Where blocks overlap the newer counts."""
        thresholds, signs = np.zeros((count, len(ids))), np.zeros((count, len(ids)), np.int8)
        for block, part, cells in _overlaps(self.held, ids, first, count):
            thresholds[cells], signs[cells] = block.thresholds[part], block.signs[part]
        return thresholds, signs

    def drop_before(self, slot: int) -> None:
        self.held = [each for each in self.held if each.start + len(each.signs) > slot]


def midpoints(blocks: Sequence[Decoded], ids: Sequence[str], first: int, count: int) -> Floats:
    """Slots by nodes: midway between each threshold and the node's next one."""
    found = np.full((count, len(ids)), np.nan)
    for block, part, cells in _overlaps(blocks, ids, first, count):
        found[cells] = (block.thresholds[part] + block.thresholds[1:][part]) / 2
    return found


def _overlaps(
    blocks: Sequence[Decoded], ids: Sequence[str], first: int, count: int
) -> Iterator[tuple[Decoded, slice, tuple[slice, int]]]:
    """Each block within these slots, the part of it that is, and that part's rows and column."""
    columns = dict(zip(ids, range(len(ids)), strict=True))
    for block in blocks:
        low, high = max(block.start, first), min(block.start + len(block.signs), first + count)
        if low < high and (column := columns.get(block.node)) is not None:
            part = slice(low - block.start, high - block.start)
            yield block, part, (slice(low - first, high - first), column)
