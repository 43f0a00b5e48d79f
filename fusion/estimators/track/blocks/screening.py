"""Which nodes to believe in a few slots, and with what weights. Rows are slots.

Self-steered thresholds follow each node's reading, so they show its offset directly. On those
offsets, faults and the reference level are found as they are in a steered network.
"""

from typing import NamedTuple

import numpy as np

from fusion.estimators.track import constants as c
from fusion.estimators.track.blocks.demodulation import Window
from fusion.estimators.track.blocks.variances import filled_means
from fusion.estimators.track.fleet import Fleet, sample
from fusion.estimators.track.saved import Learned
from fusion.maths.arrays import Floats, Mask

# An offset is a mean over this many slots, which averages the thresholds' hunting away.
OFFSET_SLOTS = 32
# A reading stands in for this many skipped ones in the median. Longer, and it would be stale.
HELD_SLOTS = 8
# A first start is over when the steps have been steady for this many slots.
STEADY_SLOTS = 48
# Steps that are this factor below their recent peak are still shrinking from a cold start.
SHRINKING_RATIO = 4.0
# The log odds of each bit. Self-steered bits look like a coin's, so all count as a healthy one.
HEALTHY_BIT = -0.2


class Screened(NamedTuple):
    believed: Mask
    weights: Floats
    """Of the believed nodes' readings in the estimate. They sum to 1."""
    shifts: Floats
    """For each slot, what turns that weighted mean into the estimate, as nodes fade in or out."""
    variance: float
    """What the reference level adds to the estimate's."""
    learned: bool
    agreed: bool


def screen(learned: Learned, window: Window, rows: slice) -> Screened:
    """Learn from these rows of the window, which follow the last call's."""
    fleet, tolerances, slots = learned.fleet, learned.detector.tolerances, rows.stop - rows.start

    def weigh(believed: Mask, levels: Floats | None, variance: float, *verdicts: bool) -> Screened:
        weights = np.where(believed, fleet.weight, 0)
        if not weights.any():
            weights = believed.astype(np.float64)
        weights /= weights.sum() or 1
        levels = np.full(slots, learned.reference.level) if levels is None else levels
        return Screened(believed, weights, levels - weights @ fleet.offset, variance, *verdicts)

    bits = fleet.note_many(window.thresholds[rows], window.signs[rows])
    active = fleet.silence < min(slots, OFFSET_SLOTS)
    if not active.any():
        return weigh(fleet.healthy & fleet.member, None, 0.0, bool(tolerances.slots), False)
    members = active & fleet.member & fleet.healthy
    level, change = _measure(learned, window, rows.stop, active, members)
    ready = bool(tolerances.slots) or _converged(window.steps[: rows.stop], fleet, active, level)
    learned.learner.note_rest(fleet, np.where(members, change, 0), slots, ready)

    log_odds, resting = np.full(len(bits), HEALTHY_BIT), learned.learner.resting
    usual_slots = slots if ready and members.any() else 0
    health = learned.detector.assess(fleet, level, bits, log_odds, usual_slots, resting)
    if health is None:
        return weigh(np.zeros_like(active), None, 0.0, ready, False)
    believed = health.present & (health.excess <= 1)
    # The reference level before and after these slots' fade, and a straight line between the two
    before, after = (
        learned.reference.follow(fleet, health, passed, resting, np.zeros(len(bits)))
        for passed in (0, slots)
    )
    if not (before and after and believed.any()):
        return weigh(believed, None, 0.0, False, False)
    learned.level = level
    levels = np.linspace(before.mean, after.mean, slots + 1)[1:]
    return weigh(believed, levels, max(before.variance, after.variance), ready, health.credible)


def _measure(
    learned: Learned, window: Window, end: int, active: Mask, members: Mask
) -> tuple[float, Floats]:
    """Renew the `active` nodes' offsets and noise. Gives the last level, and the offsets' steps.

    The level is the median member's, and each offset is its node's mean distance from that.
    """
    fleet, rows = learned.fleet, slice(max(end - OFFSET_SLOTS, 0), end)
    heard, corrected = window.signs[rows] != 0, window.readings[rows] - fleet.offset
    some = sample(members if members.any() else active)
    medians = row_medians(*_held(corrected[:, some], heard[:, some]))
    known = ~np.isnan(medians)
    levels = filled_means(medians, known.astype(np.intp))
    shares = np.where(active, heard / np.maximum(heard.sum(axis=0), 1), 0)
    change = ((corrected - levels[:, None]) * shares).sum(axis=0)
    fleet.offset += change
    # A threshold's steps show how well it knows its reading, and how noisy that is.
    fleet.variance[active] = (window.steps[rows] ** 2 * shares).sum(axis=0)[active]
    fleet.log_noise[active] = np.log(fleet.variance[active]) / 2
    fleet.log_drift = fleet.log_noise + c.FIRST_DRIFT
    return float(levels[-1]), change


def _held(values: Floats, heard: Mask) -> tuple[Floats, Mask]:
    """Bridge short gaps, or a broken node would be the median whenever a healthy one skips."""
    if heard.all():
        return values, heard
    rows = np.arange(len(heard))[:, None]
    latest = np.maximum.accumulate(np.where(heard, rows, -HELD_SLOTS))
    latest = np.where(latest < 0, heard.argmax(axis=0), latest)
    held = np.take_along_axis(values, latest, axis=0)
    return held, heard.any(axis=0) & (np.abs(rows - latest) < HELD_SLOTS)


def row_medians(values: Floats, counted: Mask) -> Floats:
    """NaN for a row in which nothing counts."""
    ordered = np.sort(np.where(counted, values, np.nan), axis=1)
    rows, counts = np.arange(len(values)), np.count_nonzero(counted, axis=1)
    medians: Floats = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return medians


def _converged(steps: Floats, fleet: Fleet, active: Mask, level: float) -> bool:
    """Whether the first start is over. Until then, no node can be told from an outlier."""
    sizes = np.median(steps[-STEADY_SLOTS:, sample(active)], axis=1)
    first, last = sizes[: c.ALIKE_BITS].max(), sizes[-c.ALIKE_BITS :].max()
    steady = len(sizes) == STEADY_SLOTS and min(first, last) > sizes.max() / SHRINKING_RATIO
    # Steps are also steady between growing and shrinking, but one reading then explains all bits.
    moved = 2 * np.count_nonzero(fleet.varies & active) > np.count_nonzero(active)
    return bool((steady and moved) or last < 10 * c.RESOLUTION * abs(level))
