"""Decodes the bits of a window of slots with one model. Rows are slots, and columns are nodes.

    reading[k, i] = common[k] + own[k, i] + white noise of variance w[k]
    bit[k, i]     = 1 if reading[k, i] ≥ threshold[k, i]

The common part is one `Autoregression`, and the nodes' own parts share another. Expectation
propagation (EP) turns the bits into Gaussian observations, whose mean over the nodes measures the
common part, and whose residuals measure the own parts. A round smooths both, learns their
parameters, and renews those observations. docs/tracker.md gives the equations.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion.estimators.track.blocks.autoregression import SCALE_SLOTS, Autoregression
from fusion.estimators.track.blocks.banded import local_mean
from fusion.estimators.track.blocks.demodulation import Window, overload
from fusion.estimators.track.blocks.sites import Sites
from fusion.estimators.track.blocks.variances import Scales, Variances, filled_means
from fusion.maths.arrays import Floats, Indices

# The common part's order leaves room for several resonances, as in speech.
COMMON_ORDER = 12
# That of the own parts is low, since each node pays for it.
OWN_ORDER = 4
# The past slots that are decoded again with each batch, as its context.
CONTEXT_SLOTS = 48
# The common part is cheap, and remembers this many more, to average and to learn from.
HISTORY_SLOTS = 256
# Rounds for a batch. More gain about 2% on recordings, though far more on a pure sine.
ROUNDS = 5
# Rounds while the centre has fallen behind.
HURRIED_ROUNDS = 2
# The coefficients start as a random walk's, so the first batches get this many rounds.
FIRST_ROUNDS = 15
# Those batches cover about this many slots.
FIRST_SLOTS = 512
# A round goes about a quarter of the way to convergence, so this many times its step are left.
STEPS_LEFT = 3.0
# The posterior takes the learned parameters as exact. This factor allows for their errors.
VARIANCE_MARGIN = 1.5
# The demodulated reading counts as an observation too, or the end of a run would be unbounded.
# Its variance is this many squared steps.
DEMODULATED_STEPS = 8.0
# In white noise it also lags the signal, which adds this many times the noise's variance.
DEMODULATED_WHITE = 150.0
# A slot without a bit is tied to its neighbours' observations with this many times their variance.
GAP_VARIANCE = 1000.0


class Decoded(NamedTuple):
    common: Floats
    own: Floats
    readings: Floats
    """With the white noise, as far as the bit shows it."""
    variance: Floats
    """Of the mean of the nodes' common + own."""
    overload: Floats
    """How much further the runs of equal bits lead than that mean has gone."""


@dataclass(slots=True)
class _Context:
    """Where the last window left its last slots."""

    sites: Floats
    own: Floats
    site_variances: Floats
    history: Floats
    """For the slots before those: the common part's observations, variances and node counts."""


