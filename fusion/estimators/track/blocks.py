"""Many slots at once, on thresholds that the nodes steer themselves. Rows are slots.

Such thresholds follow each node's reading, so there is no search, and they give the offsets
directly. Faults and the datum are found as in single slots. Then there are two estimates, and each
slot leans to the surer:

- the mean of the thresholds, which is good where readings are quiet and move separately;
- the smoother's, which is far better where they are noisy or fast.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fusion.estimators.protocol import Estimates
from fusion.estimators.settling import find_causes
from fusion.estimators.track import constants as c
from fusion.estimators.track.datum import find_datum
from fusion.estimators.track.fleet import sample
from fusion.estimators.track.saved import Learned
from fusion.estimators.track.smoothing import Smoothed, Smoother
from fusion.maths.arrays import Floats, Indices, Mask, Signs


class _Chunk(NamedTuple):
    """What the nodes' health means for a few slots."""

    believed: Mask
    shifts: Floats
    """From the plain mean of the believed nodes to the datum, one a slot."""
    variance: float = 0.0
    """The datum's."""
    credible: bool = False
    searching: bool = False
    """Nodes whose offsets were known have started cold."""


class BlockTracker:
    def __init__(self, learned: Learned) -> None:
        self._learned = learned
        # The last slots of the batch before, as the smoother's context
        self._thresholds = np.empty((0, len(learned.fleet.ids)))
        self._signs = np.empty(self._thresholds.shape, np.int8)
        self._believed = np.empty(self._thresholds.shape, np.bool_)
        self._offsets = learned.fleet.offset.copy()
        """Each node's, when it was last believed."""
        self._smoother: Smoother | None = None

    def estimate(
        self, thresholds: Floats, signs: Signs, count: int, stds: Floats | None
    ) -> Estimates:
        """As `Batching.update_many`. `stds` are the configured σ."""
        fleet, past = self._learned.fleet, len(self._signs)
        now = slice(past, past + count)
        thresholds = np.vstack((self._thresholds, thresholds))
        signs = np.vstack((self._signs, signs))
        # A node that starts again has the threshold 0, however far that is from its reading.
        far = (self._learned.level + fleet.offset) ** 2 > c.SIGMAS**2 * fleet.variance
        restarts = far & (thresholds == 0) & (signs != 0)
        signs[now.stop :] *= ~np.logical_or.accumulate(restarts[now.stop :])
        readings, steps = _demodulate(thresholds, signs)

        believed = np.vstack((self._believed, np.empty(signs[past:].shape, np.bool_)))
        shifts, datum_variances = np.zeros((2, len(signs)))
        credible, steady = np.zeros(len(signs), np.bool_), True
        size = max(c.CHUNK_SLOTS, -(-count // c.MOST_CHUNKS))
        for first in range(past, now.stop, size):
            rows = slice(first, min(first + size, now.stop))
            restarted = restarts[rows].any(axis=0)
            fleet.started[restarted] = fleet.bits[restarted]
            fleet.note_many(thresholds[rows], signs[rows])
            last = slice(max(rows.stop - c.CHUNK_SLOTS, 0), rows.stop)
            chunk = self._assess(readings[last], steps[: rows.stop], signs[last] != 0, signs[rows])
            believed[first:], shifts[rows], datum_variances[rows], credible[rows], *_ = chunk
            steady &= not chunk.searching
        kept = slice(max(now.stop - c.PAST_SLOTS, 0), now.stop)
        self._thresholds, self._signs = thresholds[kept], signs[kept]
        # The smoother would spread the errors of a search over this batch, and into the next.
        self._believed, signs = believed[kept] & steady, signs * believed

        nodes, balance = np.count_nonzero(signs, axis=1), signs.sum(axis=1)
        values, variances = np.full((2, len(signs)), np.nan)
        if nodes[now].any():
            values, variances = self._fuse(thresholds, signs, readings, steps, believed, stds)
        # Thresholds that all keep running one way have lost the signal.
        span = c.ALIKE_BITS + 1
        lost = np.abs(_moving_mean(balance, span)) > 0.999 * _moving_mean(nodes, span)
        return Estimates(
            values=np.where(nodes > 0, values + shifts, np.nan)[now],
            nodes=nodes[now],
            stds=np.sqrt(variances + datum_variances)[now],
            saturated=((np.abs(balance) == nodes) & (nodes > 0))[now],
            causes=find_causes(found=steady & ~lost & (nodes > 0), learned=True, agreed=credible)[
                now
            ],
        )

    def _searching(self, active: Mask, steps: Floats, level: float) -> bool:
        """Whether most thresholds are on their way from a cold start, as after a power cut."""
        fleet = self._learned.fleet
        cold = active & (fleet.bits - fleet.started < c.SEARCH_BITS)
        if 2 * np.count_nonzero(cold) <= np.count_nonzero(active):
            return False
        if _converged(steps, sample(active), level):  # so these slots were the last
            fleet.started[cold] = -np.inf
        return True

    def _assess(self, readings: Floats, steps: Floats, heard: Mask, new: Signs) -> _Chunk:
        """After the `new` bits. `readings` and `heard` are the latest few, and `steps` are all."""
        learned, fleet, slots = self._learned, self._learned.fleet, len(new)
        bits = np.count_nonzero(new, axis=0).astype(np.float64)
        active = heard.any(axis=0) & (bits > 0)
        if not active.any():
            return _Chunk((fleet.fault == 0) & fleet.member, np.zeros(slots))
        # The level is the median member's, and each offset its node's mean distance from that.
        members = active & fleet.member & (fleet.fault == 0)
        corrected = readings - fleet.offset
        levels = np.median(corrected[:, sample(members if members.any() else active)], axis=1)
        norms = learned.detector.norms
        if self._searching(active, steps, levels[-1]) and norms.slots:  # keep what was learned
            return _Chunk(active & (fleet.fault == 0), np.zeros(slots), searching=True)
        shares = heard / np.maximum(heard.sum(axis=0), 1) * active
        change = ((corrected - levels[:, None]) * shares).sum(axis=0)
        fleet.offset += change
        # A threshold's steps show how well it knows its reading, and how noisy that is.
        fleet.variance[active] = (steps[-len(heard) :] ** 2 * shares).sum(axis=0)[active]
        fleet.log_noise[active] = np.log(fleet.variance[active]) / 2
        fleet.log_drift = fleet.log_noise + c.FIRST_DRIFT
        ready = bool(norms.slots) or _converged(steps, sample(active), levels[-1])
        learned.learner.note_rest(fleet, change * members, slots, ready)

        level, resting = float(levels[-1]), learned.learner.resting
        log_odds, usual_slots = (
            np.full(len(bits), c.HEALTHY_BIT),
            slots * ready * bool(members.any()),
        )
        health = learned.detector.assess(fleet, level, bits, log_odds, usual_slots, resting)
        if health is None:
            return _Chunk(np.zeros_like(active), np.zeros(slots))
        believed = health.present & (health.excess <= 1)
        self._offsets[believed] = fleet.offset[believed]
        # The datum before and after these slots' fade, and a straight line between the two
        ramps = (0, slots / c.FADE_SLOTS) if norms.established else (1, 1)
        before, after = (find_datum(fleet, health, ramp, resting, 0 * bits) for ramp in ramps)
        if not (after and believed.any()):
            return _Chunk(believed, np.zeros(slots))
        before, learned.level, learned.datum = before or after, level, after.mean
        shifts = np.linspace(before.mean, after.mean, slots + 1)[1:] - fleet.offset[believed].mean()
        variance = max(before.variance, after.variance)
        return _Chunk(believed, shifts, variance, ready and health.credible)

    def _fuse(
        self,
        thresholds: Floats,
        signs: Signs,
        readings: Floats,
        steps: Floats,
        believed: Mask,
        stds: Floats | None,
    ) -> tuple[Floats, Floats]:
        """The plain mean of the believed nodes' readings, and its variance."""
        heard, offsets = signs != 0, self._offsets
        nodes, shares = heard.sum(axis=1), believed / np.maximum(believed.sum(axis=1), 1)[:, None]
        residuals = readings - offsets
        guess = np.vecdot(residuals, heard) / np.maximum(nodes, 1)
        guess = np.interp(np.arange(len(nodes)), nodes.nonzero()[0], guess[nodes > 0])
        residuals -= guess[:, None]

        # The thresholds' mean, in which a node without a bit keeps its last residual. It has the
        # two errors of delta modulation: granular noise, which averages out, and slope overload.
        plain = guess + np.vecdot(shares, _held(residuals, heard)) + shares @ offsets
        squares = np.vecdot(shares**2, steps**2) + np.vecdot(shares, steps * signs) ** 2
        plain_variance = c.GRANULAR_NOISE**2 * _moving_mean(squares, c.CHUNK_SLOTS // 2 + 1)

        gaps = np.where(heard, thresholds - offsets - guess[:, None], 0)
        smoothed = self._smooth(guess, gaps, signs, steps[heard], stds)
        level, variance, _, corrections = smoothed
        smooth = level + shares @ (offsets + corrections)
        # The smoother takes offsets to stand still, so it also errs by as much as they drift.
        starts = np.arange(0, len(signs), c.AHEAD_SLOTS)
        drifts = np.add.reduceat((residuals - corrections) * heard, starts) / c.AHEAD_SLOTS
        mse = variance + c.DRIFT_PENALTY * np.vecdot(shares[starts] ** 2, drifts**2).mean()
        # At a jump it also errs by as much as it lies on the wrong side of the bits.
        gaps -= (level - guess)[:, None] + corrections
        mse += np.vecdot(shares, gaps * (gaps * signs > 0)) ** 2

        weight = expit(c.BLEND_POWER * np.log((plain_variance + 1e-300) / mse))
        variance = weight * smoothed.end_variance + (1 - weight) * plain_variance
        return plain + weight * (smooth - plain), variance

    def _smooth(
        self, guess: Floats, gaps: Floats, signs: Signs, steps: Floats, stds: Floats | None
    ) -> Smoothed:
        """As `Smoother.smooth`, with σ kept within what thresholds of these steps can show."""
        typical = float(np.median(steps[:: signs.size // c.SAMPLE_STEPS + 1]))
        rounds = c.NEWTON_STEPS if self._smoother else 3 * c.NEWTON_STEPS
        smoother = self._smoother = self._smoother or Smoother(typical)
        shape = np.ones(signs.shape[1]) if stds is None else stds / np.median(stds)
        least = max(c.LEAST_NOISE * typical, 0 if stds is None else float(np.median(stds)))
        smoother.noise = min(max(smoother.noise, least), least / c.LEAST_NOISE**4)
        return smoother.smooth(guess, gaps, signs, shape, least, rounds)


def _demodulate(thresholds: Floats, signs: Signs) -> tuple[Floats, Floats]:
    """Where each bit sent its threshold, which is the node's own estimate, and by what step."""
    heard = signs != 0
    thresholds = _held(thresholds, heard)
    # The last step before a gap is not seen, and is taken to be like the one before.
    steps, seen = np.zeros(signs.shape), np.zeros(signs.shape, np.bool_)
    steps[:-1], seen[:-1] = np.abs(thresholds[1:] - thresholds[:-1]), heard[1:] & heard[:-1]
    rounding = 1e-7 * np.abs(thresholds).min(axis=0) + 1e-12  # of the rule's 32-bit floats
    steps = _held(steps, seen) + rounding
    return thresholds + signs * steps, steps


def _converged(steps: Floats, nodes: Indices, level: float) -> bool:
    """Whether the cold start is over. Until then, no node can be told from an outlier."""
    sizes = np.median(steps[-c.AHEAD_SLOTS :, nodes], axis=1)
    first, last = sizes[: c.ALIKE_BITS].max(), sizes[-c.ALIKE_BITS :].max()
    steady = len(sizes) == c.AHEAD_SLOTS and min(first, last) > sizes.max() / c.SHRINKING_RATIO
    return bool(steady or last < 10 * c.RESOLUTION * abs(level))


def _moving_mean(values: Floats, slots: int) -> Floats:
    """Centred, so `slots` is odd."""
    return np.convolve(values, np.ones(slots) / slots)[slots // 2 : slots // 2 + len(values)]


def _held(values: Floats, known: Mask) -> Floats:
    """Each column's gaps filled with the value before them, or else with its first."""
    gappy = np.flatnonzero(~known[:-1].all(axis=0))
    values = values.copy()
    # The last row of steps is never known, and alone it is not worth the slow way below.
    values[-1] = np.where(known[-1], values[-1], values[max(len(values) - 2, 0)])
    rows = np.where(known[:, gappy], np.arange(len(known))[:, None], known[:, gappy].argmax(axis=0))
    values[:, gappy] = np.take_along_axis(values[:, gappy], np.maximum.accumulate(rows), 0)
    return values
