"""What a centre has gathered for its estimator, and what a trace keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fusion.core.blocks.grid import Decoded, Placed
from fusion.maths.arrays import Floats, Signs


class Misalignment(NamedTuple):
    """What lags between the nodes mean for a batch. No estimator can see them."""

    std: float
    """Of the error that they add."""
    severe: bool
    """The clocks are being aligned, and too many are not yet for the estimate to be settled."""


ALIGNED = Misalignment(0.0, False)


@dataclass(slots=True)
class Bits:
    """A batch of slots in a row. A steered slot is a batch of one."""

    first: int
    """The first slot's number."""
    ids: Sequence[str]
    thresholds: Floats
    signs: Signs
    """Like `thresholds`, slots by nodes."""
    count: int = 1
    """The rows to estimate. Any further ones are for looking ahead."""
    time: float | None = None
    """Of the first slot, in Unix seconds. A steered slot is dated when it is published."""
    period: float = 0.0
    """Seconds from one row to the next."""
    blocks: Sequence[Decoded] | None = None
    """The blocks that the rows were taken from. None for a steered slot."""
    arrived: Sequence[Placed] = ()
    """The blocks that have come since the last batch."""
    misalignment: Misalignment = ALIGNED

    def times(self) -> list[float]:
        assert self.time is not None
        return [self.time + self.period * row for row in range(self.count)]
