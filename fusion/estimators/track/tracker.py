"""One slot of the tracker, from thresholds to estimate."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fusion.estimators.protocol import Calibration, Estimate, Fault
from fusion.estimators.settling import Cause, find_cause
from fusion.estimators.track import constants as c
from fusion.estimators.track.correlation import KnownNoise
from fusion.estimators.track.fleet import Fleet
from fusion.estimators.track.learning import chase
from fusion.estimators.track.likelihood import observe
from fusion.estimators.track.motion import Gaussian, Motion
from fusion.estimators.track.saved import Learned
from fusion.estimators.track.search import Search
from fusion.estimators.track.thresholds import choose, within_brackets
from fusion.maths.arrays import Floats, Mask, Signs
from fusion.maths.noise import Noise

_BIT_VARIANCE = 2.0  # a dithered bit is worth a reading of about this many times the variance


class Tracker:
    """Follows the signal, and learns the nodes' offsets, noise and faults from their bits.

    `noise` is learned where it is None, and raised where it proves too low. The `trusted` nodes
    define offset 0; without any, the offsets average to 0. The search begins at `start`.
    """

    _learned: Learned
    _phase: Search | Motion | None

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
        self._anchor = float(start)  # the last settled value, where a reset searches first
        self._nodes = self._resets = 0
        self._known: tuple[Noise, KnownNoise] | None = None
        self._forecast, self._variances = Gaussian(0, 0), np.empty(0)
        self._bits = 1.0  # a running mean of the bits used a slot
        self._idle_slots = self._alike_slots = self._alike_bits = self._chase_slots = 0
        self._settled = False
        self._adopt(Learned(float(start)))

    def enrol(self, ids: Sequence[str]) -> None:
        self._learned.fleet = self._learned.fleet.enrolled(ids, self._trusted)
        self._nodes = len(ids)
        if isinstance(self._phase, Search):
            self._phase.forget_brackets()

    def thresholds(self) -> Floats:
        learned = self._learned
        if not self._nodes:
            return np.zeros(0)
        self._forget_departed()
        if calibrated := learned.fleet.variance.any():
            learned.fleet.admit(learned.detector.tolerances.spread)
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
        thresholds = levels + learned.fleet.offset
        if self._idle_slots > c.COAST_SLOTS:
            thresholds = within_brackets(learned.fleet, thresholds, self._rng)
        return thresholds[: self._nodes]

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        fleet = self._learned.fleet
        if departed := len(fleet.ids) - len(signs):
            thresholds, signs = np.pad(thresholds, (0, departed)), np.pad(signs, (0, departed))
        heard = signs != 0
        used = heard & fleet.healthy
        woken = fleet.note_bits(thresholds, signs) if heard.any() else heard
        if self._phase is None or not used.any():
            self._idle()
            return None
        self._idle_slots = 0
        if isinstance(self._phase, Search):
            return self._search(self._phase, thresholds - fleet.offset, np.where(used, signs, 0))
        return self._track(self._phase, thresholds - fleet.offset, signs, used, woken)

    def calibration(self) -> Calibration:
        fleet, roster = self._learned.fleet, slice(self._nodes)
        offsets = fleet.offset - self._learned.reference.level
        offsets[(fleet.bits == 0) | fleet.trusted] = 0
        # The fault detector does not run during a search, but a stuck node is plain to see.
        sides = np.where(fleet.run > 0, Fault.HIGH, Fault.LOW)
        faults = np.where(fleet.stuck, sides, fleet.fault).astype(np.int8)
        return Calibration(offsets[roster], faults[roster], self._resets)

    def state(self) -> dict[str, Any]:
        return self._learned.dump()

    def restore(self, state: Mapping[str, Any]) -> None:
        self._replace(Learned.parse(state))
        self._anchor = self._learned.level + self._learned.reference.level

    def _adopt(self, learned: Learned) -> None:
        self._learned = learned
        self._phase = None

    def _replace(self, learned: Learned) -> None:
        roster = self._learned.fleet.ids[: self._nodes]
        self._adopt(learned)
        self.enrol(roster)

    def _reset(self) -> None:
        self._resets += 1
        self._replace(Learned(self._anchor))

    def _forget_departed(self) -> None:
        fleet = self._learned.fleet
        if len(fleet.ids) > self._nodes and fleet.forgettable()[self._nodes :].any():
            self.enrol(fleet.ids[: self._nodes])

    def _idle(self) -> None:
        self._idle_slots += 1
        if self._idle_slots > c.COAST_SLOTS and isinstance(self._phase, Motion):
            self._phase = None
        if self._learned.fleet.is_replaced():
            self._reset()

    def _search(self, search: Search, gaps: Floats, signs: Signs) -> Estimate | None:
        learned, fleet, count = self._learned, self._learned.fleet, int(np.count_nonzero(signs))
        search.take(gaps, signs)
        stuck = bool(fleet.stuck[signs != 0].all())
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
        value = search.guess + learned.reference.level
        return Estimate(
            value, count, search.width / 2, not search.bracketed, False, Cause.SEARCHING
        )

    def _configured(self) -> KnownNoise | None:
        """`noise`, worked out for this fleet. A new one replaces what was learned of σ."""
        if self.noise is None:
            return None
        fleet, before = self._learned.fleet, self._known
        if not before or before[0] is not self.noise or len(before[1].powers) != len(fleet.ids):
            self._known = self.noise, KnownNoise.of(self.noise, self._nodes, len(fleet.ids))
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
        healthy = fleet.healthy & fleet.present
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
        powers, configured = used.astype(np.float64), None
        if known:
            powers, configured = powers * known.powers, known.log_stds
        level, scores = observe(motion, self._forecast, gaps, scales, signs, powers)
        learner, reference = learned.learner, learned.reference
        tolerances, signal = learned.detector.tolerances, abs(level.mean + reference.level)
        floor = max(c.NOISE_FLOOR_OF_SPREAD * tolerances.spread, c.NOISE_FLOOR_OF_SIGNAL * signal)
        step = learner.learn(fleet, scores, scales, used, configured, floor)
        if not tolerances.established:
            step[:] = 0
        learner.note_rest(fleet, step, 1, self._settled)
        learner.wake(fleet, woken, max(tolerances.spread, tolerances.swing))
        chase(fleet, used)
        log_odds, usual_slots = np.log(0.5 / scores.chance), 1 if self._settled else 0
        health = learned.detector.assess(
            fleet, level.mean, signs != 0, log_odds, usual_slots, learner.resting
        )
        if health is None or not abs(level.mean) + level.variance**0.5 < c.LARGEST:
            self._reset()
            return None
        zero = reference.follow(fleet, health, 1, learner.resting, fleet.variance)
        if zero is None:
            reference.level = health.centre

        saturated = self._note_alike(2 * int(np.count_nonzero(used & (signs > 0))) - count, count)
        # While a first σ is still far too large, it would hide an outlier.
        vague = (
            learner.shrinking and not tolerances.slots and fleet.bits.max() <= 1.5 * c.YOUNG_BITS
        )
        self._chase_slots = c.CHASE_SLOTS if _is_chasing(fleet) else max(self._chase_slots - 1, 0)
        cause = find_cause(
            found=abs(self._alike_bits) < c.ALIKE_BITS and not self._chase_slots,
            learned=not vague and (zero is not None or tolerances.slots > 0),
            agreed=health.credible and zero is not None,
        )
        self._settled = cause is None
        if self._settled:
            self._anchor = level.mean + reference.level
        if self._alike_slots >= c.LOST_SLOTS and abs(self._alike_bits) >= c.LOST_BITS:
            self._phase = None
        elif self._settled or not saturated:
            learned.level = level.mean
        variance = zero.variance if zero else float(self._variances[used].mean())
        std = (level.variance + variance) ** 0.5
        return Estimate(level.mean + reference.level, count, std, saturated, self._settled, cause)

    def _note_alike(self, total: int, count: int) -> bool:
        """Count the latest bits that were all alike, given the sum of this slot's signs."""
        alike = total if abs(total) == count else 0
        if alike * self._alike_bits <= 0:
            self._alike_slots = self._alike_bits = 0
        self._alike_slots += 1
        self._alike_bits += alike
        return bool(alike)


def _is_chasing(fleet: Fleet) -> bool:
    """Whether nodes with a real say in the estimate have jumped, and it is not known how far."""
    chased = (np.abs(fleet.run) > c.JUMP_RUN) & fleet.healthy & fleet.present
    return bool(fleet.weight @ chased > c.CHASED_SHARE * fleet.weight.sum())
