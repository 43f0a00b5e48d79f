"""Learning each node's offset b, how fast it drifts, and how noisy the node is.

The offset is a random walk with steps of deviation q, and has a Kalman filter of variance P. The
variances are score-driven, as in the models of Creal, Koopman and Lucas: each moves along the
derivative of the bit's log-likelihood. σ and q move by the node's own score, by the fleet's sum
of scores, and a little towards the fleet's median.
"""

from dataclasses import dataclass

import numpy as np

from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet, clipped, medians, sample
from fusion.estimators.track.likelihood import Scores
from fusion.maths.arrays import Floats, Mask

_SCORE_STD = 0.75  # of s·∂ log p / ∂b, under our thresholds
_TREND_STD = 0.25  # of `noise_trend`, where σ is right


@dataclass(slots=True)
class Learner:
    """What is learned of the fleet as a whole."""

    slots: float = 0.0
    """The settled ones so far, up to `MEMORY`."""
    resting: float = 0.0
    """The share of the time that readings rest: near 1 for coarse or held ones."""
    correlation: float = 0.0
    """Between the innovations of neighbours in the roster."""
    noise_trend: float = 0.0
    """A running mean of the fleet's score for σ."""
    shrinking: bool = False
    """σ is still on its way down from a first guess that was too large."""

    def learn(
        self,
        fleet: Fleet,
        scores: Scores,
        scales: Floats,
        used: Mask,
        configured: Floats | None,
        resting_noise: float,
    ) -> Floats:
        """Take a slot's scores, at each node's s. Gives the offsets' steps, less their median.

        σ stays above the `configured` log σ and, as far as readings rest, above `resting_noise`.
        """
        heard = fleet.silence == 0
        pooling = used / np.count_nonzero(used) ** 0.5  # sums scores to a variance of about 1
        # b ← b + P·∂ log p / ∂b, and P ← P - P²·J. One bit gives at most 2/π of a reading's J.
        step = fleet.variance / scales * clipped(scores.offset * scales, -c.MAX_SCORE, c.MAX_SCORE)
        fleet.offset += step
        fleet.variance *= np.maximum(1 - fleet.variance * scores.information, 1 - 2 / np.pi)

        innovation = _innovations(scores, scales, pooling)
        # A higher gain would have moved b further along its trend ψ, so ∂ log p / ∂ log q ∝ e·ψ.
        drift_score = clipped(innovation * fleet.trend, -c.MAX_SCORE, c.MAX_SCORE)
        # ψ ← m·ψ + √(1 - m²)·e, which keeps its variance at 1
        renewal = (1 - c.TREND_MEMORY**2) ** 0.5 * innovation - (1 - c.TREND_MEMORY) * fleet.trend
        fleet.trend += np.where(heard, renewal, 0)
        self._note_correlation(innovation[used])

        # log σ ← log σ + growth + shrinkage·(the median - log σ), down to a floor
        growth = self._growth(scores, pooling, heard & (fleet.rest > c.LONG_REST))
        relative = fleet.log_noise if configured is None else fleet.log_noise - configured
        columns = relative, fleet.log_drift, fleet.jump, fleet.rest, step
        noise, drift, jump, rest, shift = medians(sample(used), *columns)
        # Between its jumps a coarse reading shows no noise at all, yet it may jump again.
        floor = float(np.log(self.resting * max(c.JUMP_NOISE * jump, resting_noise) + 1e-15))
        to_floor = (
            floor if configured is None else np.maximum(configured, floor)
        ) - fleet.log_noise
        self.shrinking = rest > c.RESTING_BITS / 2 and noise > floor + 1 and configured is None
        fleet.log_noise += np.maximum(growth + c.SHRINKAGE * (noise - relative), to_floor)

        # log q grows and shrinks with log σ, and then moves by its own score and the fleet's.
        growth = np.maximum(growth, np.minimum(to_floor, 0))
        fleet.log_drift += growth + c.SHRINKAGE * (drift - fleet.log_drift)
        ratio = fleet.log_drift - fleet.log_noise
        ratio += c.DRIFT_RATE * (drift_score + float(drift_score @ pooling))
        fleet.log_drift = fleet.log_noise + clipped(ratio, c.LEAST_DRIFT, c.MOST_DRIFT)

        # P follows both scores at once, that for q in proportion to the gain. Then P ← P + q².
        gain = fleet.variance / scales**2
        fleet.variance *= np.exp(c.VARIANCE_RATE * gain * drift_score + 2 * growth)
        fleet.variance += np.where(heard, np.exp(2 * fleet.log_drift), 0)
        return np.where(heard, step - shift, 0)

    def wake(self, fleet: Fleet, woken: Mask, scale: float) -> None:
        """A coarse reading that changes has jumped by a whole step, so raise its P to match."""
        if self.resting > c.COARSE_SHARE and woken.any():
            jumps = np.maximum(fleet.jump, max(np.median(fleet.jump), c.UNSEEN_JUMP * scale))
            fleet.variance = np.maximum(fleet.variance, woken * (c.WAKE_STD * jumps) ** 2)

    @property
    def overdispersion(self) -> float:
        """How much correlation adds to the variance of the bits' sum, if it falls as ρ^|i-j|."""
        rho = min(max(self.correlation / c.BIT_CORRELATION, 0), 0.9)
        return 2 * c.BIT_CORRELATION * rho / (1 - rho)

    def note_rest(self, fleet: Fleet, step: Floats, slots: int, settled: bool) -> None:
        """Learn how much readings rest and how far they jump, from the offsets' latest step."""
        # Any reading seems to rest while thresholds converge on it, so the mean starts out short.
        if settled:
            self.slots = min(self.slots + slots, c.MEMORY)
        heard = (fleet.silence < slots) & fleet.healthy
        resting = int(np.count_nonzero(heard & (fleet.rest > c.RESTING_BITS)))
        rate = min(slots / (self.slots + c.RISE_SLOTS), 1)
        self.resting += rate * (resting / (int(np.count_nonzero(heard)) or 1) - self.resting)
        # A newcomer's first steps are no jump, and nor are those made while its reading rests.
        fleet.movement = c.JUMP_WINDOW**slots * fleet.movement + (step if settled else 0)
        peak = np.maximum(c.JUMP_MEMORY**slots * fleet.jump, np.abs(fleet.movement))
        moving = (fleet.rest <= c.LONG_REST) & (fleet.bits > c.YOUNG_BITS)
        fleet.jump = np.where(moving, peak, fleet.jump)

    def _growth(self, scores: Scores, pooling: Floats, resting: Mask) -> Floats:
        """The step for log s. It scales σ, q and √P alike, and so leaves the gain as it is."""
        own = clipped(scores.scale, -c.MAX_SCORE, c.MAX_SCORE)
        pooled = float(own @ pooling)
        self.noise_trend += 0.1 * (pooled - self.noise_trend)
        boost = min(1 + (self.noise_trend / _TREND_STD) ** 2, c.MAX_RATE_BOOST)
        growth = c.NOISE_RATE * own + min(max(c.NOISE_RATE * boost * pooled, -1), 1)
        # Where σ is far too large that score is near 0, but the readings seem to rest, so a rest
        # lowers σ. This fades once σ has been found: a rest then means a coarse reading.
        return np.where(resting, growth - c.RESTING_RATE / (1 + self.slots / 10), growth)

    def _note_correlation(self, innovations: Floats) -> None:
        if len(innovations) > 2:
            products = innovations[1:] @ innovations[:-1] / (innovations @ innovations + 1e-9)
            # Taking out their mean has lowered the correlation by 1/N.
            error = float(products) + 1 / len(innovations) - self.correlation
            self.correlation += error / (self.slots + c.RISE_SLOTS)


def _innovations(scores: Scores, scales: Floats, pooling: Floats) -> Floats:
    """e: each standardized score, less the part that an error of the level would explain."""
    common = float(scores.offset @ pooling) / (float(scores.information @ pooling) + 1e-300)
    return clipped((scores.offset - scores.information * common) * scales / _SCORE_STD, -2.0, 2.0)


def chase(fleet: Fleet, used: Mask) -> None:
    """A node whose bits have been alike for far longer than the others' has jumped.

    Its P is raised with each further bit, so that its offset follows as in an exponential search.
    """
    runs = np.abs(fleet.run)
    beyond = runs - medians(sample(used), runs)[0] - c.JUMP_RUN - 1
    if (far := beyond >= 0).any():
        growths = np.where(fleet.healthy, np.minimum(beyond, c.STUCK_BITS), 0)
        least = np.exp(2 * fleet.log_noise) * c.CHASE_GROWTH**growths
        fleet.variance[far] = np.maximum(fleet.variance, least)[far]
        fleet.trend[far] = 0  # or the score for q would raise P a second time
