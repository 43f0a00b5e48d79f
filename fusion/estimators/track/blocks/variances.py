"""The model's three local variances: of the common innovations, the own ones and the white noise.

In new slots each starts as a share of the thresholds' squared steps. Those adapt to the signal, and
so show at once when it grows a thousandfold, which learning alone would take many rounds to follow.
"""

from typing import NamedTuple, Self

import numpy as np

from fusion.estimators.track.blocks.banded import local_mean, running_mean
from fusion.estimators.track.blocks.demodulation import Window
from fusion.estimators.track.fleet import clipped
from fusion.maths.arrays import Floats, Indices

# The activity is a mean over this many slots on each side: the few in which a step doubles.
ACTIVITY_SLOTS = 4.0
# The typical step is a geometric mean over this many, which a short burst hardly moves.
TYPICAL_SLOTS = 20.0
# It is taken over about this many nodes, since logarithms are slow.
TYPICAL_NODES = 16
# A run of equal bits is usual while it leads no further than this many recent steps.
USUAL_RUN = 6.0
# Those steps are the ones of about this many slots before it.
USUAL_SLOTS = 32.0
# Within a window, variances differ by at most this factor, or the solves would lose their digits.
DYNAMIC_RANGE = 1e8
# This share of a run's squared overload goes into the innovations: it takes about ten bits.
OVERLOAD_SHARE = 0.1
# Squared steps wander by this factor in steady noise, so the white noise ignores such a change.
STEADY_RATIO = 4.0
# The white noise stays above this share of the typical squared step, so that it can grow again.
LEAST_WHITE = 1e-3
# It stays below this multiple, since thresholds in pure noise settle at a larger step than that.
MOST_WHITE = 30.0
# Its gradient is a mean over this many slots on each side. One bit says little of it.
WHITE_SLOTS = 64.0
# Its step, over that gradient: about 1 / (2·Fisher's information in a bit for the log spread).
WHITE_RATE = 3.0
# Own parts can mimic white noise, and follow a node that strays far better. So the white noise is
# penalized by this much for each degree of freedom that they take up.
WHITE_PENALTY = 0.25
_TINY = 1e-150  # keeps the logarithm finite where nothing moves at all


class Scales(NamedTuple):
    """What the thresholds' steps show, for each slot."""

    activity: Floats
    """Their local mean square."""
    typical: Floats
    """The square of their geometric mean, over a longer time."""
    usual_run: Floats
    """How far a run of equal bits leads without being a slope overload."""

    @classmethod
    def of(cls, window: Window, nodes: Indices) -> Self:
        heard = window.signs != 0
        squares = filled_means(np.vecdot(window.steps * heard, window.steps), nodes)
        activity = local_mean(squares, ACTIVITY_SLOTS)
        least = activity.max() / DYNAMIC_RANGE
        some = np.flatnonzero(heard.any(axis=0))
        some = some[:: len(some) // TYPICAL_NODES + 1]
        sums = np.vecdot(np.log(window.steps[:, some]), heard[:, some])
        logs = filled_means(sums, np.count_nonzero(heard[:, some], axis=1))
        typical = np.exp(2 * local_mean(logs, TYPICAL_SLOTS))
        usual = running_mean(squares, USUAL_SLOTS, squares[: int(USUAL_SLOTS)].mean())
        return cls(np.maximum(activity, least), np.maximum(typical, least), USUAL_RUN * usual**0.5)


def filled_means(sums: Floats, counts: Indices) -> Floats:
    """Interpolated where the count is 0."""
    rows = np.flatnonzero(counts)
    return np.interp(np.arange(len(sums)), rows, sums[rows] / counts[rows])


class Variances:
    """One entry a slot of the window. `common` also has the slots of the history before it."""

    def __init__(self) -> None:
        self.common = self.own = self.white = self._white_unit = np.empty(0)
        # The first window starts from these shares. Each later one starts where the last ended.
        self._common_share, self._own_share, self._white_share = 0.3, 0.02, 2.0
        self._typical = 0.0

    def extend(self, scales: Scales, sums: Floats, squares: Floats, nodes: Indices) -> None:
        """Add the window's new slots. `sums` and `squares` are those of its slope overload."""
        past, counts = len(self.own), np.maximum(nodes, 1)
        self.common = np.append(self.common, self._common_share * scales.activity[past:])
        self.own = np.append(self.own, self._own_share * scales.activity[past:])
        # The overload that nodes share is the common part's: its products between two nodes.
        shared = np.maximum(sums**2 - np.where(nodes > 1, squares, 0), 0) / counts**2
        self.common[-len(shared) :] += OVERLOAD_SHARE * local_mean(shared, ACTIVITY_SLOTS / 2)
        self.own += OVERLOAD_SHARE * np.maximum(squares / counts - (sums / counts) ** 2, 0)

        change = scales.typical / (self._typical or _geometric_mean(scales.typical))
        self._white_unit = scales.typical / clipped(change, 1 / STEADY_RATIO, STEADY_RATIO)
        self.white = np.append(self.white, self._white_share * self._white_unit[past:])
        self.white = np.minimum(self.white, MOST_WHITE * self._white_unit)

    def learn_white(self, gradients: Floats, freedom: Floats, spreads: Floats) -> None:
        """One step up the bits' penalized likelihood. `freedom` is what an own part takes up."""
        # A wrong bit far out has an unbounded gradient, and the step must not overshoot.
        gradients = clipped(gradients, -1, 3) - WHITE_PENALTY * freedom
        change = clipped(WHITE_RATE * local_mean(gradients, WHITE_SLOTS), -0.4, 0.6)
        white = np.maximum(self.white + change * spreads**2, self.white / 3)
        shares = clipped(white / self._white_unit, LEAST_WHITE, MOST_WHITE)
        self.white = np.exp(local_mean(np.log(shares), WHITE_SLOTS / 4)) * self._white_unit

    def learn_shares(self, scales: Scales) -> None:
        self._common_share = _geometric_mean(self.common[-len(self.own) :] / scales.activity)
        self._own_share = _geometric_mean(self.own / scales.activity)
        recent = slice(-2 * int(WHITE_SLOTS), None)
        self._typical = _geometric_mean(scales.typical[recent])
        self._white_share = _geometric_mean(self.white[recent]) / self._typical

    def keep(self, rows: slice, common_rows: slice) -> None:
        self.common = self.common[common_rows]
        self.own, self.white = self.own[rows], self.white[rows]


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(np.maximum(values, _TINY)).mean()))
