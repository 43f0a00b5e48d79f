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
    moved: int = 0
    """By how many slots aligning has put it later than it was placed."""


def decode(placed: Sequence[Placed]) -> list[Decoded]:
    """Repeat each node's rule, to find the threshold that each of its bits answered."""
    decoded: dict[int, Decoded] = {}
    # Blocks of like length go together, and the shorter are padded with skips.
    classes = [each.block.readings.bit_length() for each in placed]
    for size, run in groupby(
        sorted(range(len(placed)), key=classes.__getitem__), classes.__getitem__
    ):
        while indices := list(islice(run, _DECODED_AT_ONCE >> size)):
            blocks = [placed[index].block for index in indices]
            signs = _signs_and_a_skip(blocks)
            thresholds = recover([block.start for block in blocks], signs.T).T
            for index, levels, bits in zip(indices, thresholds, signs, strict=True):
                node, start, block = placed[index]
                count = block.readings
                decoded[index] = Decoded(node, start, levels[: count + 1], bits[:count])
    return [decoded[index] for index in range(len(placed))]


def _signs_and_a_skip(blocks: Sequence[Block]) -> Signs:
    """A row a block."""
    longest = max(block.readings for block in blocks)
    width = longest // 8 + 1
    halves = [(block.masks, len(block.masks) // 2) for block in blocks]
    # All masks and then all bits, as if they were those of one long block.
    parts = [masks[:half] for masks, half in halves] + [masks[half:] for masks, half in halves]
    joined = b"".join(part.ljust(width, b"\0") for part in parts)
    return unpack_signs(joined, 4 * len(joined)).reshape(len(blocks), -1)[:, : longest + 1]


class Grid:
    def __init__(self) -> None:
        self.held: list[Decoded] = []
        """Replaced and never changed, so that a batch can keep it."""

    def add(self, decoded: Sequence[Decoded]) -> None:
        self.held = [*self.held, *decoded]

    def rows(self, ids: Sequence[str], first: int, count: int) -> tuple[Floats, Signs]:
        """Slots by nodes, with 0 where there is no bit. Where blocks overlap the newer counts."""
        thresholds, signs = np.zeros((count, len(ids))), np.zeros((count, len(ids)), np.int8)
        for block, part, cells in overlaps(self.held, ids, first, count):
            thresholds[cells], signs[cells] = block.thresholds[part], block.signs[part]
        return thresholds, signs

    def drop_before(self, slot: int) -> None:
        self.held = [each for each in self.held if each.start + len(each.signs) > slot]


def midpoints(blocks: Sequence[Decoded], ids: Sequence[str], first: int, count: int) -> Floats:
    """Slots by nodes: midway between each threshold and the node's next one."""
    found = np.full((count, len(ids)), np.nan)
    for block, part, cells in overlaps(blocks, ids, first, count):
        found[cells] = (block.thresholds[part] + block.thresholds[1:][part]) / 2
    return found


def overlaps(
    blocks: Sequence[Decoded], ids: Sequence[str], first: int, count: int
) -> Iterator[tuple[Decoded, slice, tuple[slice, int]]]:
    """Each block within these slots, the part of it that is, and that part's rows and column."""
    columns = dict(zip(ids, range(len(ids)), strict=True))
    for block in blocks:
        low, high = max(block.start, first), min(block.start + len(block.signs), first + count)
        if low < high and (column := columns.get(block.node)) is not None:
            part = slice(low - block.start, high - block.start)
            yield block, part, (slice(low - first, high - first), column)
