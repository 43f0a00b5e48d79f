"""Gives each method its best setting for one case, judged against the truth on separate runs."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fusion.maths.dither import AutoDither
from onebit.paper import kalman
from onebit.paper.cases import Case, Run
from onebit.paper.methods import Method, Variant, play, weighted_means

# Where the search for σ_τ begins, as a share of `likely_spread`. The likelihood does not lag.
_FIRST_SPREADS = {Method.CQP: 1, Method.DIAGONAL: 1, Method.WHITE: 1, Method.LIKELIHOOD: 0.25}
_FURTHEST = 24  # steps from the first guess, so that a search always ends


def tuned(variant: Variant, case: Case, runs: Sequence[Run]) -> Variant:
    method = variant.method

    def error(setting: float) -> float:
        trial = Variant(method, setting)
        return sum(float(np.nansum(play(trial, case, run).errors[run.scored] ** 2)) for run in runs)

    if variant.setting is not None:
        return variant
    if method is Method.KALMAN:
        pairs = [(weighted_means(case, run), run.truths) for run in runs]
        return Variant(method, kalman.tune(pairs, runs[0].scored.start))
    if method is Method.MEAN:
        return Variant(method, descend(error, 1.0, 2 ** (1 / 8)))
    if method in _FIRST_SPREADS:
        guess = _FIRST_SPREADS[method] * likely_spread(case, runs[0])
        return Variant(method, descend(error, guess, 2 ** (1 / 4)))
    return variant


def likely_spread(case: Case, run: Run) -> float:
    """What `auto` would choose if it knew the signal's steps and one slot's error."""
    motion = float(np.mean(np.diff(run.truths) ** 2)) + case.bound
    return AutoDither().spread(motion, case.noise.typical_std, case.nodes)


def descend(error: Callable[[float], float], guess: float, ratio: float) -> float:
    """The guess·ratio^k whose error is least, by long strides downhill and then short ones."""

    @cache
    def error_at(power: int) -> float:
        return error(guess * ratio**power) if abs(power) <= _FURTHEST else math.inf

    best = 0
    for stride in (2, 1):
        for step in (-stride, stride):
            while error_at(best + step) < error_at(best):
                best += step
    return guess * ratio**best
