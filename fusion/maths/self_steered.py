"""Where the readings lie, as far as the thresholds of nodes that steer themselves show it.

Such a threshold steps towards the reading, so the reading is about one step away from it. That
fails during a long run of equal bits, and after a cold start until the steps have shrunk.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from broker.blocks import COLD, step_size
from fusion.maths.arrays import Floats, Indices, Mask, Signs
from fusion.maths.brackets import Brackets

_RUN = 8  # equal bits in a row, after which the rule itself takes the reading for lost
_ABSENT = 16  # slots without a bit, after which a node's last threshold says too little
_FIRST_MOVE = COLD.after(True).threshold  # how far from 0 a cold node's second threshold lies
_FLOAT_STEP = 2.0**-22  # twice the gap between 32-bit floats, as a share of their size
_LEAST_STEP = 2 * step_size(0)  # the same about 0, where the rule's own least step is the limit


class Positions(NamedTuple):
    """Slots by nodes."""

    present: Mask
    """The node has sent a bit lately."""
    levels: Floats
    """The threshold of its latest bit."""
    steps: Floats
    """How far that lay from the threshold before."""
    crossing: Mask
    """The node is present, and its reading lies about a step from its threshold."""
    cold: Floats
    """How coarsely its bits since a cold start bracket its reading; 0 once they show it move."""


class SelfSteered:
    def __init__(self) -> None:
        self._levels, self._steps = np.zeros(0), np.zeros(0)
        self._silences = np.zeros(0, np.int32)  # slots since each node's last bit
        self._ages = np.zeros((2, 0), np.int32)  # its bits since its last 1, and its last 0
        self._brackets = Brackets()  # since its last cold start

    def reorder(self, indices: Indices) -> None:
        """For a new roster, in which -1 is a newcomer."""
        self._levels = np.append(self._levels, np.nan)[indices]
        self._steps = np.append(self._steps, np.nan)[indices]
        self._silences = np.append(self._silences, np.int32(_ABSENT))[indices]
        self._ages = np.pad(self._ages, [(0, 0), (0, 1)], constant_values=_RUN)[:, indices]
        self._brackets.reorder(indices)

    def observe(self, thresholds: Floats, signs: Signs) -> Positions:
        heard = signs != 0
        if heard.all():
            present, levels = heard, thresholds
            before = np.concatenate([self._levels[None], levels[:-1]])
            steps = np.abs(levels - before)
            self._silences[:] = 0
        else:
            rows = np.arange(1, len(signs) + 1, dtype=np.int32)[:, None]
            latest = np.maximum.accumulate(np.where(heard, rows, -self._silences))
            present = rows - latest < _ABSENT
            self._silences = np.minimum(rows[-1] - latest[-1], _ABSENT)
            held = np.maximum(latest, 0), np.arange(signs.shape[1])
            levels = np.concatenate([self._levels[None], thresholds])[held]
            before = np.concatenate([self._levels[None], levels[:-1]])
            steps = np.concatenate([self._steps[None], np.abs(levels - before)])[held]
        self._levels, self._steps = levels[-1].copy(), steps[-1]
        restarted = heard & (before == COLD.threshold) & (steps == _FIRST_MOVE)
        crossing = present & self._crossing(signs, heard)
        return Positions(
            present, levels, steps, crossing, self._coldness(levels, steps, signs, restarted)
        )

    def _crossing(self, signs: Signs, heard: Mask) -> Mask:
        """Where a node has lately sent both a 1 and a 0."""
        counts = heard.cumsum(axis=0, dtype=np.int32)
        crossing = np.ones(signs.shape, bool)
        for ages, sign in zip(self._ages, (1, -1), strict=True):
            since = counts - np.maximum.accumulate(np.where(signs == sign, counts, -ages))
            crossing &= since < _RUN
            ages[:] = np.minimum(since[-1], _RUN)
        return crossing

    def _coldness(self, levels: Floats, steps: Floats, signs: Signs, restarted: Mask) -> Floats:
        """`Positions.cold`. All bits of a cold node fit one constant reading.

        That ends when its steps have come down to the reading's own changes, or to the finest that
        the floats allow.
        """
        coldness = np.zeros(signs.shape)
        edges = sorted({0, *np.flatnonzero(restarted.any(axis=1)).tolist(), len(signs)})
        for first, end in pairwise(edges):
            self._brackets.forget(restarted[first])
            if len(cold := np.flatnonzero(self._brackets.widths >= 0)):
                rows = slice(first, end)
                widths = self._brackets.observe(levels[rows], signs[rows], cold)
                finest = np.maximum(_FLOAT_STEP * np.abs(levels[rows, cold]), _LEAST_STEP)
                coldness[rows, cold] = np.where(
                    widths <= finest, 0, np.fmax(widths, steps[rows, cold])
                )
        return coldness
