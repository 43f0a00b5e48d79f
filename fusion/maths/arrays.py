"""The arrays that the centre passes around. Each holds one entry a node, in roster order."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
"""Positions in the roster."""
Signs: TypeAlias = NDArray[np.int8]
"""The paper's r: +1 where reading ≥ threshold, -1 below it, and 0 where no bit came."""


def indices_in(roster: Sequence[str], ids: Sequence[str]) -> Indices:
    """Where each of `ids` stands in the roster; -1 for one that it lacks."""
    indices = {name: index for index, name in enumerate(roster)}
    return np.array([indices.get(name, -1) for name in ids], np.intp)
