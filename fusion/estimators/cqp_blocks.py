"""The paper's CQP on thresholds that the nodes chose. Each slot is solved alone.

An estimate is settled if most nodes have found their readings, and it is no outlier among their
thresholds. The CQP trusts every bit, so a broken node's threshold can drag it anywhere.
"""

from collections.abc import Sequence

import numpy as np

from fusion.estimators.protocol import Estimate, Estimates
from fusion.estimators.recipe import Recipe
from fusion.estimators.settling import Causes, find_causes
from fusion.maths.arrays import Floats, Mask, Signs, indices_in
from fusion.maths.cqp import SolverFactory, solve_cqp
from fusion.maths.cqp_rows import solve_cqp_rows
from fusion.maths.noise import Noise
from fusion.maths.solvers import ExactSolver

_RUN = 16  # after this many equal bits the step has grown a millionfold: the node is searching
_FENCE = 6.0  # in median absolute deviations, which is 4 σ of a Gaussian
_SPREAD_SLOTS = 16  # among few nodes, one slot's deviation is too noisy to judge by


class BlockCqp:
    def __init__(self, noise: Noise, solver: SolverFactory) -> None:
        self._noise, self._set_up_solver = noise, solver
        self._ids: Sequence[str] = ()
        self._ages = np.empty((2, 0), np.intp)  # each node's bits since its last 1, and its last 0
        self._spreads = np.zeros(_SPREAD_SLOTS - 1)

    def enrol(self, ids: Sequence[str]) -> None:
        with_newcomer = np.append(self._ages, [[_RUN], [_RUN]], axis=1)
        self._ages = with_newcomer[:, indices_in(self._ids, ids)]
        if len(ids) != len(self._ids):
            self._solver = self._set_up_solver(self._noise, len(ids))
        self._ids = ids

    def thresholds(self) -> Floats:
        return np.zeros(len(self._ids))

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        if not (bits := int(np.count_nonzero(signs))):
            return None
        value = solve_cqp(self._solver, thresholds, signs)
        cause = self._causes(thresholds[None], signs[None], np.array([value])).item()
        return Estimate(value, bits, None, abs(int(signs.sum())) == bits, not cause, cause or None)

    def _causes(self, thresholds: Floats, signs: Signs, values: Floats) -> Causes:
        found = self._found(signs)
        settled: Mask = 2 * found.sum(axis=1) > np.count_nonzero(signs, axis=1)
        most_found = settled.copy()
        if settled.any():
            thresholds, found = thresholds[settled], found[settled]
            medians = _medians(thresholds, found)
            deviations = _medians(np.abs(thresholds - medians[:, None]), found)
            spreads = np.append(self._spreads, deviations)
            self._spreads = spreads[len(deviations) :]
            usual = np.convolve(spreads, np.ones(_SPREAD_SLOTS) / _SPREAD_SLOTS, "valid")
            settled[settled] = np.abs(values[settled] - medians) <= _FENCE * usual
        return find_causes(found=most_found, learned=True, agreed=settled)

    def _found(self, signs: Signs) -> Mask:
        """The bits of nodes that have lately sent both a 1 and a 0."""
        found: Mask = signs != 0
        counts = found.cumsum(axis=0, dtype=np.int32)
        for ages, sign in zip(self._ages, (1, -1), strict=True):
            latest = np.where(signs == sign, counts, -ages.astype(np.int32))
            since = counts - np.maximum.accumulate(latest, axis=0)
            found &= since < _RUN
            ages[:] = np.minimum(since[-1], _RUN)
        return found


def _medians(values: Floats, counted: Mask) -> Floats:
    """Each row's; of two middle values, the upper."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=1)
    medians: Floats = ordered[np.arange(len(values)), counted.sum(axis=1) // 2]
    return medians


class ExactBlockCqp(BlockCqp):
    """With `solver: exact`, whole arrays are solved at once."""

    look_ahead = 0

    def update_many(
        self, thresholds: Floats, signs: Signs, count: int, *, block: int = 1, hurried: bool = False
    ) -> Estimates:
        thresholds, signs, noise = thresholds[:count], signs[:count], self._noise
        weights = (noise.typical_std / noise.stds(len(self._ids))) ** 2
        values, bits = solve_cqp_rows(thresholds, signs, weights), np.count_nonzero(signs, axis=1)
        saturated = (np.abs(signs.sum(axis=1)) == bits) & (bits > 0)
        causes = self._causes(thresholds, signs, values)
        return Estimates(values, bits, np.full(count, np.nan), saturated, causes)


def build(recipe: Recipe) -> BlockCqp:
    kind = ExactBlockCqp if recipe.solver is ExactSolver else BlockCqp
    return kind(recipe.noise or Noise(), recipe.solver)
