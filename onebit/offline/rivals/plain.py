"""Rivals that need no tuning: a node sends every m-th reading, or the mean of the m.

A number takes 16 bits, and is taken to be exact. The centre interpolates between each node's
numbers, and takes the nodes' mean or median.
"""

import numpy as np

from fusion.maths.arrays import Floats
from fusion.maths.scoring import Errors
from onebit.offline.rivals.filters import mean_of_known, median_of_known


def thinned_errors(
    readings: Floats, reference: Floats, skip: int, m: int, *, averaged: bool
) -> Errors:
    """By the mean of the nodes or by their median, whichever serves the rival better."""
    rebuilt = np.array([_thinned(column, m, averaged) for column in readings.T])
    joined = mean_of_known(rebuilt, axis=0), median_of_known(rebuilt)
    found = (Errors.of((each - reference)[skip:], reference[skip:]) for each in joined)
    return min(found, key=lambda errors: errors.rmse or 0)


def median_errors(readings: Floats, reference: Floats, skip: int) -> Errors:
    """What the median of all readings gives, with no saving of bytes."""
    return Errors.of(median_of_known(readings[skip:].T) - reference[skip:], reference[skip:])


def _thinned(readings: Floats, m: int, averaged: bool) -> Floats:
    """What the centre makes of one node's numbers, in the slots in which the node had a reading."""
    slots, rebuilt = np.flatnonzero(~np.isnan(readings)), readings.copy()
    if len(slots):
        # The first reading of each span of m slots, which after a gap need not be its first slot.
        firsts = np.flatnonzero(np.diff(slots // m, prepend=-1))
        points = np.array([slots, readings[slots]])
        means = np.add.reduceat(points, firsts, axis=1) / np.diff(firsts, append=len(slots))
        times, values = means if averaged else points[:, firsts]
        rebuilt[slots] = np.interp(slots, times, values)
    return rebuilt
