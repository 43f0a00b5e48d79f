"""The bits' part of expectation propagation. Rows are slots, and columns are nodes.

Each bit is replaced by a *site*: a Gaussian observation of the node's reading that, given all other
bits, says as much as the bit does. All sites of a slot share one variance.
"""

import numpy as np
from scipy.special import log_ndtr

from fusion.estimators.track.blocks.banded import local_mean
from fusion.estimators.track.blocks.compiled import compiled
from fusion.estimators.track.blocks.demodulation import Window
from fusion.maths.arrays import Floats

# A round takes the sites this share of the way, since undamped propagation oscillates.
DAMPING = 0.8
# The sites' variance is a mean over this many slots on each side: few, to follow a jump closely.
SITE_SLOTS = 4.0
# A site is at most this share of all that is known of its reading, so that the cavity is finite.
LARGEST_LEVERAGE = 0.9
# The table of the inverse Mills ratio φ(z)/Φ(z) spans ±this. Beyond, it is 0 or -z to within 2%.
_REACH = 8.0
# Its entries for each unit of z. The nearest one is then within 0.002.
_DENSITY = 256
_MARGINS = np.arange(-_REACH * _DENSITY, _REACH * _DENSITY + 1) / _DENSITY
_MILLS = np.exp(-(_MARGINS**2) / 2 - log_ndtr(_MARGINS)) / np.sqrt(2 * np.pi)


class Sites:
    def __init__(self, window: Window, means: Floats, variances: Floats) -> None:
        self.means, self.variances = means, variances
        self._window = window
        self._cavities, self._scores = np.empty(means.shape), np.empty(means.shape)
        self.spreads = np.empty(0)
        """The standard deviation of a reading about its cavity, as of the last `renew`."""

    def observe(self, own: Floats, vague: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Write what the sites say of the common part to `mean`.

        Gives what they say of the own parts, and the variance of one such observation. The
        demodulated readings count too, as observations of the variance `vague`.
        """
        trust = self.variances / (self.variances + vague)
        _observe(self._window, self.means, trust, own, mean, self._scores)
        return self._scores, trust * vague

    def renew(self, common: Floats, own: Floats, posterior: Floats, white: Floats) -> Floats:
        """Match the sites to the bits again, given common + own and its `posterior` variance.

        Gives each slot's mean of ∂ log p / ∂ log spread, from which the white noise is learned.
        """
        # The cavity is what all other bits say of a reading: the posterior without its site.
        posterior = np.minimum(posterior, LARGEST_LEVERAGE * self.variances)
        leverages = posterior / (self.variances - posterior)
        cavity_variances = leverages * self.variances
        self.spreads = spreads = np.sqrt(cavity_variances + white)
        curvatures, gradients = _score(
            self._window, self.means, common, own, leverages, spreads, self._cavities, self._scores
        )
        # Moment matching: the site and the cavity together must equal the bit and the cavity.
        curvatures = local_mean(curvatures, SITE_SLOTS)
        matched = np.maximum(spreads**2 / curvatures - cavity_variances, cavity_variances / 10)
        self.variances = 1 / (DAMPING / matched + (1 - DAMPING) / self.variances)
        gains, shares = (matched + cavity_variances) / spreads, DAMPING * self.variances / matched
        _move(self.means, self._cavities, self._scores, gains, shares)
        return gradients

    def readings(self) -> Floats:
        """Each reading's posterior mean, with as much of its white noise as its bit shows."""
        return self._cavities + self._scores * self.spreads[:, None]


@compiled
def _observe(
    window: Window, sites: Floats, trust: Floats, own: Floats, mean: Floats, residuals: Floats
) -> None:
    """Without a bit, an own part stays where it is."""
    slots, nodes = sites.shape
    for k in range(slots):
        total, heard, share = 0.0, 0.0, trust[k]
        for i in range(nodes):
            observed = sites[k, i] + share * (window.readings[k, i] - sites[k, i])
            residuals[k, i] = observed - own[k, i] if window.signs[k, i] else 0.0
            total += residuals[k, i]
            heard += abs(window.signs[k, i])
        if heard:
            mean[k] = total / heard
        common = mean[k]
        for i in range(nodes):
            residuals[k, i] += own[k, i] - (common if window.signs[k, i] else 0.0)


@compiled
def _score(
    window: Window,
    sites: Floats,
    common: Floats,
    own: Floats,
    leverages: Floats,
    spreads: Floats,
    cavities: Floats,
    scores: Floats,
) -> tuple[Floats, Floats]:
    """Write each reading as all other bits predict it to `cavities`, and r·φ(z)/Φ(z) to `scores`.

    z = r·(cavity - τ) / spread. Gives two means over each slot's bits: -∂² log Φ(z) / ∂z², and
    ∂ log Φ(z) / ∂ log spread.
    """
    slots, nodes = sites.shape
    curvatures, gradients, margins = np.empty(slots), np.empty(slots), np.empty(nodes)
    for k in range(slots):
        level, leverage, sharpness = common[k], leverages[k], 1 / spreads[k]
        for i in range(nodes):
            reading = level + own[k, i]
            cavities[k, i] = reading + leverage * (reading - sites[k, i])
            margins[i] = window.signs[k, i] * (cavities[k, i] - window.thresholds[k, i]) * sharpness
        for i in range(nodes):
            inside = min(margins[i], _REACH) if margins[i] > -_REACH else -_REACH
            scores[k, i] = _MILLS[np.uint32(np.int32((inside + _REACH) * _DENSITY + 0.5))]
        curvature = gradient = heard = 0.0
        for i in range(nodes):
            sign, margin = window.signs[k, i], margins[i]
            ratio = (scores[k, i] + max(-_REACH - margin, 0.0)) * abs(sign)
            curvature += min(ratio * (ratio + margin), 1.0)
            gradient -= ratio * margin
            heard += abs(sign)
            scores[k, i] = sign * ratio
        # A slot without bits is taken to be usual. The floor keeps a site's variance finite.
        curvatures[k] = (curvature / heard if heard else 0.5) + 1e-3
        gradients[k] = gradient / max(heard, 1.0)
    return curvatures, gradients


@compiled
def _move(sites: Floats, cavities: Floats, scores: Floats, gains: Floats, shares: Floats) -> None:
    """Move each site, by its slot's share of the way, to cavity + gain·score."""
    slots, nodes = sites.shape
    for k in range(slots):
        gain, share = gains[k], shares[k]
        for i in range(nodes):
            sites[k, i] += share * (cavities[k, i] + gain * scores[k, i] - sites[k, i])
