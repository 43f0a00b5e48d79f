"""Builds an estimator and its dither from the names that the settings use."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module

from fusion.estimators import ESTIMATORS, check_estimator
from fusion.estimators.plugin import Plugin
from fusion.estimators.protocol import Estimator
from fusion.maths.cqp import SolverFactory
from fusion.maths.dither import AutoDither, Dither, FixedDither
from fusion.maths.informative_dither import InformativeDither
from fusion.maths.noise import Noise
from fusion.maths.solvers import PiqpSolver
from onebit_base.errors import InputError, blaming

DITHERS: dict[str, Callable[[], Dither]] = {
    "auto": AutoDither,
    "mutual-information": InformativeDither,
}
_FOR_BLOCKS = {"cqp": "fusion.estimators.cqp_blocks", "track": "fusion.estimators.track.blocks"}


@dataclass(frozen=True, slots=True)
class Recipe:
    """Everything that an estimator may be given. Each takes what it has a use for."""

    estimator: str | Estimator = "cqp"
    noise: Noise | None = None
    dither: str | float | Noise = "auto"
    solver: SolverFactory = PiqpSolver
    trusted: Collection[str] = ()
    start: float = 0.0
    seed: int | None = 0

    def build(self, *, for_blocks: bool = False) -> Estimator:
        if not isinstance(self.estimator, str) or ":" in self.estimator:
            return Plugin.of(self.estimator)
        with blaming("estimator"):
            check_estimator(self.estimator)
        modules = _FOR_BLOCKS if for_blocks else ESTIMATORS
        estimator: Estimator = import_module(modules[self.estimator]).build(self)
        return estimator

    def build_dither(self) -> Dither:
        if not isinstance(self.dither, str):
            return FixedDither(
                self.dither if isinstance(self.dither, Noise) else Noise(self.dither)
            )
        if self.dither not in DITHERS:
            raise InputError(f"dither: expected {', '.join(DITHERS)} or a standard deviation")
        return DITHERS[self.dither]()
