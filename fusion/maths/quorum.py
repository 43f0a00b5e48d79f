"""Remembers which nodes were outvoted, so that they do not win once the others fall silent.

An outvoted node gets its vote back by agreeing with a majority that holds a node with a vote.
There is one other way, for a new fleet: see `observe_successors`.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from fusion.maths.arrays import Floats, Mask, Signs, indices_in
from fusion.maths.brackets import Brackets

_SUCCESSORS = 3  # the fewest nodes among which a broken one can be outvoted
_REMEMBERED = 1000  # outvoted ids that have left the roster; ids may come and go without end


class Quorum:
    def __init__(self) -> None:
        self._ids: Sequence[str] = ()
        self._outvoted = np.zeros(0, bool)
        self._founders = np.zeros(0, bool)  # the nodes that were there at the first agreement
        self._departed: dict[str, bool] = {}  # outvoted ids, and whether each is a founder
        self._brackets: Brackets | None = None
        self._founded = False
        self.idle = False
        """The nodes have agreed before and none is outvoted: agreeing again changes nothing."""

    def enrol(self, ids: Sequence[str]) -> None:
        names = compress(self._ids, self._outvoted.tolist())
        outvoted = self._departed | dict(zip(names, self._founders[self._outvoted], strict=True))
        indices = indices_in(self._ids, ids)
        self._founders = np.append(self._founders, False)[indices]
        self._outvoted = np.zeros(len(ids), bool)
        for name, index in zip(list(outvoted), indices_in(ids, list(outvoted)), strict=True):
            if index >= 0:
                self._outvoted[index], self._founders[index] = True, outvoted.pop(name)
        self._departed = dict(list(outvoted.items())[-_REMEMBERED:])
        if self._brackets:
            self._brackets.reorder(indices)
        self._ids = tuple(ids)
        self.idle = self._founded and not self._outvoted.any()

    @property
    def has_successors(self) -> bool:
        """Whether a new fleet is being watched for signs of life."""
        return self._brackets is not None

    def is_met(self, present: Mask) -> bool:
        """Whether most of these nodes have a vote."""
        if self.idle:
            return True
        return bool(2 * np.count_nonzero(present & self._outvoted) < np.count_nonzero(present))

    def vote(self, present: Mask, agreeing: Mask, dissenting: Mask) -> None:
        """Take which nodes read what the median node does, and which plainly do not."""
        if 2 * np.count_nonzero(agreeing) <= np.count_nonzero(present):
            return
        if not np.count_nonzero(agreeing & ~self._outvoted):
            return
        if not self._founded:
            self._founders, self._founded = present.copy(), True
        self._outvoted = (self._outvoted & ~agreeing) | dissenting
        self._brackets = None
        self.idle = not np.count_nonzero(self._outvoted)

    def observe_successors(self, present: Mask, thresholds: Floats, signs: Signs) -> None:
        """Take a slot without a quorum.

        Nodes that joined later take over once the founders have gone, as when real sensors replace
        simulated ones. Their readings must be seen to move, which an error code never does.
        """
        successors = np.flatnonzero(present & ~self._founders)
        if len(successors) < _SUCCESSORS or (present & self._founders & ~self._outvoted).any():
            self._brackets = None
            return
        self._brackets = self._brackets or Brackets(len(present))
        moved = self._brackets.observe(thresholds[None], signs[None], successors)[0] < 0
        if np.count_nonzero(moved) >= _SUCCESSORS:
            self._outvoted[successors[moved]] = False
            if self.is_met(present):
                self._founders, self._brackets = present.copy(), None
