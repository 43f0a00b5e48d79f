"""The paper's method (Table 1): solve each slot's CQP, and dither the thresholds about it."""

from collections.abc import Sequence

import numpy as np

from fusion.estimators.protocol import Estimate
from fusion.estimators.recipe import Recipe
from fusion.estimators.settling import Cause, find_cause
from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import Solver, SolverFactory, Tally, solve_cqp
from fusion.maths.dither import LARGEST, AutoDither, Dither
from fusion.maths.lock import Lock
from fusion.maths.majority import Majority
from fusion.maths.noise import Noise
from fusion.maths.quorum import Quorum
from fusion.maths.scale import Scale
from fusion.maths.solvers import ExactSolver, PiqpSolver

_UNIT_NOISE = Noise()
# Learning σ takes as long as the solve. While all is well, a slot with this many bits says so much
# of σ that the next few slots are left out.
_MANY_BITS = 50
_RESTING_SLOTS = 7  # a change that matters unsettles the estimate, which ends the rest at once
# A learned σ counts with this share until it is proven, which takes close thresholds, and while
# outliers come or go, which may have inflated it.
_DOUBTED = 0.5
_DRAG = 2.5  # in σ: how far outliers may move a settled estimate from the majority's


class CqpEstimator:
    def __init__(
        self,
        noise: Noise | None = None,
        *,
        dither: Dither | None = None,
        solver: SolverFactory = PiqpSolver,
        start: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        self.noise = noise
        self._dither = dither or AutoDither()
        self._set_up_solver = solver
        self._solver: tuple[Noise, int, Solver] | None = None
        self._centre = start
        self._rng = np.random.default_rng(seed)
        self._nodes = 0
        self._majority = Majority()
        self._quorum = Quorum()
        self._scale = Scale()
        self._lock = Lock()
        self._has_quorum = True  # without one σ is kept, or it would grow until all nodes agree
        self._resting = 0  # the slots for which σ is left as it is

    def enrol(self, ids: Sequence[str]) -> None:
        self._nodes = len(ids)
        self._majority.enrol(ids)
        self._quorum.enrol(ids)

    def thresholds(self) -> Floats:
        noise_std = self.noise.typical_std if self.noise else self._scale.std
        if not (self.noise or self._scale.known):
            noise_std *= _DOUBTED
        # Dither finer than the floats around the centre would be rounded away.
        noise_std = max(noise_std, 1e-12 * abs(self._centre))
        return self._centre + self._dither.draw(self._rng, self._nodes, noise_std)

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        tally = Tally.of(thresholds, signs)
        if not tally.bits:
            return None
        value = solve_cqp(self._current_solver(), thresholds, signs, tally)
        if self._resting:
            self._resting -= 1
        elif self.noise is None:
            if self._has_quorum or self._quorum.has_successors:
                # Before the vote: nodes chosen by this slot's own bits would bias σ downwards.
                self._learn_scale(thresholds, signs)
            self._majority.rank(thresholds, signs, self._centre)
            self._resting = _RESTING_SLOTS if tally.bits >= _MANY_BITS else 0
        self._majority.observe(signs)
        # The estimate is the CQP of all bits, but outliers must not lead the thresholds away.
        believed, consensus = tally, value
        if not self._majority.unanimous:
            kept = np.where(self._majority.believed, signs, 0)
            believed = Tally.of(thresholds, kept)
            if 0 < believed.bits < tally.bits:
                exact = ExactSolver(_UNIT_NOISE, self._nodes)
                consensus = solve_cqp(exact, thresholds, kept, believed)
        cause: Cause | None = Cause.DISAGREEMENT
        if believed.bits:
            cause = self._cause(believed, consensus, value)
            self._follow(believed, consensus)
        if cause or not self._majority.unanimous:
            self._resting = 0
        if not (self._has_quorum and self._quorum.idle and self._majority.unanimous):
            self._vote(cause, thresholds, signs)
        if not self._has_quorum:
            cause = Cause.DISAGREEMENT
        return Estimate(value, tally.bits, None, tally.saturated, not cause, cause)

    def _vote(self, cause: Cause | None, thresholds: Floats, signs: Signs) -> None:
        majority = self._majority
        if cause is None:
            self._quorum.vote(majority.present, majority.agreeing, majority.dissenting)
        self._has_quorum = self._quorum.is_met(majority.present)
        if not self._has_quorum:
            self._quorum.observe_successors(majority.present, thresholds, signs)

    def _learn_scale(self, thresholds: Floats, signs: Signs) -> None:
        if self._majority.split:
            self._dither.rescale(self._scale.widen())
        else:
            self._dither.rescale(self._scale.observe(thresholds, self._majority.core(signs)))

    def _cause(self, believed: Tally, consensus: float, value: float) -> Cause | None:
        noise_std = self.noise.typical_std if self.noise else self._scale.proven
        if not self.noise and self._majority.in_flux:
            noise_std *= _DOUBTED
        if not self._lock.observe(believed, consensus, noise_std):
            self._majority.forget_bracket()
        return find_cause(
            found=self._majority.bracketed and not self._lock.strayed,
            learned=bool(self.noise or self._scale.known),
            agreed=abs(value - consensus) <= _DRAG * noise_std,
        )

    def _follow(self, believed: Tally, value: float) -> None:
        # If all bits agree, the estimate is the outermost threshold. With few nodes that often
        # lies on the wrong side of the centre, which then must not move.
        centre = value
        if not believed.zeros:
            centre = max(value, self._centre)
        elif not believed.ones:
            centre = min(value, self._centre)
        centre = min(max(centre, -LARGEST), LARGEST)
        self._dither.observe(centre - self._centre, believed.ones, believed.zeros)
        self._centre = centre

    def _current_solver(self) -> Solver:
        noise = self.noise or _UNIT_NOISE
        if self._solver is None or self._solver[:2] != (noise, self._nodes):
            self._solver = None  # release the old one first: two may not fit in memory
            self._solver = (noise, self._nodes, self._set_up_solver(noise, self._nodes))
        return self._solver[2]


def build(recipe: Recipe) -> CqpEstimator:
    return CqpEstimator(
        recipe.noise,
        dither=recipe.build_dither(),
        solver=recipe.solver,
        start=recipe.start,
        seed=recipe.seed,
    )
