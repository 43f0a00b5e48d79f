"""One point of a figure: a signal, a fleet and its noise, and the runs that they give."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fusion.estimators.recipe import Recipe
from fusion.maths.arrays import Floats
from fusion.maths.bounds import one_bit_variance
from fusion.maths.noise import Noise
from fusion.maths.solvers import ExactSolver, PiqpSolver
from nodes.simulated.samples import simulated_samples, with_faults
from nodes.simulated.settings import SimulationSettings
from onebit_base.errors import InputError


class Run(NamedTuple):
    readings: Floats
    """Slots by nodes."""
    truths: Floats
    seed: int
    """For the estimator's own draws."""

    @property
    def scored(self) -> slice:
        """The first fifth is left out, as `onebit simulate` does."""
        return slice(len(self.truths) // 5, None)


@dataclass(frozen=True, eq=False)
class Case:
    """Compared by identity: figures that share a case share its measurements."""

    simulation: SimulationSettings
    stds: Floats
    """One a node."""
    correlation: float | Floats = 0.0
    """ρ for ρ^|i-j|, or the whole matrix."""
    start: float | None = None
    """Where the first thresholds lie; None for the signal's first value."""
    plugin: str | None = None
    """The name of the user's own estimator."""

    @property
    def nodes(self) -> int:
        return len(self.stds)

    @cached_property
    def noise(self) -> Noise:
        if isinstance(self.correlation, np.ndarray):
            return Noise.full(self.correlation * np.outer(self.stds, self.stds))
        return Noise(self.stds, self.correlation)

    @cached_property
    def bound(self) -> float:
        return one_bit_variance(self.noise, self.nodes)

    @property
    def power(self) -> float:
        """The trace of Σ."""
        return float(self.stds @ self.stds)

    def run(self, number: int, slots: int, tuning: bool = False) -> Run:
        """Every method meets the same runs. Those for tuning are never scored."""
        rng = np.random.default_rng([self.simulation.seed, number, tuning])
        source, faults = rng.spawn(2)
        clean = simulated_samples(self.simulation, lambda r: self.noise.draw(r, self.nodes), source)
        samples = itertools.islice(with_faults(clean, self.simulation, self.nodes, faults), slots)
        readings, truths = map(np.array, zip(*samples, strict=True))
        return Run(readings, truths, int(rng.integers(2**63)))

    def start_of(self, run: Run) -> float:
        return float(run.truths[0]) if self.start is None else self.start

    def recipe(self, estimator: str, run: Run, noise: Noise | None = None) -> Recipe:
        """For `cqp` or `track`. It is told the true noise, unless another is given."""
        noise = noise or self.noise
        # Both solve the same CQP, and the direct one is several times faster.
        solver = ExactSolver if noise.independent else PiqpSolver
        return Recipe(estimator, noise, solver=solver, start=self.start_of(run), seed=run.seed)

    def check(self, slots: int) -> None:
        run = self.run(0, slots)
        if not run.truths[run.scored].any():
            raise InputError(
                f"simulation.signal: it is 0 in all the scored slots of {slots}, so NMSE has no "
                "meaning; change the signal, or raise --slots"
            )
        if not np.isfinite(run.readings[run.scored]).any():
            raise InputError("simulation: `loss` and `stuck` leave no reading to estimate from")

    def with_nodes(self, nodes: int) -> Self:
        """The first nodes, or all of them repeated. Stuck nodes keep their share."""
        if nodes == self.nodes:
            return self
        correlation = self.correlation
        if isinstance(correlation, np.ndarray):
            correlation = correlation[:nodes, :nodes]
        stuck = self.simulation.stuck * nodes // self.nodes
        simulation = self.simulation.model_copy(update={"stuck": stuck})
        return replace(
            self, simulation=simulation, stds=np.resize(self.stds, nodes), correlation=correlation
        )

    def with_power(self, power: float) -> Self:
        if math.isclose(power, self.power):
            return self
        return replace(self, stds=self.stds * math.sqrt(power / self.power))

    def with_sample_rate(self, rate: float) -> Self:
        if rate == self.simulation.sample_rate:
            return self
        return replace(self, simulation=self.simulation.model_copy(update={"sample_rate": rate}))
