"""The paper's other way to spread the thresholds: so that the bits tell the most about θ.

It maximizes `slot_information` over σ_τ ≥ σ. The floor is not the paper's. Where the noise is
wider than θ's distance from the last estimate, the free maximum lies at σ_τ = 0, and there the
CQP can only return the old estimate, however much the bits know.
"""

import math
from functools import lru_cache

import numpy as np

from fusion.maths.arrays import Floats
from fusion.maths.dither import AutoDither
from fusion.maths.information import slot_information

_STEPS_AN_OCTAVE = 8  # of the cached optima; the maximum is too flat to need more
_FARTHEST = 2.0**20  # at a distance of this many σ the optimum has long been proportional to it
_SHARES = np.linspace(0, 1.5, 31)  # the σ_τ that are tried, as shares of the distance


def cqp_gain(spread: float) -> float:
    """How much of a small way to θ the CQP goes in one slot, for many nodes and u = σ_τ/σ > 0."""
    # g = u / ((1 + u²)·arctan(1/u))
    return 1 / ((spread + 1 / spread) * math.atan(1 / spread))


class InformativeDither(AutoDither):
    """Searches for a lost signal as `auto` does. Its v is θ's squared distance from the centre."""

    _gain = 1.0

    def spread(self, motion: float, noise_std: float, nodes: int) -> float:
        distance = math.sqrt(motion) / noise_std
        step = round(_STEPS_AN_OCTAVE * math.log2(min(max(distance, 1 / _FARTHEST), _FARTHEST)))
        share = _best_share(step, round(math.log2(max(nodes, 1))))
        return noise_std * max(share * distance, 1.0)

    def draw(self, rng: np.random.Generator, nodes: int, noise_std: float) -> Floats:
        offsets = super().draw(rng, nodes, noise_std)
        self._gain = cqp_gain(self._spread / noise_std)
        return offsets

    def observe(self, step: float, ones: int, zeros: int) -> None:
        # The CQP lags, so θ was further away than the estimate moved.
        super().observe(step / self._gain, ones, zeros)


@lru_cache(maxsize=4096)
def _best_share(step: int, doublings: int) -> float:
    distance = 2 ** (step / _STEPS_AN_OCTAVE)
    return float(_SHARES[slot_information(_SHARES * distance, distance, 2**doublings).argmax()])
