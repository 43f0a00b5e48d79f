"""Which nodes to believe. A faulty node is still asked and followed, so that it can come back.

Each node has a cumulative sum of log odds (Page's CUSUM). It rises while the node is beyond a
tolerance, or while a coin predicts its bits better than the model does. At the limit the node is
flagged, and at 0 it is taken back.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion.estimators.protocol import Fault
from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet, clipped, medians, sample
from fusion.estimators.track.tolerances import Deviations, Tolerances
from fusion.maths.arrays import Floats, Indices, Mask


class Assessment(NamedTuple):
    centre: float
    """The median offset."""
    excess: Floats
    """As in `Deviations`: a node is a suspect if this is above 1."""
    present: Mask
    """The nodes that have been heard lately, and are not flagged."""
    credible: bool
    """Whether most of the nodes that read anything are members, and the model fits them."""
    variance: float
    """The median node's s²."""
    tolerances: Tolerances
    doubt: float
    """How far the estimate would move if other nodes than the believed ones were right."""


@dataclass(slots=True)
class FaultDetector:
    tolerances: Tolerances = field(default_factory=Tolerances)
    misfit: float = c.CUSUM_LIMIT / 2 + 2
    """The CUSUM of the fleet as a whole. It starts high, so a new model must prove that it fits."""
    log_variance: float = math.inf
    """Follows the median node's log s² down at once, and up slowly."""

    def assess(
        self,
        fleet: Fleet,
        level: float,
        bits: Floats | Mask,
        log_odds: Floats,
        slots: int,
        resting: float,
    ) -> Assessment | None:
        """Flag and clear nodes. Gives None if no node reads anything that the model fits.

        Each node has sent `bits` new bits, with these mean `log_odds` for a coin against the
        model. `slots` of them count towards the tolerances: none, while it is not settled.
        """
        present, stuck, healthy = fleet.present, fleet.stuck, fleet.healthy
        if not self.tolerances.established:
            fleet.founder |= present
        working = present & ~stuck & (fleet.fault != Fault.ERRATIC)
        # Flagged nodes vote only if they outnumber all members, or an outage would clear them.
        outvoted = np.count_nonzero(working & ~healthy) <= np.count_nonzero(fleet.member & healthy)
        voters = sample(working & healthy if outvoted and self.tolerances.established else working)
        if not len(voters) or self.misfit > c.RESET_LIMIT:
            return None
        members = voters[(fleet.member & healthy)[voters]]
        found = self.tolerances.measure(fleet, voters, members, level, resting, slots)
        excess, workers = found.excess, np.count_nonzero(working)
        all_work = workers == np.count_nonzero(present)
        if len(voters) < c.QUORUM and all_work:
            excess[voters] = 0  # two nodes that disagree cannot show which is wrong
        excess[stuck] = c.CUSUM_LIMIT

        # S ← min(max(S + log odds, 0), limit)
        capped = np.minimum(log_odds, c.MAX_SCORE)
        self.misfit = max(self.misfit + float(bits[voters] @ capped[voters]) / len(voters), 0)
        # A surprise that most nodes share is the model's fault, and so is a coarse reading that
        # flickers between two steps.
        own = (capped - max(medians(voters, log_odds)[0], 0)) * (1 - resting)
        evidence = _evidence(fleet, found, own)
        # During a surge any offset is within tolerance, so no flag is lifted.
        if self._surges(found.variance, max(slots, 1)):
            evidence = np.where(healthy, evidence, np.maximum(evidence, 0))
        fleet.suspicion = clipped(fleet.suspicion + bits * evidence, 0.0, c.CUSUM_LIMIT)
        self._move_baselines(fleet, found, healthy, slots)

        doubt = found.split if all_work else 0.0
        if found.excused.any():
            doubt = float(np.hypot(doubt, found.distance @ (found.excused & working) / workers))
        if not (fleet.member & healthy & (excess <= 1) & (fleet.suspicion < c.CUSUM_LIMIT)).all():
            _flag(fleet, found)
            _take_in(fleet, found, bits)
            _bound(fleet, found, stuck)
            # A node whose very baseline is out of bounds has never agreed, and need not fade out.
            remote = np.abs(fleet.baseline - found.centre) > found.tolerance
            outlier = remote & (excess > 1) & ~fleet.trusted
            fleet.weight[outlier], present[outlier] = 0, False
            # One just beyond the tolerance may yet be healthy. At twice that it surely is not.
            odd = working & (excess > 1) & (outlier | ~fleet.member)
            pull = found.distance[odd] @ np.maximum(2 - np.sqrt(excess[odd]), 0) / workers
            doubt = float(np.hypot(doubt, pull))

        most = 2 * np.count_nonzero(working & healthy & fleet.member) > workers
        credible = bool(most) and self.misfit < c.CUSUM_LIMIT / 2
        present &= fleet.healthy
        return Assessment(
            found.centre, excess, present, credible, found.variance, self.tolerances, doubt
        )

    def _surges(self, variance: float, slots: int) -> bool:
        """Whether the median s² is far above the usual, as while a step is being chased."""
        excess = math.log(variance) - self.log_variance
        self.log_variance = math.log(variance) - max(excess, 0) * max(1 - slots / c.MEMORY, 0)
        return excess > 2 * math.log(c.SIGMAS)

    def _move_baselines(self, fleet: Fleet, found: Deviations, healthy: Mask, slots: int) -> None:
        """A running mean of each offset, with clipped steps so that a fault cannot drag it."""
        usual = 2 * (found.variance + self.tolerances.wander**2) ** 0.5
        rate = max(slots, 1) / max(min(self.tolerances.slots, c.MEMORY), slots, 1)
        fleet.baseline += np.where(healthy, rate * clipped(found.change, -usual, usual), 0)
        if not self.tolerances.established:
            fleet.baseline = np.where(healthy & (found.excess <= 1), fleet.offset, fleet.baseline)


