"""Puts recovered readings back in the slots where their nodes took them, before aligning."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fusion.core.bits import Bits
from fusion.core.blocks.grid import overlaps
from fusion.core.estimation import recover_readings
from fusion.estimators.protocol import Estimates
from fusion.maths.arrays import Floats


def noting_readings(
    batches: Iterable[tuple[Bits, Estimates]], ids: Sequence[str], table: Floats
) -> Iterator[tuple[Bits, Estimates]]:
    """Fills in `table`, which has a row for each of the estimates' `slots`, and a column an id."""
    table[:] = np.nan
    columns = dict(zip(ids, table.T, strict=True))
    for bits, found in batches:
        assert bits.blocks is not None
        zero = bits.first - int(found.slots[0])
        # The move may take a reading beyond the run, or under its neighbour. Its bit then stands.
        for block in bits.blocks[len(bits.blocks) - len(bits.arrived) :]:
            middles = (block.thresholds[:-1] + block.thresholds[1:]) / 2
            middles[block.signs == 0] = np.nan
            _put(columns[block.node], block.start - block.moved - zero, middles)
        readings = recover_readings(bits, found, None)
        for block, part, cells in overlaps(bits.blocks, bits.ids, bits.first, bits.count):
            # Where two blocks overlap, the batch holds the bit of only one.
            own = (bits.thresholds[cells] == block.thresholds[part]) & (block.signs[part] != 0)
            first = block.start + part.start - block.moved - zero
            _put(columns[block.node], first, np.where(own, readings[cells], np.nan))
        yield bits, found


def _put(column: Floats, first: int, values: Floats) -> None:
    rows = np.arange(first, first + len(values))
    wanted = (rows >= 0) & (rows < len(column)) & ~np.isnan(values)
    column[rows[wanted]] = values[wanted]
