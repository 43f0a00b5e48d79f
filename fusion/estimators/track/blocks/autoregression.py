"""A process whose changes from slot to slot are autoregressive, learned as it is smoothed.

    Σⱼ a[j]·Δx[k - j] = e[k],    a[0] = 1,    e[k] ~ N(0, q[k])

The coefficients a hold the signal's resonances. The innovation variance q is local, and so follows
its bursts. Modelling changes, and not values, leaves the process's level free.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from fusion.estimators.track.blocks import banded
from fusion.estimators.track.fleet import clipped
from fusion.maths.arrays import Floats

# q is a mean over about this many slots on each side: enough innovations to measure, and shorter
# than a syllable or a gust.
SCALE_SLOTS = 16.0
# The coefficients are fitted to about this many past slots too, since a batch may be short.
MEMORY_SLOTS = 200
# One step may change the level of q by at most this factor, so that it cannot overshoot.
LARGEST_CHANGE = 5.0
# A window holds at least this many degrees of freedom in favour of the present level of q.
PRIOR_FREEDOM = 2.0
# q is raised until it leaves this many degrees of freedom a slot. With fewer, the process would
# ring on at a slightly wrong frequency, and EM could no longer correct that.
LEAST_FREEDOM = 1 / 30
# q stays above this share of an observation's variance, or the factorization would lose its digits.
LEAST_INNOVATION = 1e-9


class Autoregression:
    def __init__(self, order: int) -> None:
        self.coefficients = np.eye(order)[0]
        """a. It starts as a random walk."""
        self._normal = self._remembered = np.zeros((order, order))

    def smooth(
        self, observed: Floats, noise: Floats, innovations: Floats, means: Floats, copies: Floats
    ) -> tuple[Floats, Floats]:
        """Write the posterior mean to `means`, for columns observed in noise of this variance.

        `copies` is the number of independent columns in each slot, or 0 in a gap. Gives the
        posterior variance, and a better q than `innovations`.
        """
        floor = LEAST_INNOVATION * banded.local_mean(noise, len(self.coefficients) / 3)
        innovations = np.maximum(innovations, floor)
        coefficients = tuple(self.coefficients.tolist())
        factor = banded.factorize(coefficients, innovations, noise)
        banded.solve(coefficients, factor, noise, observed, means)
        variances, covariances = banded.invert(coefficients, factor)
        products = banded.lagged_products(coefficients, means) / np.maximum(copies, 1)
        innovations = self._learn(innovations, products, covariances, copies)
        return np.minimum(np.maximum(variances, floor), noise), innovations

    def remember(self, slots: int, window: int) -> None:
        """Keep what a window of this length said of a, as it moves on by these slots."""
        share = min(slots / window, 1)
        self._remembered = (self._remembered + share * self._normal) * np.exp(-slots / MEMORY_SLOTS)

    def _learn(
        self, before: Floats, products: Floats, covariances: Floats, copies: Floats
    ) -> Floats:
        """One step of expectation-maximization (EM), from the q `before`. Gives the new q."""
        weights, columns = 1 / before, max(float(copies.mean()), 1)
        # E[e²] = ê² + var(e)
        explained = np.maximum(banded.quadratic_form(products, self.coefficients), 0)
        unknown = clipped(banded.quadratic_form(covariances, self.coefficients), 0, before)
        # Where the noise hides most innovations, EM hardly moves q. MacKay's rule does: it sets
        # the level of q so that Σ ê²/q equals the degrees of freedom, Σ (1 - var(e)/q).
        fitted, hidden = explained @ weights, unknown @ weights
        prior, freedom = PRIOR_FREEDOM / columns, len(before) - hidden
        by_mackay = max(fitted + prior, LEAST_FREEDOM * len(before) / columns) / (freedom + prior)
        change = by_mackay / ((fitted + hidden) / len(before) + 1e-12)
        change = min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)

        # a minimizes Σ E[e²]/q. The step is shortened by what earlier windows knew.
        # Gaps are left out: they say nothing of a, and their large variances would hold it still.
        self._normal = banded.normal_matrix(products + covariances, np.where(copies, weights, 0))
        curvature = (self._normal + self._remembered)[1:, 1:]
        np.fill_diagonal(curvature, curvature.diagonal() * (1 + 1e-9) + 1e-12)
        _, _, step, singular = dgesv(curvature, self._normal[1:] @ self.coefficients)
        if not singular:
            self.coefficients[1:] -= step
        return change * banded.local_mean(explained + unknown, SCALE_SLOTS)
