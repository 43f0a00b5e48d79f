"""One slot of the tracker, from thresholds to estimate."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fusion.estimators.protocol import Calibration, Estimate, Estimates, Fault
from fusion.estimators.track import constants as c
from fusion.estimators.track.blocks import BlockTracker
from fusion.estimators.track.correlation import KnownNoise
from fusion.estimators.track.datum import find_datum
from fusion.estimators.track.learning import weigh_bits
from fusion.estimators.track.likelihood import observe
from fusion.estimators.track.motion import Gaussian, Motion
from fusion.estimators.track.saved import Learned
from fusion.estimators.track.search import Search
from fusion.estimators.track.thresholds import choose
from fusion.maths.arrays import Floats, Mask, Signs
from fusion.maths.noise import Noise

_BIT_VARIANCE = 2.0  # a dithered bit is worth a reading of about this many times the variance


class Tracker:
    """Follows the signal, and learns the nodes' offsets, noise and faults from their bits.

    `noise` is learned where it is None, and raised where it proves too low. The `trusted` nodes
    define offset 0; without any, the offsets average to 0. The search begins at `start`.
    """

    look_ahead = c.AHEAD_SLOTS

    def __init__(
        self,
        noise: Noise | None = None,
        *,
        trusted: Collection[str] = (),
        start: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        self.noise = noise
        self._rng = np.random.default_rng(seed)
        self._trusted = trusted
        self._learned = Learned(float(start))
        self._anchor = float(start)  # the last settled value, where a reset searches first
        self._seats = self._resets = 0
        self._known: tuple[Noise, KnownNoise] | None = None
        self._phase: Search | Motion | None = None
        self._forecast, self._variances = Gaussian(0, 0), np.empty(0)
        self._bits = 1.0  # a running mean of the bits used a slot
        self._idle_slots = self._alike_slots = self._alike_bits = 0
        self._settled = False
        self._blocks: BlockTracker | None = None

    def enrol(self, ids: Sequence[str]) -> None:
        self._learned.fleet = self._learned.fleet.enrolled(ids, self._trusted)
        self._seats, self._blocks = len(ids), None
        if isinstance(self._phase, Search):
            self._phase.forget_brackets()

    def thresholds(self) -> Floats:
        learned = self._learned
        if not self._seats:
            return np.zeros(0)
        self._forget_departed()
        if calibrated := learned.fleet.variance.any():
            learned.fleet.admit(learned.detector.norms.spread)
        elif isinstance(self._phase, Motion):  # the whole fleet has been replaced
            self._phase = None
        if self._phase is None:
            noise = self.noise.typical_std if self.noise else 0.0
            if calibrated:
                noise = float(np.exp(np.median(learned.fleet.log_noise)))
            self._phase = Search(learned.level, noise)
        if isinstance(self._phase, Search):
            levels = self._phase.ask(len(learned.fleet.ids), self._rng)
        else:
            levels = self._foresee(self._phase)
        return (levels + learned.fleet.offset)[: self._seats]

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        fleet = self._learned.fleet
        if departed := len(fleet.ids) - len(signs):
            thresholds, signs = np.pad(thresholds, (0, departed)), np.pad(signs, (0, departed))
        heard = signs != 0
        used = heard & (fleet.fault == 0)
        woken = fleet.note_bits(thresholds, signs) if heard.any() else heard
        if self._phase is None or not used.any():
            self._idle(heard)
            return None
        self._idle_slots = 0
        if isinstance(self._phase, Search):
            return self._search(self._phase, thresholds - fleet.offset, signs * used)
        return self._track(self._phase, thresholds - fleet.offset, signs, used, woken)

    def update_many(
        self, thresholds: Floats, signs: Signs, count: int, *, hurried: bool = False
    ) -> Estimates:
        self._forget_departed()
        self._blocks = self._blocks or BlockTracker(self._learned)
        room = (0, 0), (0, len(self._learned.fleet.ids) - self._seats)
        stds = np.exp(known.log_stds) if (known := self._configured()) else None
        return self._blocks.estimate(np.pad(thresholds, room), np.pad(signs, room), count, stds)

    def calibration(self) -> Calibration:
        fleet, seats = self._learned.fleet, self._seats
        offsets = (fleet.offset - self._learned.datum) * ((fleet.bits > 0) & ~fleet.trusted)
        # The fault detector does not run during a search, but a stuck node is plain to see.
        stuck = (fleet.run >= c.STUCK_BITS) * Fault.HIGH + (fleet.run <= -c.STUCK_BITS) * Fault.LOW
        faults = np.where(stuck, stuck, fleet.fault).astype(np.int8)
        return Calibration(offsets[:seats], faults[:seats], self._resets)

    def state(self) -> dict[str, Any]:
        return self._learned.dump()

    def restore(self, state: Mapping[str, Any]) -> None:
        roster = self._learned.fleet.ids[: self._seats]
        self._learned, self._phase = Learned.parse(state), None
        self._anchor = self._learned.level + self._learned.datum
        self.enrol(roster)

    def _forget_departed(self) -> None:
        fleet = self._learned.fleet
        if len(fleet.ids) > self._seats and fleet.silence[self._seats :].max() >= c.FORGET_SLOTS:
            self.enrol(fleet.ids[: self._seats])

    def _idle(self, heard: Mask) -> None:
        self._idle_slots += 1
        if self._idle_slots <= c.COAST_SLOTS:
            return
        if isinstance(self._phase, Motion):
            self._phase = None
        # If only flagged nodes still answer, they may be right after all. Three that work are soon
        # believed, and fewer only once the healthy ones have been forgotten.
        fleet = self._learned.fleet
        present = fleet.silence < c.ABSENT_SLOTS
        away = fleet.silence[fleet.fault == 0].min(initial=np.inf)
        quorum = np.count_nonzero(present & (np.abs(fleet.run) < c.STUCK_BITS)) >= 3
        if heard.any() and away >= (c.ABSENT_SLOTS if quorum else c.FORGET_SLOTS):
            self._reset()

    def _reset(self) -> None:
        roster = self._learned.fleet.ids[: self._seats]
        self._learned = Learned(self._anchor)
        self._resets += 1
        self._phase = None
        self.enrol(roster)

    def _search(self, search: Search, gaps: Floats, signs: Signs) -> Estimate | None:
        learned, fleet, count = self._learned, self._learned.fleet, int(np.count_nonzero(signs))
        search.take(gaps, signs)
        stuck = bool(np.abs(fleet.run[signs != 0]).min() >= c.STUCK_BITS)
        if stuck or search.misled:
            # Only stuck nodes answer, and they mislead it. It starts afresh when that ends.
            search.misled, self._phase = True, search if stuck else None
            return None
        if search.found:
            if not fleet.variance.any():
                fleet.log_noise[:] = np.log(search.width)
                fleet.log_drift = fleet.log_noise + c.FIRST_DRIFT
                fleet.variance[:], self._known = search.width**2, None
            fleet.run[:] = fleet.rest[:] = self._alike_bits = 0
            learned.level, self._bits, self._settled = search.centre, count, False
            self._phase = Motion(Gaussian(search.centre, search.width**2 / 4))
        value = search.guess + learned.datum
        return Estimate(value, count, search.width / 2, not search.bracketed, settled=False)

    def _configured(self) -> KnownNoise | None:
        """`noise`, worked out for this fleet. A new one replaces what was learned of σ."""
        if self.noise is None:
            return None
        fleet, before = self._learned.fleet, self._known
        if not before or before[0] is not self.noise or len(before[1].powers) != len(fleet.ids):
            self._known = self.noise, KnownNoise.of(self.noise, self._seats, len(fleet.ids))
            if not before or before[0] is not self.noise:
                fleet.log_noise = self._known[1].log_stds.copy()
        assert self._known
        return self._known[1]

    def _foresee(self, motion: Motion) -> Floats:
        """Predict this slot, and choose its thresholds, without the offsets."""
        fleet, known = self._learned.fleet, self._configured()
        least = (1e-12 * self._learned.level) ** 2  # what floats can tell apart, with room to spare
        noise = np.exp(2 * fleet.log_noise) + least
        self._variances = noise + fleet.variance
        healthy = (fleet.fault == 0) & (fleet.silence < c.ABSENT_SLOTS)
        precision = float((1 / self._variances) @ healthy) or 1 / float(self._variances.min())
        # The variance with which a slot's bits will measure the level, if they are independent
        alone = _BIT_VARIANCE * (int(np.count_nonzero(healthy)) or 1) / (self._bits * precision)
        shared = known.shared if known else alone * self._learned.learner.overdispersion
        self._forecast = motion.predict(alone, shared)
        return choose(self._forecast, noise, self._variances, self._rng)

    def _track(
        self, motion: Motion, gaps: Floats, signs: Signs, used: Mask, woken: Mask
    ) -> Estimate | None:
        learned, fleet, known = self._learned, self._learned.fleet, self._configured()
        count, scales = int(np.count_nonzero(used)), np.sqrt(self._variances)
        self._bits += 0.1 * (count - self._bits)
        weights = weigh_bits(fleet, used)
        powers, configured = (weights * known.powers, known.log_stds) if known else (weights, None)
        level, scores = observe(motion, self._forecast, gaps, scales, signs, powers)
        norms = learned.detector.norms
        signal = abs(level.mean + learned.datum)
        floor = max(c.NOISE_FLOOR_OF_SPREAD * norms.spread, c.NOISE_FLOOR_OF_SIGNAL * signal)
        step = learned.learner.learn(fleet, scores, scales, weights, configured, floor)
        learned.learner.note_rest(fleet, step * norms.established, 1, self._settled)
        learned.learner.wake(fleet, woken, max(norms.spread, norms.swing))
        log_odds = np.log(0.5 / scores.chance)
        health = learned.detector.assess(
            fleet, level.mean, signs != 0, log_odds, self._settled, learned.learner.resting
        )
        if health is None or not abs(level.mean) + level.variance**0.5 < c.LARGEST:
            self._reset()
            return None
        ramp = 1 / c.FADE_SLOTS if norms.established else 1
        datum = find_datum(fleet, health, ramp, learned.learner.resting, fleet.variance)

        saturated = self._note_alike(2 * int(np.count_nonzero(used & (signs > 0))) - count, count)
        self._settled = bool(datum) and health.credible and abs(self._alike_bits) < c.ALIKE_BITS
        # While a first σ is still far too large, it would hide an outlier.
        self._settled &= bool(
            norms.slots or not learned.learner.shrinking or fleet.bits.max() > 1.5 * c.YOUNG_BITS
        )
        if self._settled:
            self._anchor = level.mean + learned.datum
        if self._alike_slots >= c.LOST_SLOTS and abs(self._alike_bits) >= c.LOST_BITS:
            self._phase = None
        elif self._settled or not saturated:
            learned.level = level.mean
        if saturated:
            level = _restrained(level, self._forecast, gaps[used], float(scales[used].min()))
        learned.datum, variance = datum or (health.centre, float(self._variances[used].mean()))
        std = (level.variance + variance) ** 0.5
        return Estimate(level.mean + learned.datum, count, std, saturated, self._settled)

    def _note_alike(self, total: int, count: int) -> bool:
        """Count the latest bits that were all alike, given the sum of this slot's signs."""
        alike = total if abs(total) == count else 0
        if alike * self._alike_bits <= 0:
            self._alike_slots = self._alike_bits = 0
        self._alike_slots += 1
        self._alike_bits += alike
        return bool(alike)


def _restrained(level: Gaussian, forecast: Gaussian, gaps: Floats, scale: float) -> Gaussian:
    """Bits that are all alike bound the signal on one side only, so stay near their thresholds.

    What is taken off the mean is added to the variance.
    """
    margin = forecast.variance**0.5 + scale
    low = min(float(gaps.min()), forecast.mean) - margin
    high = max(float(gaps.max()), forecast.mean) + margin
    mean = min(max(level.mean, low), high)
    return Gaussian(mean, level.variance + (level.mean - mean) ** 2)
