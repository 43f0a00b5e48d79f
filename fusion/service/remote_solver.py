"""Runs long solves in a second process.

PIQP holds the interpreter's lock while it solves, which would stall keepalives and scrapes.
"""

from functools import partial

from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import Solver, SolverError
from fusion.maths.noise import Noise
from fusion.maths.solvers import PiqpSolver
from onebit_base.workers import Worker, WorkerLostError

# Below these sizes a solve takes a few hundredths of a second at most.
_MANY_NODES = 20_000  # with a sparse problem
_MANY_CORRELATED_NODES = 300  # with one that may be dense

_in_worker: list[Solver] = []


class RemoteSolver:
    """A solver factory that keeps one process for the large problems, started when needed."""

    def __init__(self, seconds: float) -> None:
        """A solve that takes longer than `seconds` fails."""
        self._seconds = seconds
        self._worker: Worker | None = None
        self._problem: tuple[Noise, int] | None = None
        self._sent: tuple[Noise, int] | None = None

    def __call__(self, noise: Noise, nodes: int) -> Solver:
        may_be_dense = noise.size is not None and not noise.independent
        if nodes <= (_MANY_CORRELATED_NODES if may_be_dense else _MANY_NODES):
            return PiqpSolver(noise, nodes)
        self._problem = (noise, nodes)
        return self

    def minimize(self, thresholds: Floats, signs: Signs) -> float:
        self._worker = self._worker or Worker()
        new, self._sent = None if self._sent is self._problem else self._problem, self._problem
        try:
            return self._worker.call(partial(_solve, new, thresholds, signs), self._seconds)
        except WorkerLostError as error:
            self.close()
            raise SolverError(str(error)) from None

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        self._worker = self._sent = None


def _solve(problem: tuple[Noise, int] | None, thresholds: Floats, signs: Signs) -> float:
    if problem:
        _in_worker.clear()  # two large problems may not fit in memory
        _in_worker.append(PiqpSolver(*problem))
    return _in_worker[0].minimize(thresholds, signs)
