"""What each node's own bits say of its reading, if that reading is one constant."""

import numpy as np

from fusion.maths.arrays import Floats, Indices, Mask, Signs


class Brackets:
    """Each node's highest threshold that drew a 1, and its lowest that drew a 0.

    A constant reading lies between the two. If they cross, the reading has moved.
    """

    def __init__(self, nodes: int = 0) -> None:
        self._floors, self._ceilings = np.full(nodes, -np.inf), np.full(nodes, np.inf)

    @property
    def widths(self) -> Floats:
        """Negative where the two have crossed."""
        widths: Floats = self._ceilings - self._floors
        return widths

    def reorder(self, indices: Indices) -> None:
        """For a new roster, in which -1 is a newcomer."""
        self._floors = np.append(self._floors, -np.inf)[indices]
        self._ceilings = np.append(self._ceilings, np.inf)[indices]

    def forget(self, nodes: Mask) -> None:
        self._floors[nodes], self._ceilings[nodes] = -np.inf, np.inf

    def observe(self, thresholds: Floats, signs: Signs, nodes: Indices) -> Floats:
        """Take slots by nodes, but only these nodes' columns. Gives their widths in each slot."""
        thresholds, signs = thresholds[:, nodes], signs[:, nodes]
        floors = np.where(signs > 0, thresholds, -np.inf)
        ceilings = np.where(signs < 0, thresholds, np.inf)
        floors = np.maximum(np.maximum.accumulate(floors), self._floors[nodes])
        ceilings = np.minimum(np.minimum.accumulate(ceilings), self._ceilings[nodes])
        self._floors[nodes], self._ceilings[nodes] = floors[-1], ceilings[-1]
        widths: Floats = ceilings - floors
        return widths