class Decoder:
    def __init__(self, nodes: int) -> None:
        self._common, self._own = Autoregression(COMMON_ORDER), Autoregression(OWN_ORDER)
        self._variances = Variances()
        self._nodes, self._slots = nodes, 0
        self.forget_context()

    def forget_context(self) -> None:
        """The next window does not follow on. What was learned of the signal stays."""
        none = np.empty((0, self._nodes))
        self._context = _Context(none, none, np.empty(0), np.empty((3, 0)))
        self._variances.keep(slice(0), slice(0))

    def reorder(self, order: Indices) -> None:
        """See `reordered`."""
        context, self._nodes = self._context, len(order)
        context.sites, context.own = reordered(context.sites, order), reordered(context.own, order)

    def decode(self, window: Window, end: int, offsets: Floats, hurried: bool) -> Decoded:
        """The window begins with the last one's context, and the next will follow row `end`.

        `offsets` are a first guess at the own parts, for nodes that the context lacks.
        """
        context, variances = self._context, self._variances
        past, nodes = len(context.own), np.count_nonzero(window.signs, axis=1)
        guess, own = self._first_guess(window, offsets)
        scales = Scales.of(window, nodes)
        ahead = overload(window, np.zeros(len(nodes)), window.readings, scales.usual_run)
        variances.extend(scales, *ahead, nodes)
        sites = Sites(
            window,
            np.vstack((context.sites, window.readings[past:])),
            np.append(context.site_variances, scales.activity[past:]),
        )
        series = np.hstack((context.history, (guess, sites.variances, nodes)))
        common = guess
        rounds = FIRST_ROUNDS if self._slots < FIRST_SLOTS else ROUNDS
        self._slots += end - past
        for _ in range(HURRIED_ROUNDS if hurried else rounds):
            before = common
            common, variance = self._round(sites, series, own, scales, nodes)
        left = local_mean((STEPS_LEFT * (common - before)) ** 2, SCALE_SLOTS)
        variance = VARIANCE_MARGIN * variance + left

        lag = overload(window, common, own, scales.usual_run)[0] / np.maximum(nodes, 1)
        history = context.history.shape[1]
        kept = slice(max(end - CONTEXT_SLOTS, 0), end)
        older = slice(max(history + kept.start - HISTORY_SLOTS, 0), history + kept.start)
        self._context = _Context(
            sites.means[kept].copy(), own[kept].copy(), sites.variances[kept], series[:, older]
        )
        self._own.remember(end - past, len(own))
        variances.learn_shares(scales)
        variances.keep(kept, slice(older.start, history + end))
        return Decoded(common, own, sites.readings(), variance, lag)

    def _round(
        self, sites: Sites, series: Floats, own: Floats, scales: Scales, nodes: Indices
    ) -> tuple[Floats, Floats]:
        """Renews `sites`, `series` and `own`. Gives the common part and its variance."""
        variances, now, counts = self._variances, slice(-len(own), None), np.maximum(nodes, 1)
        vague = DEMODULATED_STEPS * scales.activity + DEMODULATED_WHITE * variances.white
        residuals, noise = sites.observe(own, vague, series[0, now])
        series[1, now] = np.where(nodes, noise / counts, noise * GAP_VARIANCE)

        smoothed = np.empty((series.shape[1], 1))
        variance, variances.common = self._common.smooth(
            series[0, :, None], series[1], variances.common, smoothed, np.minimum(series[2], 1)
        )
        # The residuals of N nodes sum to zero, so N - 1 of them are independent.
        own_variance, variances.own = self._own.smooth(
            residuals, noise, variances.own, own, np.where(nodes > 1, nodes - 1.0, nodes)
        )
        common, variance = smoothed[now, 0], variance[now]

        posterior = variance + own_variance * (counts - 1) / counts
        gradients = sites.renew(common, own, posterior, variances.white)
        variances.learn_white(gradients, np.where(nodes, own_variance / noise, 0), sites.spreads)
        return common, variance

    def _first_guess(self, window: Window, offsets: Floats) -> tuple[Floats, Floats]:
        """The common and the own parts. An own part goes on from the context, if heard there."""
        before, heard = self._context.own, window.signs != 0
        known = heard[: len(before)].any(axis=0)
        own = np.empty(heard.shape)
        own[:] = offsets
        if known.any():
            own[: len(before)], own[len(before) :] = before, before[-1]
        elif len(before):
            own += np.median(before[-1] - offsets)
        witnesses = heard & known if known.any() else heard
        sums = np.vecdot(window.readings - own, witnesses)
        common = filled_means(sums, np.count_nonzero(witnesses, axis=1))
        if len(fresh := np.flatnonzero(~known & heard.any(axis=0))):
            residuals = window.readings[:, fresh] - common[:, None]
            own[:, fresh] = np.mean(residuals, axis=0, where=heard[:, fresh])
        return common, own


def reordered(columns: NDArray[Any], order: Indices) -> NDArray[Any]:
    """Column i is the old column `order[i]`, or zeros for -1."""
    return np.pad(columns, ((0, 0), (0, 1))).take(order, axis=1)
