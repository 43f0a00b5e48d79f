"""How far a healthy node may stray: from the fleet's median offset, and from its own baseline.

Both tolerances come from medians over the nodes, which a minority cannot move, and from what has
been usual while the estimate was settled. Their parts add as variances do.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fusion.estimators.protocol import Fault
from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet, medians
from fusion.maths.arrays import Floats, Indices, Mask

_MAD = 1.48  # turns a median absolute deviation into a standard deviation


class Deviations(NamedTuple):
    centre: float
    """The median offset."""
    variance: float
    """The median node's s²."""
    tolerance: float
    """For `distance`."""
    distance: Floats
    """Of each offset from the centre."""
    change: Floats
    """Of each offset from its baseline."""
    frozen: Floats | float
    """(change / tolerance)² for each node that has come to rest, and else 0."""
    excess: Floats
    """The largest (deviation / tolerance)² of each node, by any of the three tests."""
    excused: Mask
    """Those that pass only because a coarse reading may be a whole step off."""
    split: float
    """Half the gap between two equal camps of nodes, which bits cannot choose between; or 0."""


@dataclass(slots=True)
class Tolerances:
    """What has been usual over the settled slots."""

    slots: float = 0.0
    spread: float = 0.0
    """The standard deviation of the offsets about their median."""
    wander: float = 0.0
    """That of the offsets about their baselines."""
    middle: float = 0.0
    swing: float = 0.0
    """The signal has lately stayed within `middle` ± `swing`."""
    rested: float = -np.inf
    """When most readings were last at rest, as the median node's count of bits."""

    @property
    def established(self) -> bool:
        """Until then, baselines follow their offsets, and nodes count without a fade."""
        return self.slots > c.RISE_SLOTS

    def measure(
        self,
        fleet: Fleet,
        voters: Indices,
        members: Indices,
        level: float,
        resting: float,
        slots: int,
    ) -> Deviations:
        """Medians are over the `voters`. What is usual is learned from the `members`."""
        noises = np.exp(2 * fleet.log_noise)
        columns = fleet.offset, noises, fleet.variance, fleet.jump, fleet.rest, fleet.bits
        centre, noise, offset_variance, jump, rest, bits = medians(voters, *columns)
        distance, change = fleet.offset - centre, fleet.offset - fleet.baseline
        if len(members):  # a change that all offsets share is the signal's
            shift = medians(members, change)[0]
            fleet.baseline += shift
            change -= shift
        change = np.where(fleet.member & self.established, change, 0)
        sizes, signal = (np.abs(distance), np.abs(change)), level + centre
        spread, wander = (_MAD * each for each in medians(voters, *sizes))

        # Any node may be off by its noise, or by an error of gain over the signal's swing.
        by_noise, by_gain = c.SIGMAS**2 * (noise + offset_variance / 4), self.swing**2
        by_step, by_unseen_step = self._coarse_steps(signal, rest, bits, jump)
        usual = max(self.spread, jump * resting)
        by_spread = (_student(len(voters)) * max(spread, usual)) ** 2
        tolerance = (by_noise + by_gain + by_step + by_spread) ** 0.5
        # A fault's first slots disturb all offsets, so the present wander counts only half.
        by_wander = (c.SIGMAS * max(wander / 2, self.wander)) ** 2
        allowed_change = by_noise + by_unseen_step + 4 * usual**2 + by_wander  # squared

        remote = np.where(fleet.trusted, 0, (distance / tolerance) ** 2)
        # The smaller of the two sizes, since a change towards the other nodes is no fault.
        changed = np.minimum(*sizes) ** 2 / (allowed_change + by_gain)
        frozen = _frozen(fleet, change, allowed_change)
        excess = np.maximum(np.maximum(remote, changed), frozen)
        excused = np.zeros(len(excess), np.bool_)
        if by_step:
            excused = remote * tolerance**2 > tolerance**2 - by_step
            excused |= np.minimum(*sizes) ** 2 > allowed_change + by_gain - by_unseen_step
            excused &= excess <= 1

        if slots and 2 * len(sound := members[excess[members] <= 1]) > len(voters):
            # Part of the scatter is only the offsets' own uncertainty, which is taken out.
            true_spread, true_wander = (
                max((_MAD * each) ** 2 - 2 * offset_variance, 0) ** 0.5
                for each in medians(sound, *sizes)
            )
            self._remember(signal, true_spread, true_wander, slots)
        explained = by_noise + by_gain + by_unseen_step
        split = 0.0 if len(voters) % 2 else _split(fleet.offset[voters], explained)
        variance = noise + offset_variance
        return Deviations(
            centre, variance, tolerance, distance, change, frozen, excess, excused, split
        )

    def _coarse_steps(
        self, signal: float, rest: float, bits: float, jump: float
    ) -> tuple[float, float]:
        """Coarse sensors may agree exactly now, and be a whole step apart a moment later.

        Gives the square of the largest such step, while most readings rest; and the same again,
        but fading once real jumps have been seen. The arguments are the median node's.
        """
        if rest > 1.5 * c.RESTING_BITS:
            self.rested = bits
        if bits >= self.rested + c.MEMORY / 2:
            return 0.0, 0.0
        square = (c.COARSEST_STEP * signal) ** 2
        unseen = min(c.MEMORY / (self.slots + 1), 1) ** 2 if jump else 1
        return square, square * unseen

    def _remember(self, signal: float, spread: float, wander: float, slots: int) -> None:
        if not self.slots:
            self.middle = signal
        self.slots += slots
        rise, fall = (min(slots / min(self.slots, n), 1) for n in (c.RISE_SLOTS, c.FALL_SLOTS))
        self.spread += (spread - self.spread) * (rise if spread > self.spread else fall)
        self.wander += (wander - self.wander) * (rise if wander > self.wander else fall)
        # The range widens at once to hold the signal, and shrinks slowly towards it.
        beyond = max(abs(signal - self.middle) - self.swing, 0) / 2
        self.middle += beyond if signal > self.middle else -beyond
        self.middle += (signal - self.middle) * fall / 2
        self.swing = (self.swing + beyond) * (1 - fall / 2)


@cache
def _student(nodes: int) -> float:
    """The tolerance in spreads. A median deviation has about half as many degrees of freedom."""
    return max(c.SIGMAS, float(stdtrit(max((nodes - 1) // 2, 1), 1 - c.FALSE_ALARM / 2)))


def _frozen(fleet: Fleet, change: Floats, allowed: float) -> Floats | float:
    """The excess of a node that used to move, and now rests while the others move on."""
    if not (at_rest := fleet.rest > c.STUCK_BITS).any():
        return 0.0
    excess = change**2 / (allowed + np.where(fleet.coarse, 2 * fleet.jump, 0) ** 2)
    excess[fleet.fault == Fault.FROZEN] = 2  # it stays a suspect until its reading changes
    return np.where(at_rest & (fleet.bits > fleet.rest + 2 * c.YOUNG_BITS), excess, 0)


def _split(offsets: Floats, explained: float) -> float:
    """Half the gap in the middle of an even number of offsets, if it is far wider than usual."""
    offsets.sort()
    half = len(offsets) // 2
    lowest, below, above, highest = offsets[[0, half - 1, half, -1]].tolist()
    within = c.SIGMAS * max(below - lowest, highest - above)
    return float(above - below) / 2 if (above - below) ** 2 > explained + within**2 else 0.0
