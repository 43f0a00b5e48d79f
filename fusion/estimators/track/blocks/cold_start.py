"""Which bits come from a threshold that is still on its way from a cold start. Rows are slots.

A node that has lost its power starts again from the threshold 0, however far that is from its
reading. Until its steps are as fine as they used to be, its bits would only mislead.
"""

import numpy as np

from broker.blocks import COLD
from fusion.estimators.track.blocks.demodulation import Window
from fusion.maths.arrays import Floats, Indices, Mask, Signs

# A cold threshold has found a reading of any size within this many bits.
SEARCH_BITS = 200
# No step is more than this many times the one before it.
_FASTEST_GROWTH = 4.0
# Only a stuck sensor takes its threshold this far. That is a fault, and no search.
_STUCK = 1e14
_FIRST_STEP = COLD.after(True).threshold


def find_starts(thresholds: Floats, signs: Signs) -> Mask:
    """The bits that answer a cold node's first threshold, unless the rule itself led there."""
    starts: Mask = (thresholds == 0) & (signs != 0)
    if not starts.any():
        return starts
    rows, nodes = np.divmod(np.flatnonzero(starts), signs.shape[1])  # far quicker than nonzero

    def threshold_at(shift: int) -> Floats:
        near = np.clip(rows + shift, 0, len(signs) - 1)
        heard = (signs[near, nodes] != 0) & (near == rows + shift)
        return np.where(heard, thresholds[near, nodes], np.nan)

    earlier, last, following = threshold_at(-2), threshold_at(-1), threshold_at(1)
    # Comparisons with NaN are false, so a start beside a gap stays a start.
    towards_zero = last * signs[rows - 1, nodes] < 0
    led_there = towards_zero & ~(np.abs(last) > _FASTEST_GROWTH * np.abs(last - earlier))
    goes_on_warm = np.abs(np.abs(following) - _FIRST_STEP) > 0
    starts[rows, nodes] = ~led_there & ~goes_on_warm
    return starts


def count_searches(
    window: Window, nodes: Indices, starts: Mask, before: Floats, fine: Floats
) -> Floats:
    """For the window's last rows, these nodes' bits since they started; SEARCH_BITS once warm.

    `starts` has those rows, and `before` is the count in the row above them. A search ends at the
    first change of bit that is followed by a step within `fine`.
    """
    rows, signs = slice(len(window.signs) - len(starts), None), window.signs[:, nodes]
    turns, signs = (signs * np.roll(signs, 1, axis=0))[rows] < 0, signs[rows]
    found = turns & (window.steps[rows, nodes] <= fine)
    found |= np.abs(window.thresholds[rows, nodes]) > _STUCK
    # A count is the bits so far, less those at the last start. Finding the reading adds the limit.
    totals = np.cumsum(signs != 0, axis=0) + SEARCH_BITS * np.cumsum(found, axis=0)
    totals = totals + np.minimum(before, SEARCH_BITS)
    counts: Floats = totals - np.maximum.accumulate(np.where(starts, totals, 0), axis=0)
    return np.minimum(counts, SEARCH_BITS)
