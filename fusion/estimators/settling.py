"""The one rule for `settled`, for every estimator and both ways of running.

A settled estimate rests on thresholds that have found the readings of most nodes, and those nodes
agree. It is then as near their level as its `std` says, or, without a `std`, as their own scatter.
"""

from enum import StrEnum, auto

import numpy as np
from numpy.typing import NDArray

from fusion.maths.arrays import Mask


class Cause(StrEnum):
    """Why an estimate is not settled."""

    SEARCHING = auto()
    LEARNING = auto()
    DISAGREEMENT = auto()
    NO_ESTIMATE = "no-estimate"
    UNSTATED = auto()

    @property
    def explanation(self) -> str:
        return {
            Cause.SEARCHING: "the thresholds have not found the readings, or have lost them",
            Cause.LEARNING: "it is not yet known how far the readings scatter",
            Cause.DISAGREEMENT: "too few nodes agree to tell which are right",
            Cause.NO_ESTIMATE: "no bit could be used",
            Cause.UNSTATED: "the estimator says so, and gives no cause",
        }[self]


Causes = NDArray[np.str_]
"""A `Cause` for each slot, or "" where it is settled."""
CAUSE_TYPE: np.dtype[np.str_] = np.array(list(Cause), np.str_).dtype


def find_cause(*, found: bool, learned: bool, agreed: bool) -> Cause | None:
    """None if the estimate is settled. Each argument denies one cause, in the order of `Cause`."""
    if not found:
        return Cause.SEARCHING
    if not learned:
        return Cause.LEARNING
    return None if agreed else Cause.DISAGREEMENT


_BOTH = (False, True)
_TABLE = np.array(
    [
        [[find_cause(found=x, learned=y, agreed=z) or "" for z in _BOTH] for y in _BOTH]
        for x in _BOTH
    ],
    CAUSE_TYPE,
)


def find_causes(*, found: Mask, learned: Mask | bool, agreed: Mask | bool) -> Causes:
    """`find_cause` for each slot of a batch."""
    return _TABLE[tuple(np.asarray(each, np.intp) for each in (found, learned, agreed))]
