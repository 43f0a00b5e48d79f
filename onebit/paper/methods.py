"""What is compared, and how each method plays one run. All that use bits go through the core."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fusion.estimators.protocol import Estimator
from fusion.estimators.recipe import Recipe
from fusion.maths.arrays import Floats
from fusion.maths.noise import Noise
from fusion.maths.scoring import Errors
from fusion.maths.unquantized import WeightedMean
from onebit.offline.collect import collect
from onebit.offline.driver import Driver
from onebit.paper.baselines import MaximumLikelihood, MeanEstimator
from onebit.paper.cases import Case, Run
from onebit.paper.kalman import Kalman


class Method(StrEnum):
    """The values are the names in the CSV files."""

    CQP = "cqp-fixed"
    AUTO = "cqp-auto"
    INFORMATIVE = "cqp-mutual-information"
    CONFIGURED = "cqp-as-configured"
    DIAGONAL = "cqp-assuming-independent"
    WHITE = "cqp-assuming-white"
    TRACK = "track"
    PLUGIN = "your-estimator"
    LIKELIHOOD = "maximum-likelihood"
    MEAN = "mean-estimator"
    BOUND = "one-bit-bound"
    UNQUANTIZED = "unquantized"
    KALMAN = "kalman"


@dataclass(frozen=True, slots=True)
class Variant:
    """A method with its setting."""

    method: Method
    setting: float | Noise | Kalman | None = None
    """σ_τ or Σ_τ, the mean estimator's span, or the filter. None leaves it to the tuning."""

    def describe(self) -> str:
        if isinstance(self.setting, float):
            return f"{'span' if self.method is Method.MEAN else 'spread'} {self.setting:.3g}"
        return str(self.setting) if isinstance(self.setting, Kalman) else ""


class Attempt(NamedTuple):
    estimates: Floats
    """One a slot; NaN where there is none."""
    errors: Floats
    nmse: float
    spread: float
    """The thresholds' standard deviation, as a root mean square over the scored slots."""


def play(variant: Variant, case: Case, run: Run) -> Attempt:
    estimates, spread = np.full_like(run.truths, np.nan), np.nan
    if variant.method in (Method.UNQUANTIZED, Method.KALMAN):
        means = weighted_means(case, run)
        estimates = variant.setting(means) if isinstance(variant.setting, Kalman) else means
    elif variant.method is not Method.BOUND:
        driver = Driver(_estimator(variant, case, run), [str(index) for index in range(case.nodes)])
        slots = list(map(driver.step, run.readings))
        estimates = collect(slots).values
        variances = np.var([bits.thresholds[0] for bits, _ in slots[run.scored]], axis=1, ddof=1)
        spread = float(np.sqrt(variances.mean()))
    errors = estimates - run.truths
    if variant.method is Method.BOUND:
        errors[:] = case.bound**0.5
    nmse = Errors.of(errors[run.scored], run.truths[run.scored]).nmse
    return Attempt(estimates, errors, np.nan if nmse is None else nmse, spread)


def weighted_means(case: Case, run: Run) -> Floats:
    return np.array(list(map(WeightedMean(case.noise, case.nodes), run.readings)))


def _estimator(variant: Variant, case: Case, run: Run) -> Estimator:
    method, setting, noise = variant.method, variant.setting, case.noise
    if method is Method.TRACK:
        return case.recipe("track", run).build()
    if case.plugin and method is Method.PLUGIN:
        return Recipe(case.plugin).build()
    if method is Method.LIKELIHOOD:
        assert isinstance(setting, float)
        return MaximumLikelihood(noise, setting, case.start_of(run), run.seed)
    if method is Method.MEAN:
        assert isinstance(setting, float)
        middle = float(run.truths.max() + run.truths.min()) / 2
        # A constant's true range would give the answer away.
        reach = float(np.ptp(run.truths)) / 2 or 3 * noise.typical_std
        return MeanEstimator(noise, middle - reach, middle + reach, setting, run.seed)
    if method is Method.DIAGONAL:
        noise = Noise(case.stds)
    elif method is Method.WHITE:
        noise = Noise(np.sqrt(case.power / case.nodes))
    assert not isinstance(setting, Kalman)
    dither = setting or ("mutual-information" if method is Method.INFORMATIVE else "auto")
    return replace(case.recipe("cqp", run, noise), dither=dither).build()


def with_plugin(methods: Sequence[Method], case: Case) -> Sequence[Method]:
    """The user's estimator enters wherever the tracker does."""
    return (*methods, Method.PLUGIN) if case.plugin and Method.TRACK in methods else methods
