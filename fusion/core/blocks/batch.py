"""A run of slots through any estimator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion.core.blocks.grid import Placed
from fusion.core.centre import Closed
from fusion.estimators.protocol import Batching, Estimate, Estimates, Estimator
from fusion.maths.arrays import Floats, Indices, Signs
from fusion.maths.cqp import SolverError

NO_ESTIMATE = Estimate(math.nan, 0, settled=False)


class Solved(NamedTuple):
    estimates: Estimates
    failures: Sequence[str] = ()
    """Why, for each slot that the solver failed on."""


@dataclass(frozen=True, slots=True)
class Batch:
    first: int
    ids: Sequence[str]
    solved: Solved
    ahead: int
    """The further rows that the estimator was shown."""
    placed: Sequence[Placed]
    """The blocks that have come since the last batch."""
    thresholds: Floats
    signs: Signs
    """Slots by nodes, as the estimator saw them."""

    def __len__(self) -> int:
        return len(self.solved.estimates.values)


def solve_rows(
    estimator: Estimator,
    thresholds: Floats,
    signs: Signs,
    count: int,
    hurried: Callable[[], bool] = lambda: False,
) -> Solved:
    """Estimate `count` rows. An estimator that goes slot by slot stops early once `hurried()`."""
    if isinstance(estimator, Batching):
        try:
            return Solved(estimator.update_many(thresholds, signs, count))
        except SolverError as error:
            return Solved(gather([None] * count), [str(error)] * count)
    slots: list[Closed] = []
    while len(slots) < count and not (slots and hurried()):
        estimator.thresholds()
        slots.append(Closed.by(estimator, 0, (), thresholds[len(slots)], signs[len(slots)]))
    failures = [each.failure for each in slots if each.failure is not None]
    return Solved(gather([each.estimate for each in slots]), failures)


def gather(found: Sequence[Estimate | None]) -> Estimates:
    known = (each or NO_ESTIMATE for each in found)
    rows = [(each.value, each.nodes, each.std, each.saturated, each.settled) for each in known]
    values, nodes, stds, saturated, settled = np.array(rows, np.float64).reshape(-1, 5).T
    return Estimates(values, nodes.astype(np.intp), stds, saturated > 0, settled > 0)


def scatter(found: Estimates, rows: Indices) -> list[Estimate]:
    """The reverse of `gather`, for these rows."""
    columns = (found.values, found.nodes, found.stds, found.saturated, found.settled)
    return [
        Estimate(value, nodes, None if math.isnan(std) else std, *flags)
        for value, nodes, std, *flags in zip(*(c[rows].tolist() for c in columns), strict=True)
    ]