def _evidence(fleet: Fleet, found: Deviations, of_bits: Floats) -> Floats:
    """The log odds of a fault for each bit: from the bits themselves, and from the offset."""
    suspect = found.excess > 1
    of_offset = np.minimum(c.CUSUM_SLOPE * (found.excess - 1), c.MAX_SCORE)
    # Within its tolerance that is negative, which clears a node that was flagged for its offset.
    for_offset = (fleet.fault == Fault.HIGH) | (fleet.fault == Fault.LOW)
    evidence = of_bits + np.where(for_offset, of_offset, 0)
    evidence = np.where(suspect, np.maximum(of_offset, evidence), evidence)
    if isinstance(found.frozen, np.ndarray):  # a resting node's bits are easy, and prove nothing
        evidence[(found.frozen > 0) & fleet.healthy & ~suspect] = 0
    return np.asarray(evidence)


def _flag(fleet: Fleet, found: Deviations) -> None:
    """Give a reason to each node that has just reached the limit."""
    if not (new := (fleet.suspicion == c.CUSUM_LIMIT) & fleet.healthy).any():
        return
    running = np.abs(fleet.run) > c.LONG_RUN  # its offset has not caught up, but its bits point
    side = np.where(running, fleet.run, found.distance)
    faults: Indices = np.where(side > 0, Fault.HIGH, Fault.LOW)
    faults[~(found.excess > 1) & ~running] = Fault.ERRATIC
    faults[(found.frozen > 1) & ~running] = Fault.FROZEN
    fleet.fault[new], fleet.varies[new] = faults[new], False


def _take_in(fleet: Fleet, found: Deviations, new_bits: Floats | Mask) -> None:
    """Newcomers that agree and nodes that have recovered, once their offsets are well known."""
    crossed = np.abs(fleet.run) < np.maximum(c.ADMISSION_RUN, new_bits / 4)
    known = crossed & (fleet.bits > c.ADMISSION_BITS) & (fleet.variance < c.SIGMAS * found.variance)
    newcomer = ~fleet.member & fleet.healthy
    agrees = ~(found.excess > 1) & (fleet.suspicion < c.CUSUM_LIMIT / 2)
    recovered = (fleet.fault > 0) & (fleet.suspicion == 0)
    taken = known & ((newcomer & agrees) | recovered)
    fleet.fault[taken], fleet.member[taken] = 0, True
    fleet.baseline[taken] = fleet.offset[taken]


def _bound(fleet: Fleet, found: Deviations, stuck: Mask) -> None:
    """Cap P and σ, so that wild bits move a node's thresholds only so fast, and only so far."""
    fleet.variance = np.minimum(fleet.variance, 4 * (found.distance**2 + found.tolerance**2))
    fleet.log_noise = np.minimum(fleet.log_noise, np.log(found.tolerance))
    if stuck.any():  # wait for it where it used to read
        fleet.offset[stuck], fleet.variance[stuck] = fleet.baseline[stuck], found.variance
        fleet.log_noise[stuck] = fleet.log_drift[stuck] = np.log(found.variance) / 2
        fleet.jump[stuck] = fleet.movement[stuck] = 0
