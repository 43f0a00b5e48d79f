"""What bits tell about θ, in bits (Khobahi and Soltanalian 2018, section IV)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr, ndtr

from fusion.maths.arrays import Floats
from fusion.maths.bounds import bit_fisher

_KERNEL = 1.45  # `bit_fisher` is close to a Gaussian of this variance
# c: the variance of a Gaussian with the entropy of the gap about θ, at one threshold a unit.
_GAP = math.exp(1 - 2 * np.euler_gamma) / math.tau
# Gauss-Hermite quadrature, for means over a Gaussian.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True, slots=True)
class Prior:
    """A density of θ that is 0, or negligible, beyond ±`reach`."""

    density: Callable[[float], float]
    reach: float


UNIFORM = Prior(lambda _: 0.5, 1.0)
STANDARD_NORMAL = Prior(lambda value: math.exp(-(value**2) / 2) / math.sqrt(math.tau), 9.0)


def bit_information(prior: Prior, threshold: float, noise_std: float) -> float:
    """I(θ; r) for one bit r = sgn(θ + v - τ)."""
    from scipy.integrate import quad  # slow to load, and the centre has no use for it

    # Under faint noise everything happens close to the threshold, where quad must be sent.
    near = [threshold + away * noise_std for away in (-8, 0, 8)]
    breaks = [point for point in near if abs(point) < prior.reach] or None

    def mean_of(function: Callable[[float], float]) -> float:
        def weighted(value: float) -> float:
            # p = Q((τ - θ) / σ)
            return prior.density(value) * function(float(ndtr((value - threshold) / noise_std)))

        return float(quad(weighted, -prior.reach, prior.reach, points=breaks)[0])

    # I = H(E[p]) - E[H(p)]
    return max(_entropy(min(mean_of(float), 1.0)) - mean_of(_entropy), 0.0)


def slot_information(spreads: ArrayLike, distance: float, nodes: float) -> Floats:
    """I(θ; r | τ) for a slot's N bits, for each σ_τ of `spreads`. Lengths are in units of σ.

    θ is Gaussian about the last estimate with the standard deviation `distance`, the thresholds
    are Gaussian about it and known to the centre, and the noise is independent. The sum over 2^N
    outcomes is replaced by a Gaussian posterior, which is within about 0.1 bit from 30 nodes on.
    """
    variances = np.asarray(spreads, dtype=np.float64)[..., None] ** 2
    values = distance * _POINTS
    fisher = nodes * _dithered_fisher(values, variances)
    # Even without noise, bits place θ only between two thresholds, of which n lie in a unit.
    density = (
        nodes * np.exp(-(values**2) / (2 + 2 * variances)) / np.sqrt(math.tau * (1 + variances))
    )
    # 1/J = 1/(N·F) + c/n²
    precision = fisher * density**2 / (density**2 + _GAP * fisher + np.finfo(float).tiny)
    # I ≈ E_θ[½·log₂(1 + d²·J)]
    return np.asarray(np.log2(1 + distance**2 * precision) @ _WEIGHTS / 2)


def _dithered_fisher(values: Floats, variances: Floats) -> Floats:
    """F(θ): the mean of `bit_fisher(θ - τ)` over τ ~ N(0, σ_τ²).

    The kernel's Gaussian part is convolved exactly, so one rule serves any σ_τ from 0 upwards.
    """
    share = _KERNEL / (_KERNEL + variances)
    envelope = np.sqrt(share) * np.exp(-share * values**2 / (2 * _KERNEL))
    points = (share * values)[..., None] + np.sqrt(share * variances)[..., None] * _POINTS
    points = points.clip(-30, 30)  # the rest is 0 by then, and its two factors would overflow
    rest = bit_fisher(points) * np.exp(points**2 / (2 * _KERNEL))
    return np.asarray(envelope * (rest @ _WEIGHTS))


def _entropy(chance: float) -> float:
    return float(entr(chance) + entr(1 - chance)) / math.log(2)
