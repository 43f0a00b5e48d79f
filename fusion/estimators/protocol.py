"""What the core asks of an estimator.

Each slot is one call of `thresholds` and then one of `update`; between slots `enrol` may change
the roster. An estimator sees thresholds and bits, never a reading or the reference.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from fusion.estimators.settling import CAUSE_TYPE, Cause, Causes
from fusion.maths.arrays import Floats, Mask, Signs


@dataclass(frozen=True, slots=True)
class Estimate:
    """What one slot says of the signal."""

    value: float
    nodes: int
    """The number of bits used."""
    std: float | None = None
    saturated: bool = False
    """The bits bound the signal on one side only, so it may lie far beyond `value`."""
    settled: bool = True
    """It can be acted on: the signal has been found, and it is clear which nodes to believe."""
    cause: str | None = None
    """Why it is not settled: a `Cause`."""


@runtime_checkable
class Estimator(Protocol):
    def enrol(self, ids: Sequence[str]) -> None:
        """Take the roster: from now on entry i of every array belongs to `ids[i]`."""

    def thresholds(self) -> Floats:
        """Choose this slot's finite threshold for every node of the roster."""

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        """Take the slot's bits, and the thresholds that they answer, whoever chose those.

        A sign is 1 at or above the threshold, -1 below it, and 0 where no bit came. Gives None
        where no bit could be used, or raises `SolverError` to lose just this slot.
        """


class Fault(IntEnum):
    """Why a node's bits are left out."""

    NONE = 0
    HIGH = 1
    LOW = 2
    ERRATIC = 3
    FROZEN = 4

    @property
    def reason(self) -> str:
        return (
            "",
            "reads far above the others",
            "reads far below the others",
            "answers at random",
            "reads the same while the others move",
        )[self]


@dataclass(frozen=True, slots=True)
class Calibration:
    """What an estimator has learned of each node of the roster. It changes no more."""

    offsets: Floats
    faults: NDArray[np.int8]
    """Each node's `Fault`."""
    resets: int = 0
    """How often what was learned has proved useless, and has been dropped."""

    @property
    def faulty(self) -> Mask:
        return self.faults > 0


@runtime_checkable
class Calibrating(Protocol):
    """An estimator that learns about its nodes, and can keep that across a restart."""

    def calibration(self) -> Calibration: ...

    def state(self) -> dict[str, Any]:
        """Everything worth keeping, as plain JSON data."""

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take back a `state`, or raise ValueError and change nothing."""


class FaultHistory(NamedTuple):
    flagged: Mask
    """The slots in which the node was flagged as faulty."""
    reason: str
    """Why it was last flagged."""


NO_ESTIMATE = Estimate(math.nan, 0, settled=False, cause=Cause.NO_ESTIMATE)
"""What `Estimates` holds for a slot without an estimate."""


@dataclass(frozen=True, slots=True)
class Estimates:
    """The fields of `Estimate` with a row a slot: for one slot, a batch or a whole run.

    An estimator fills in the fields up to `readings`, and the centre the rest.
    """

    values: Floats
    """NaN where there is no estimate."""
    nodes: NDArray[np.intp]
    stds: Floats
    """NaN from an estimator that gives none."""
    saturated: Mask
    causes: Causes
    readings: Floats | None = None
    """Slots by nodes: each node's recovered reading, with its offset left in; NaN without a bit."""
    slots: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The slots' numbers."""
    failures: Sequence[str] = ()
    """The cause, for each slot that the solver failed on."""
    faults: Mapping[str, FaultHistory] | None = None
    """By id, for a whole run of an estimator that judges its nodes."""

    @property
    def settled(self) -> Mask:
        settled: Mask = self.causes == ""
        return settled

    @classmethod
    def of(cls, found: Sequence[Estimate | None], first: int, failures: Sequence[str] = ()) -> Self:
        """From single estimates, for the slots from `first` on."""
        count = len(found)
        values, nodes, stds = np.empty(count), np.empty(count, np.intp), np.empty(count)
        saturated, causes = np.empty(count, np.bool_), np.zeros(count, CAUSE_TYPE)
        for row, each in enumerate(found):
            each = each or NO_ESTIMATE
            values[row], nodes[row] = each.value, each.nodes
            stds[row] = math.nan if each.std is None else each.std
            saturated[row] = each.saturated
            if not each.settled:
                causes[row] = each.cause or Cause.UNSTATED
        slots = np.arange(first, first + count, dtype=np.int64)
        return cls(values, nodes, stds, saturated, causes, slots=slots, failures=failures)

    def row(self, row: int) -> Estimate:
        """One slot. Its value is NaN if it has no estimate."""
        std, cause = self.stds.item(row), self.causes.item(row)
        return Estimate(
            self.values.item(row),
            self.nodes.item(row),
            None if math.isnan(std) else std,
            self.saturated.item(row),
            not cause,
            cause or None,
        )


@runtime_checkable
class Batching(Protocol):
    """An estimator that takes many slots at once, on thresholds that the nodes chose."""

    look_ahead: int
    """How many later slots it can make use of."""

    def update_many(
        self, thresholds: Floats, signs: Signs, count: int, *, block: int = 1, hurried: bool = False
    ) -> Estimates:
        """Estimate the first `count` rows of these slots by nodes, which follow the last call's.

        Any further rows are for looking ahead: they may lack bits, and will be given again.
        `block` is the length of the longest block that has just arrived.
        While it is `hurried`, the centre has fallen behind and would trade accuracy for time.
        """
