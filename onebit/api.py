"""The Python API: solve one slot, or run the loop, on the same core as the service."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fusion.core.rules import Rules
from fusion.estimators.protocol import Estimate, Estimator
from fusion.estimators.recipe import Recipe
from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import SolverError, SolverFactory, solve_cqp
from fusion.maths.noise import Noise
from fusion.maths.solvers import SOLVERS
from nodes.link import compare
from onebit.offline.driver import Driver
from onebit_base.errors import InputError


def solve(
    thresholds: ArrayLike,
    bits: ArrayLike,
    noise: Noise | None = None,
    *,
    solver: str = "piqp",
) -> Estimate:
    """The CQP's estimate for one slot.

    A bit is 1 or True where the reading was at or above its threshold; 0, -1 or False where it
    was below; and None or NaN where the node did not answer.
    """
    signs = _signs(bits, len(_row(thresholds, "thresholds")))
    levels = _answered(thresholds, signs)
    if not signs.any():
        raise InputError("there is no bit to estimate from")
    set_up = _solver(solver)(_fitted(noise, len(levels)) or Noise(), len(levels))
    value = solve_cqp(set_up, levels, signs)
    one_sided = not ((signs > 0).any() and (signs < 0).any())
    return Estimate(value, int(np.count_nonzero(signs)), saturated=one_sided, settled=not one_sided)


class Loop:
    """The whole method, a slot at a time. The arguments mean what the settings of that name do."""

    def __init__(
        self,
        nodes: int | Sequence[str],
        noise: Noise | None = None,
        *,
        estimator: str | Estimator = "cqp",
        dither: str | float | Noise = "auto",
        solver: str = "piqp",
        trusted: Collection[str] = (),
        start: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        ids = list(map(str, range(nodes) if isinstance(nodes, int | np.integer) else nodes))
        if not ids or len(set(ids)) < len(ids):
            raise InputError("nodes: expected a number above 0, or distinct ids")
        if not np.isfinite(start):
            raise InputError("start: expected a finite number")
        if strangers := set(trusted).difference(ids):
            raise InputError(f"trusted: {min(strangers)!r} is not one of the nodes")
        _fitted(noise, len(ids))
        if isinstance(dither, Noise):
            dither.check_fits(len(ids))
        recipe = Recipe(estimator, noise, dither, _solver(solver), trusted, start, seed)
        self._ids = ids
        self._estimator = recipe.build()
        self._driver = Driver(self._estimator, ids, Rules(roster=ids))

    @property
    def offsets(self) -> dict[str, float]:
        """Each node's learned offset. Empty for an estimator that learns none."""
        known = self._driver.centre.calibration()
        return dict(zip(self._ids, known.offsets.tolist(), strict=True)) if known else {}

    @property
    def faulty(self) -> list[str]:
        """The nodes whose bits are now left out."""
        known = self._driver.centre.calibration()
        return [self._ids[index] for index in np.flatnonzero(known.faulty)] if known else []

    def thresholds(self) -> Floats:
        """This slot's thresholds, one a node. They stay the same until `update`."""
        return self._driver.thresholds()

    def update(
        self, bits: ArrayLike, noise: Noise | None = None, *, thresholds: ArrayLike | None = None
    ) -> Estimate | None:
        """End the slot with its bits, as `solve` takes them; None where there were none.

        A `noise` replaces the covariance from this slot on. Give `thresholds` if the bits answer
        others than the loop's own.
        """
        signs = _signs(bits, len(self._ids))
        levels = None if thresholds is None else _answered(thresholds, signs)
        return self._close(signs, noise, levels)

    def step(self, readings: ArrayLike, noise: Noise | None = None) -> Estimate | None:
        """Play the nodes too: compare each reading with its threshold, and `update`."""
        values = _row(readings, "readings", len(self._ids))
        return self._close(compare(values, self.thresholds()), noise)

    def _close(
        self, signs: Signs, noise: Noise | None, thresholds: Floats | None = None
    ) -> Estimate | None:
        if _fitted(noise, len(self._ids)):
            if not hasattr(self._estimator, "noise"):
                raise InputError("noise: an estimator of your own is not told the covariance")
            self._estimator.noise = noise
        _, found = self._driver.update(signs, thresholds)
        if found.failures:
            raise SolverError(found.failures[0])
        estimate = found.row(0)
        return None if math.isnan(estimate.value) else estimate


def _answered(thresholds: ArrayLike, signs: Signs) -> Floats:
    """A node without a bit needs no threshold."""
    levels = _row(thresholds, "thresholds", len(signs))
    if not np.isfinite(levels[signs != 0]).all():
        raise InputError("every bit needs a finite threshold")
    return np.where(np.isfinite(levels), levels, 0)


def _fitted(noise: Noise | None, nodes: int) -> Noise | None:
    if not isinstance(noise, Noise | None):
        raise InputError("noise: expected Noise(std) or Noise.full(matrix)")
    if noise:
        noise.check_fits(nodes)
    return noise


def _solver(name: str) -> SolverFactory:
    if name not in SOLVERS:
        raise InputError(f"solver: expected {' or '.join(SOLVERS)}")
    return SOLVERS[name]


def _row(values: ArrayLike, what: str, size: int | None = None) -> Floats:
    try:
        row = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be numbers") from None
    if row.ndim != 1 or size not in (None, len(row)):
        raise InputError(f"expected {size or 'a row of'} {what}, not the shape {row.shape}")
    return row


def _signs(bits: ArrayLike, size: int) -> Signs:
    row = _row(bits, "bits", size)
    if not (np.isin(row, (-1, 0, 1)) | np.isnan(row)).all():
        raise InputError("a bit is 1, 0 or -1, or None where it is missing")
    return compare(row, np.ones(size))
