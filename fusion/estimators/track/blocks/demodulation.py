"""What a node's own thresholds say, before any model. Rows are slots, and columns are nodes."""

from typing import NamedTuple

import numpy as np

from fusion.estimators.track.blocks.compiled import compiled
from fusion.maths.arrays import Floats, Signs

# Thresholds are 32-bit floats, so no step shows a reading more finely than this share of it.
_ROUNDING = 1e-7
# The nodes' least step, for readings of zero.
_LEAST_STEP = 1e-12
# A run that has not ended is taken to go on for this many of its last steps: two more bits.
_UNSEEN_STEPS = 3.0
# A reading is taken to lie this share of the way from its threshold to the end of its run. It may
# have jumped there at once, or be only just ahead.
AHEAD = 0.15


class Window(NamedTuple):
    """Some slots' bits. Where a sign is 0, the other entries mean nothing."""

    thresholds: Floats
    signs: Signs
    readings: Floats
    """As the node's own thresholds show them."""
    steps: Floats
    """The size of the move that followed each bit."""
    ends: Floats
    """Where the run of equal bits that each bit belongs to ends."""


def demodulate(thresholds: Floats, signs: Signs, usual_steps: Floats) -> Window:
    """`usual_steps` stand in until a node's first step has been seen."""
    steps = _steps(thresholds, signs, usual_steps)
    readings, ends = _runs(thresholds, signs, steps, AHEAD)
    return Window(thresholds, signs, readings, steps, ends)


@compiled
def _steps(thresholds: Floats, signs: Signs, usual_steps: Floats) -> Floats:
    slots, nodes = signs.shape
    steps, last = np.empty((slots, nodes)), usual_steps.copy()
    for k in range(slots):
        after = min(k + 1, slots - 1)
        for i in range(nodes):
            move = abs(thresholds[after, i] - thresholds[k, i])
            move += _ROUNDING * abs(thresholds[k, i]) + _LEAST_STEP
            # The step before a gap is not seen, and is taken to be like the last one.
            seen = (after > k) & (signs[k, i] != 0) & (signs[after, i] != 0)
            steps[k, i] = last[i] = move if seen else last[i]
    return steps


@compiled
def _runs(thresholds: Floats, signs: Signs, steps: Floats, ahead: float) -> tuple[Floats, Floats]:
    slots, nodes = signs.shape
    readings, ends = np.empty((slots, nodes)), np.empty((slots, nodes))
    next_signs, run_ends, unseen = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    for k in range(slots - 1, -1, -1):
        # Several short loops, since only those are vectorized.
        sign, step, midway, end = signs[k], steps[k], readings[k], ends[k]
        for i in range(nodes):
            midway[i] = thresholds[k, i] + sign[i] * step[i] / 2
        for i in range(nodes):
            following, before = next_signs[i], unseen[i]
            beyond = _UNSEEN_STEPS * sign[i] * step[i] if following == 0 else 0.0
            unseen[i] = before if (sign[i] == 0) | (sign[i] == following) else beyond
        for i in range(nodes):
            following, here, later = next_signs[i], midway[i], run_ends[i]
            run_ends[i] = later if (sign[i] == 0) | (sign[i] == following) else here
            next_signs[i] = following if sign[i] == 0 else sign[i]
        for i in range(nodes):
            midway[i] += ahead * (run_ends[i] - midway[i])
            end[i] = run_ends[i] + unseen[i]
    return readings, ends


@compiled
def overload(window: Window, common: Floats, own: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """How far the runs of equal bits lead beyond the readings common + own, less what is `usual`.

    This is slope overload: the thresholds are chasing readings that may be there already. Gives
    each slot's sum over the nodes, with the runs' signs, and the sum of squares.
    """
    slots, nodes = window.signs.shape
    sums, squares = np.empty(slots), np.empty(slots)
    for k in range(slots):
        total = square = 0.0
        for i in range(nodes):
            sign = float(window.signs[k, i])
            beyond = max(sign * (window.ends[k, i] - common[k] - own[k, i]) - usual[k], 0.0)
            total += sign * beyond
            square += beyond**2
        sums[k], squares[k] = total, square
    return sums, squares
