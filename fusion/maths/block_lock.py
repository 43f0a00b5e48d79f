"""Whether thresholds that the nodes chose pin the signal down, and whether an estimate fits them.

Each slot has a *radius*: the distance from the thresholds' median within which most nodes' readings
are known to lie. Its running median is the *scatter*, which stands in for σ. The CQP trusts every
bit, so a broken node's threshold can drag it anywhere, while the median stays.
"""

import bisect
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from fusion.maths.arrays import Floats, Mask, Signs, indices_in
from fusion.maths.lock import LOST_BITS
from fusion.maths.quorum import Quorum
from fusion.maths.self_steered import Positions, SelfSteered

_TOLERANCE = 3.5  # in scatters: a wider radius is a search, as after a step in the signal
_RESOLVED = 0.25  # of the radius: a cold node has found its reading once it is bracketed so finely
_READY = 0.75  # of the nodes within the radius must have found their readings
_FENCE = 3.5  # in scatters: how far from the median a settled estimate, or an agreeing node, lies
_OUTLIER = 10.0  # in scatters: a node this far from the median is outvoted
_MEMORY = 128  # slots in the scatter's running median
_VOTE_SLOTS = 16  # between votes, which cost more than the rest of a slot


class BlockLock:
    def __init__(self) -> None:
        self._ids: Sequence[str] = ()
        self._nodes = SelfSteered()
        self._quorum = Quorum()
        self._scatter = math.inf
        self._radii: deque[float] = deque()
        self._ordered: list[float] = []  # the same, sorted
        self._run = 0  # bits in the latest slots whose bits all agreed, with their sign
        self._until_vote = 0

    def enrol(self, ids: Sequence[str]) -> None:
        self._nodes.reorder(indices_in(self._ids, ids))
        self._quorum.enrol(ids)
        self._ids = tuple(ids)

    def observe(self, thresholds: Floats, signs: Signs, values: Floats) -> tuple[Mask, Mask]:
        """For slots that have a bit, and their estimates: which are found, and which agreed."""
        positions = present, levels, steps, crossing, cold = self._nodes.observe(thresholds, signs)
        middle = np.arange(len(signs)), present.sum(axis=1) // 2
        medians = np.sort(np.where(present, levels, np.inf))[middle]
        distances = np.abs(levels - medians[:, None])
        reaches = np.where(present, np.fmax(distances, steps), np.inf)
        radii = np.sort(reaches)[middle]
        ready = crossing & (cold <= _RESOLVED * radii[:, None])
        # A broken node far away must not stand in for a healthy one that is still searching.
        inner = reaches <= radii[:, None]
        radii[(ready & inner).sum(axis=1) < _READY * inner.sum(axis=1)] = np.inf
        errors = np.abs(values - medians)
        found, agreed = [], []
        slots = zip(radii.tolist(), errors.tolist(), _leads(thresholds, signs), strict=True)
        for row, (radius, error, lead) in enumerate(slots):
            self._run = lead + (self._run if self._run * lead > 0 else 0)
            has_quorum = self._quorum.idle or self._quorum.is_met(present[row])
            if not has_quorum:
                self._quorum.observe_successors(present[row], thresholds[row], signs[row])
            elif radius < math.inf:
                self._learn(radius)
            pinned = radius < math.inf and radius <= _TOLERANCE * self._scatter
            self._until_vote -= 1
            if pinned and self._until_vote <= 0:
                self._vote(positions, distances, row)
            # Without a quorum the cause is the nodes' disagreement, wherever the thresholds are.
            found.append((pinned and abs(self._run) < LOST_BITS) or not has_quorum)
            agreed.append(has_quorum and error <= _FENCE * self._scatter)
        return np.array(found), np.array(agreed)

    def _learn(self, radius: float) -> None:
        if len(self._radii) == _MEMORY:
            del self._ordered[bisect.bisect_left(self._ordered, self._radii.popleft())]
        self._radii.append(radius)
        bisect.insort(self._ordered, radius)
        self._scatter = self._ordered[len(self._ordered) // 2]

    def _vote(self, positions: Positions, distances: Floats, row: int) -> None:
        self._until_vote = _VOTE_SLOTS
        present = positions.present[row]
        agreeing = positions.crossing[row] & (distances[row] <= _FENCE * self._scatter)
        dissenting = present & (distances[row] > _OUTLIER * self._scatter)
        self._quorum.vote(present, agreeing, dissenting)


def _leads(thresholds: Floats, signs: Signs) -> list[int]:
    """For each slot whose bits all agree, their number with their sign; for the others, 0."""
    leads = signs.sum(axis=1)
    leads[np.abs(leads) < np.count_nonzero(signs, axis=1)] = 0
    # Nodes that read the same and started together have one threshold, and so say one thing.
    for row in np.flatnonzero(np.abs(leads) > 1).tolist():
        distinct = len(set(thresholds[row][signs[row] != 0].tolist()))
        leads[row] = distinct if leads[row] > 0 else -distinct
    return list(leads.tolist())
