"""The paper's constrained quadratic program (Khobahi and Soltanalian 2018, eq. 9 to 11).

Minimize (z-θ1)ᵀΣ⁻¹(z-θ1) over the readings z and the signal θ, each bit bounding its z_i on one
side. A node without a bit leaves its z_i free, which marginalizes it out of Σ exactly.

The minimum is unique if and only if some bits contradict each other. Otherwise the cost is 0 on a
whole interval of θ: its midpoint is taken or, where all bits agree and it is open, its edge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeAlias

from fusion.maths.arrays import Floats, Signs
from fusion.maths.noise import Noise
from onebit_base.errors import OnebitError


class SolverError(OnebitError):
    """The solver gave no trustworthy answer for this slot."""


class Solver(Protocol):
    def minimize(self, thresholds: Floats, signs: Signs) -> float:
        """The optimal θ, for thresholds scaled so that the contradicting bits span [-1, 1]."""


SolverFactory: TypeAlias = Callable[[Noise, int], Solver]
"""Sets a solver up for a covariance and a number of nodes."""


class Tally(NamedTuple):
    """How a slot's bits fell."""

    ones: int
    zeros: int
    floor: float
    """The highest threshold that drew a 1; -∞ if none did."""
    ceiling: float
    """The lowest threshold that drew a 0; ∞ if none did."""

    @classmethod
    def of(cls, thresholds: Floats, signs: Signs) -> Self:
        ones, zeros = thresholds.compress(signs > 0), thresholds.compress(signs < 0)
        # On a small array `argmax` takes a fifth of the time of `max`.
        floor = ones.item(ones.argmax()) if len(ones) else -math.inf
        ceiling = zeros.item(zeros.argmin()) if len(zeros) else math.inf
        return cls(len(ones), len(zeros), floor, ceiling)

    @property
    def bits(self) -> int:
        return self.ones + self.zeros

    @property
    def saturated(self) -> bool:
        return not (self.ones and self.zeros)


def solve_cqp(
    solver: Solver, thresholds: Floats, signs: Signs, tally: Tally | None = None
) -> float:
    """The CQP's θ for one slot with at least one bit. Give its `tally` if that is at hand."""
    ones, zeros, floor, ceiling = tally or Tally.of(thresholds, signs)
    if not zeros:
        return floor
    if not ones:
        return ceiling
    middle, overlap = (floor + ceiling) / 2, (floor - ceiling) / 2
    if overlap <= 0:
        return middle
    # θ shifts and scales with the thresholds, so the solver can be given numbers near 1,
    # whatever the units. Far from 0 an interior-point method stalls or wanders off.
    value = middle + overlap * solver.minimize((thresholds - middle) / overlap, signs)
    if not math.isfinite(value):
        raise SolverError("the solution is not finite")
    return value
