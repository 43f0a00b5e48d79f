"""Where the thresholds go: about each node's predicted reading, with a few far out.

A threshold at the prediction says most about the signal, and nothing about the noise, so the
thresholds are spread a little. The outer ones measure a jump in the slot where it happens, and ask
questions so easy that only a broken node gets them wrong.
"""

import numpy as np
from scipy.special import ndtri

from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet
from fusion.estimators.track.motion import Gaussian
from fusion.maths.arrays import Floats

_MOST_PLACES = 4096  # beyond this the pattern is repeated, since drawing it is slow


def choose(
    forecast: Gaussian, noise: Floats, variances: Floats, rng: np.random.Generator
) -> Floats:
    """Each node's threshold, before its offset is added, from its σ² and its s²."""
    count = min(len(variances), _MOST_PLACES)
    # Evenly spaced quantiles of a normal distribution with log-uniform tails, in a random order
    quantiles = (rng.permutation(count) + rng.random()) * (2 / count) - 1
    share = min(max(c.OUTER_THRESHOLDS / count, c.LEAST_OUTER_SHARE), c.MOST_OUTER_SHARE)
    depth = (np.abs(quantiles) - (1 - share)) / share
    distances = c.NEAREST_OUTER * (c.FARTHEST_OUTER / c.NEAREST_OUTER) ** depth
    outer = np.where(depth > 0, np.copysign(distances, quantiles), 0)
    near = ndtri(0.5 + 0.48 / (1 - share) * np.where(depth > 0, 0, quantiles))
    if count < len(variances):
        near, outer = np.resize(near, len(variances)), np.resize(outer, len(variances))
    spread = np.sqrt(c.FORECAST_SPREAD**2 * forecast.variance + c.DITHER**2 * noise)
    return np.asarray(
        forecast.mean + near * spread + outer * np.sqrt(forecast.variance + variances)
    )


def within_brackets(fleet: Fleet, otherwise: Floats, rng: np.random.Generator) -> Floats:
    """For flagged nodes: in and just beyond their brackets, which shows soonest who is alive."""
    chosen, closed = otherwise.copy(), ~fleet.healthy & np.isfinite(fleet.high - fleet.low)
    low, high = fleet.low[closed], fleet.high[closed]
    chosen[closed] = low + (high - low) * rng.uniform(-0.5, 1.5, len(low))
    return chosen
