"""The paper's CQP on thresholds that the nodes chose. Each slot is solved alone."""

from collections.abc import Sequence

import numpy as np

from fusion.estimators.protocol import Estimate, Estimates
from fusion.estimators.recipe import Recipe
from fusion.estimators.settling import CAUSE_TYPE, Cause, Causes, find_causes
from fusion.maths.arrays import Floats, Signs
from fusion.maths.block_lock import BlockLock
from fusion.maths.cqp import SolverFactory, solve_cqp
from fusion.maths.cqp_rows import solve_cqp_rows
from fusion.maths.noise import Noise
from fusion.maths.solvers import ExactSolver


class BlockCqp:
    def __init__(self, noise: Noise, solver: SolverFactory) -> None:
        self._noise, self._set_up_solver = noise, solver
        self._ids: Sequence[str] = ()
        self._lock = BlockLock()

    def enrol(self, ids: Sequence[str]) -> None:
        self._lock.enrol(ids)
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
        found, agreed = self._lock.observe(thresholds, signs, values)
        return find_causes(found=found, learned=True, agreed=agreed)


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
        causes = np.full(count, Cause.NO_ESTIMATE, CAUSE_TYPE)
        if bits.any():
            rows = slice(None) if bits.all() else bits > 0
            causes[rows] = self._causes(thresholds[rows], signs[rows], values[rows])
        return Estimates(values, bits, np.full(count, np.nan), saturated, causes)


def build(recipe: Recipe) -> BlockCqp:
    kind = ExactBlockCqp if recipe.solver is ExactSolver else BlockCqp
    return kind(recipe.noise or Noise(), recipe.solver)
