"""Two ways to minimize the CQP: PIQP for any covariance, and a direct one for a diagonal one."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import SolverError, SolverFactory
from fusion.maths.noise import Noise
from onebit_base.errors import InputError

# A bound this many overlaps away is slack for any usable covariance, and would spoil the scaling.
_FAR = 1e6
# With independent noise θ lies in [-1, 1], so every bound beyond is slack. The rest is a margin.
_NEAR = 2.0
_TOLERANCE = 1e-9  # of PIQP's residuals
_FEW_BITS = 100  # with more in play, rounding errors call for a wider tolerance


class PiqpSolver:
    """The problem in (z, θ), as sparse as Σ⁻¹. It is set up once; a slot moves its bounds."""

    def __init__(self, noise: Noise, nodes: int) -> None:
        self._stds = noise.stds(nodes) / noise.typical_std
        self._reach = _NEAR if noise.independent else _FAR
        self._uneven = bool(self._stds.max() > 1)
        self._lower = np.full(nodes + 1, -np.inf)
        self._upper = np.full(nodes + 1, np.inf)
        self._piqp = _set_up_piqp(lifted_cost(noise, nodes), self._lower, self._upper)
        self._settings = self._piqp.settings

    def minimize(self, thresholds: Floats, signs: Signs) -> float:
        depth = thresholds * signs  # 1 for the bits that contradict each other most
        # PIQP's tolerances are absolute, so the cost must be near 1 even if only noisy nodes clash.
        gain = float(self._stds.max(where=depth > 0.5, initial=1.0)) if self._uneven else 1.0
        # PIQP's time goes by the finite bounds, so those that are sure to be slack are left out.
        binding = np.where(depth > -self._reach, signs, 0)
        bounds = thresholds * gain if self._uneven else thresholds
        # Filling fixed buffers guards the size: PIQP answers a wrong one with the last solution.
        self._lower[:-1] = np.where(binding > 0, bounds, -np.inf)
        self._upper[:-1] = np.where(binding < 0, bounds, np.inf)
        # Residuals are sums over the bits in play, and so is their rounding error. The cost's
        # curvature grows too, so θ stays within about 1e-6 σ.
        tolerance = _TOLERANCE
        if len(signs) > _FEW_BITS:
            in_play = np.count_nonzero(signs[depth > -1])
            tolerance *= max(1.0, in_play / _FEW_BITS) ** 1.5
        self._settings.eps_abs = self._settings.eps_duality_gap_abs = tolerance
        self._piqp.update(x_l=self._lower, x_u=self._upper)
        status = self._piqp.solve()
        if status != piqp.PIQP_SOLVED:
            raise SolverError(f"PIQP ended with {status.name}")
        return float(self._piqp.result.x[-1]) / gain


class ExactSolver:
    """With independent noise the cost is Σ w_i·(θ-τ_i)² over the bits that θ contradicts.

    Its slope is piecewise linear and rising, so a sort finds the piece that crosses zero.
    """

    def __init__(self, noise: Noise, nodes: int) -> None:
        if not noise.independent:
            raise InputError("`solver: exact` needs independent noise; use `solver: piqp`")
        self._weights = (noise.typical_std / noise.stds(nodes)) ** 2

    def minimize(self, thresholds: Floats, signs: Signs) -> float:
        near = np.flatnonzero((np.abs(thresholds) < _NEAR) & (signs != 0))
        near = near[thresholds[near].argsort()]
        knots, weights = thresholds[near], self._weights[near]
        terms = np.array([weights, weights * knots])
        of_ones = np.where(signs[near] > 0, terms, 0)
        # Between knots k and k+1, the zeros up to k and the ones from k+1 are contradicted.
        weight, moment = (terms - of_ones).cumsum(axis=1)[:, :-1] + (
            of_ones[:, :0:-1].cumsum(axis=1)[:, ::-1]
        )
        rising = weight * knots[1:] >= moment
        rising[-1] = True
        piece = rising.argmax()
        return float(moment[piece] / weight[piece])


SOLVERS: dict[str, SolverFactory] = {"piqp": PiqpSolver, "exact": ExactSolver}


def lifted_cost(noise: Noise, nodes: int) -> "Floats | sparse.csc_matrix[np.float64]":
    """P such that xᵀPx is the CQP's cost for x = (z, θ), in units of the typical variance."""
    precision = noise.precision(nodes) * noise.typical_std**2
    coupling = -np.asarray(precision @ np.ones((nodes, 1)))
    corner = -coupling.sum(keepdims=True)
    if isinstance(precision, np.ndarray):
        return np.asfortranarray(np.block([[precision, coupling], [coupling.T, corner]]))
    blocks: Any = [[precision, sparse.csc_array(coupling)], [None, sparse.csc_array(corner)]]
    return sparse.csc_matrix(sparse.triu(sparse.block_array(blocks)))


def _set_up_piqp(
    cost: "Floats | sparse.csc_matrix[np.float64]", lower: Floats, upper: Floats
) -> Any:
    """PIQP for min xᵀPx within bounds."""
    solver = piqp.DenseSolver() if isinstance(cost, np.ndarray) else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-10
    settings.preconditioner_reuse_on_update = True
    solver.setup(cost, np.zeros(len(lower)), x_l=lower, x_u=upper)
    return solver
