"""One slot's solve against other ways to solve the same slots."""

import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import piqp
from scipy import sparse

from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import solve_cqp
from fusion.maths.noise import Noise
from fusion.maths.solvers import ExactSolver, PiqpSolver, lifted_cost
from nodes.link import compare
from onebit.bench.row import BenchRow
from onebit_base.errors import OnebitError

Solve: TypeAlias = Callable[[Floats, Signs], float]

_AGREEMENT = 0.02  # in σ; the peers run at their own default tolerances


def solver_rows(quick: bool) -> Iterator[BenchRow]:
    nodes, rounds = (100, 2) if quick else (1000, 7)
    for name, noise in (("white", Noise()), ("correlated", Noise(1, 0.5))):
        row = partial(BenchRow, f"solve, N={nodes:,}, {name}", unit="ms", inverse=True)
        ours = partial(solve_cqp, PiqpSolver(noise, nodes))
        paper = _PaperProblem(noise, nodes)
        mine, theirs = _race(ours, paper.in_piqp(), noise, nodes, rounds)
        yield row("dense M in PIQP", ours=mine, theirs=theirs, at_least=100)
        if importlib.util.find_spec("cvxpy"):
            mine, theirs = _race(ours, paper.in_cvxpy(), noise, nodes, rounds)
            yield row("dense M through CVXPY", ours=mine, theirs=theirs, at_least=500)
        else:
            yield row("dense M through CVXPY", skipped="cvxpy is not installed")

    noise = Noise.spatial(np.random.default_rng(0).uniform(0, 10, (100, 2)), length=1)
    ours = partial(solve_cqp, PiqpSolver(noise, 100))
    mine, theirs = _race(ours, _bare_piqp(noise, 100), noise, 100, 30 * rounds)
    yield BenchRow("solve, N=100, full covariance", "bare PIQP", "ms", mine, theirs, at_most=1.25)

    noise, nodes = Noise(), 10 * nodes
    exact, general = (partial(solve_cqp, kind(noise, nodes)) for kind in (ExactSolver, PiqpSolver))
    mine, theirs = _race(exact, general, noise, nodes, 3 * rounds)
    yield BenchRow(f"exact solve, N={nodes:,}", "our PIQP", "ms", mine, theirs, inverse=True)


def _race(ours: Solve, theirs: Solve, noise: Noise, nodes: int, rounds: int) -> tuple[float, float]:
    """Median milliseconds of each. They take turns on the same slots, and must agree."""
    rng = np.random.default_rng(0)
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(rounds):
        thresholds = 2 * rng.standard_normal(nodes)
        signs = compare(0.5 + noise.draw(rng, nodes), thresholds)
        values = []
        for solve, taken in zip((ours, theirs), times, strict=True):
            solve(thresholds, signs)  # once unmeasured: the other has just emptied the caches
            started = time.perf_counter()
            values.append(solve(thresholds, signs))
            taken.append(1e3 * (time.perf_counter() - started))
        if not abs(values[0] - values[1]) < _AGREEMENT:
            raise OnebitError(f"the solvers disagree: {values[0]} and {values[1]}")
    return statistics.median(times[0]), statistics.median(times[1])


def _bounds(thresholds: Floats, signs: Signs) -> dict[str, Floats]:
    return {
        "x_l": np.where(signs > 0, thresholds, -np.inf),
        "x_u": np.where(signs < 0, thresholds, np.inf),
    }


def _dense_piqp(cost: Floats) -> Callable[[Floats, Signs], Floats]:
    """PIQP as it comes, set up once: a slot is an update and a solve."""
    solver, free = piqp.DenseSolver(), np.full(len(cost), np.inf)
    solver.setup(np.asfortranarray(cost), np.zeros(len(cost)), x_l=-free, x_u=free)

    def solve(thresholds: Floats, signs: Signs) -> Floats:
        solver.update(**_bounds(thresholds, signs))
        solver.solve()
        return np.asarray(solver.result.x)

    return solve


def _bare_piqp(noise: Noise, nodes: int) -> Solve:
    solve = _dense_piqp(np.asarray(lifted_cost(noise, nodes)))
    return lambda thresholds, signs: float(solve(np.append(thresholds, 0), np.append(signs, 0))[-1])


class _PaperProblem:
    """min zᵀMz with M = (I-1ηᵀ)ᵀΣ⁻¹(I-1ηᵀ), then θ = ηᵀz, as the paper writes it."""

    def __init__(self, noise: Noise, nodes: int) -> None:
        precision = sparse.csc_array(noise.precision(nodes)).toarray()
        self._weights = precision.sum(axis=0) / precision.sum()
        self._cost = precision - precision.sum() * np.outer(self._weights, self._weights)

    def in_piqp(self) -> Solve:
        solve = _dense_piqp(self._cost)
        return lambda thresholds, signs: float(self._weights @ solve(thresholds, signs))

    def in_cvxpy(self) -> Solve:
        import cvxpy

        def solve(thresholds: Floats, signs: Signs) -> float:
            readings = cvxpy.Variable(len(signs))
            cost = cvxpy.quad_form(readings, cvxpy.psd_wrap(self._cost))
            consistent = cvxpy.multiply(signs, readings - thresholds) >= 0
            cvxpy.Problem(cvxpy.Minimize(cost), [consistent]).solve(solver=cvxpy.PIQP)
            return float(self._weights @ readings.value)

        return solve
