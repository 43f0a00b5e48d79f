"""The block rule on whole arrays. Rows are slots, and columns are nodes or blocks.

`broker.blocks` defines the rule. A sign is 1, -1, or 0 for a skipped reading. Adding 32-bit floats
rounds exactly as the rule does.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from broker.blocks import COLD, GROWTH, TOP, RuleState, step_size

_GROWTH = np.array([0, *GROWTH], np.int32)  # by a run's length; 0 is a skip
_LONGEST = len(GROWTH)
_SIZES = np.array([step_size(step) for step in range(TOP + 1)], "f4")
_SHAPE = (TOP + 1, 2 * _LONGEST + 1, 3)  # of the tables below: steps, runs and signs


def _row(step: NDArray[np.intp], run: NDArray[np.intp]) -> NDArray[np.intp]:
    """Where a step and a run stand in the tables below. Add the sign to find what follows it."""
    return np.asarray((step * _SHAPE[1] + run + _LONGEST) * 3 + 1)


def _tabulate() -> tuple[NDArray[np.intp], NDArray[np.float32], NDArray[np.float32]]:
    """The next row, and the factor and the term that give the next threshold."""
    step, run, sign = np.indices(_SHAPE).reshape(3, -1) - [[0], [_LONGEST], [1]]
    repeats = run * sign > 0
    length = np.where(repeats, np.minimum(abs(run) + 1, _LONGEST), 1)
    grown = np.clip(step + _GROWTH[length], 0, TOP)
    moves = (sign != 0) & (step < TOP)
    restarts = (sign != 0) & (step == TOP) & ~repeats
    following = np.where(moves, _row(grown, sign * length), _row(step, run))
    following[restarts] = _row(*np.array(COLD[1:]))
    term = np.where(moves, sign * _SIZES[grown], 0)
    return following, (~restarts).astype(np.float32), term.astype(np.float32)


_NEXT, _FACTOR, _TERM = _tabulate()


class Steering:
    """Nodes that steer their own thresholds: a number of cold ones, or one for each state."""

    def __init__(self, nodes: int | Sequence[RuleState]) -> None:
        self._threshold, step, run = _columns([COLD] * nodes if isinstance(nodes, int) else nodes)
        self._rows = _row(step, run)

    def states(self) -> list[RuleState]:
        """Each node's state now, which is the start of its next block."""
        step, run, _ = np.unravel_index(self._rows, _SHAPE)
        columns = self._threshold.tolist(), step.tolist(), (run - _LONGEST).tolist()
        return list(map(RuleState, *columns))

    def steer(self, readings: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
        """The threshold that each reading met, and its sign. NaN is a skip."""
        thresholds = np.empty(readings.shape)
        taken = (~np.isnan(readings)).astype(np.intp)
        for reading, threshold, high, low in zip(readings, thresholds, taken, -taken, strict=True):
            threshold[:] = self._threshold
            self._advance(np.where(reading >= threshold, high, low))
        return thresholds, np.where(readings >= thresholds, taken, -taken).astype(np.int8)

    def follow(self, signs: NDArray[np.int8]) -> NDArray[np.float64]:
        """The threshold that each sign answered, slot by slot. `recover` is far quicker."""
        thresholds = np.empty(signs.shape)
        for sign, threshold in zip(signs, thresholds, strict=True):
            threshold[:] = self._threshold
            self._advance(sign)
        return thresholds

    def _advance(self, signs: NDArray[np.integer]) -> None:
        rows = self._rows + signs
        self._threshold = self._threshold * _FACTOR[rows] + _TERM[rows]
        self._rows = _NEXT[rows]


def recover(starts: Sequence[RuleState], signs: NDArray[np.int8]) -> NDArray[np.float64]:
    """The threshold that each sign answered, for many blocks at once. Pad short ones with 0."""
    threshold, step, run = _columns(starts)
    by_block = np.ascontiguousarray(signs.T)
    lengths = _run_lengths(run, by_block)
    growth = _GROWTH.take(lengths)
    # `step` never falls below 0. Such a sum is the unbounded one less its lowest point so far.
    free = np.cumsum(np.column_stack([step.astype(np.int32), growth]), axis=1, dtype=np.int32)
    steps = free - np.minimum(np.minimum.accumulate(free, axis=1), 0)
    moves = _SIZES.take(steps[:, 1:], mode="clip") * by_block
    # At the top step the rule stops adding, until an unequal bit makes it start again.
    stuck = np.flatnonzero(steps.max(axis=1) >= TOP)
    at_top = np.logical_or.accumulate(steps[stuck, :-1] >= TOP, axis=1)
    moves[stuck] = np.where(at_top, 0, moves[stuck])
    sums = np.cumsum(np.column_stack([threshold, moves]), axis=1, dtype=np.float32)
    thresholds = sums[:, :-1].T.astype(np.float64)
    if again := stuck[(at_top & (lengths[stuck] == 1)).any(axis=1)].tolist():
        thresholds[:, again] = Steering([starts[i] for i in again]).follow(signs[:, again])
    return thresholds


def _run_lengths(run: NDArray[np.intp], signs: NDArray[np.int8]) -> NDArray[np.int32]:
    """For each bit of each row, the equal bits in a row that end with it; 0 for a skip."""
    taken, high = signs != 0, signs > 0
    number = np.cumsum(taken, axis=1, dtype=np.int32)
    # To find the bit before each, across skips: the running maximum of 2 × number + bit is the
    # latest bit's, and its lowest digit is that bit.
    tagged = np.column_stack([run > 0, np.where(taken, 2 * number + high, 0)])
    previous = np.maximum.accumulate(tagged, axis=1)[:, :-1] & 1
    before = -abs(run).astype(np.int32)[:, None]
    ended = np.maximum.accumulate(np.where(taken & (high != previous), number - 1, before), axis=1)
    lengths: NDArray[np.int32] = np.where(taken, np.minimum(number - ended, _LONGEST), 0)
    return lengths


def _columns(
    states: Sequence[RuleState],
) -> tuple[NDArray[np.float32], NDArray[np.intp], NDArray[np.intp]]:
    threshold, step, run = np.array(states, float).reshape(-1, 3).T
    return threshold.astype(np.float32), step.astype(np.intp), run.astype(np.intp)
