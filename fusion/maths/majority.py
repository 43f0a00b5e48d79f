"""Which nodes to steer by, judged from the runs in each node's own bits.

Thresholds that are dithered about a node's reading draw both bits from it. So a node is *crossing*
if its bit has changed lately, and otherwise reads *above* or *below* the thresholds, or is stuck.
While most nodes are healthy so is the median node, and the group that holds it is believed.
"""

from collections.abc import Sequence

import numpy as np

from fusion.maths.arrays import Floats, Mask, Signs, indices_in

_RUN = 24  # equal bits in a row; a healthy node seldom sends so many, even while the CQP lags
_ABSENT = 50  # silent slots after which a node has no vote
_MEMORY = 0.08  # the newest bit's weight in a node's mean height, which then settles within a run


class Majority:
    def __init__(self) -> None:
        self._ids: Sequence[str] = ()
        self._runs = np.zeros(0, np.int8)  # each node's latest equal bits, with their sign
        self._until_absent = np.zeros(0, np.int8)  # in slots
        self._crossed = np.zeros(0, bool)  # its bit has ever changed
        self._sent_one = np.zeros(0, bool)  # since `forget_bracket`
        self._sent_zero = np.zeros(0, bool)
        self._heights = np.zeros(0)  # a running score that is higher for a higher reading
        self._vote()

    def enrol(self, ids: Sequence[str]) -> None:
        indices = indices_in(self._ids, ids)
        for name in ("_runs", "_until_absent", "_crossed", "_sent_one", "_sent_zero", "_heights"):
            setattr(self, name, np.pad(getattr(self, name), (0, 1))[indices])
        self._ids = tuple(ids)
        self._vote()

    def observe(self, signs: Signs) -> None:
        changed = self._runs * signs < 0
        runs = self._runs * ~changed + signs
        self._runs = np.minimum(np.maximum(runs, -_RUN), _RUN)
        self._until_absent = np.maximum(self._until_absent - 1, np.abs(signs) * _ABSENT)
        self._crossed |= changed
        self._sent_one |= signs > 0
        self._sent_zero |= signs < 0
        self._vote()

    @property
    def bracketed(self) -> bool:
        """Whether the median node has answered both ways: lately, and since the last loss."""
        ones, zeros = self._sent_one & ~self._below, self._sent_zero & ~self._above
        return self._most(ones & self._present) and self._most(zeros & self._present)

    def forget_bracket(self) -> None:
        """The signal may be anywhere: it has to be bracketed again."""
        self._sent_one[:] = self._sent_zero[:] = False

    def rank(self, thresholds: Floats, signs: Signs) -> None:
        """Update the heights. A 1 raises a node's, and so does a high threshold."""
        heard = signs != 0
        bits = np.count_nonzero(heard)
        offsets = (thresholds - (thresholds * heard).sum() / bits) * heard
        heights = offsets / (np.abs(offsets).sum() / bits or 1) + 2 * signs
        self._heights += _MEMORY * heard * (heights - self._heights)

    def core(self) -> Mask:
        """The smallest majority of the nodes whose heights lie nearest the median.

        σ is learned from these alone, since under a wide dither even an outlier is crossing.
        """
        core, heights = self.believed.copy(), self._heights[self.believed]
        if len(heights) > self._half + 1:
            middle = len(heights) // 2
            distances = np.abs(heights - np.partition(heights, middle)[middle])
            core[self.believed] = distances <= np.partition(distances, self._half)[self._half]
        # A node that is stuck must not inflate σ before its run is long enough to show it.
        return core & self._crossed & (np.abs(self._runs) <= _RUN // 2)

    def _vote(self) -> None:
        self._present = present = self._until_absent > 0
        self._half = int(np.count_nonzero(present)) // 2
        self._above, self._below = self._runs == _RUN, self._runs == -_RUN
        crossing = present & ~(self._above | self._below)
        groups = (present & group for group in (crossing, self._above, self._below))
        most = next(filter(self._most, groups), None)
        self.split = most is None and bool(present.any())
        """No group holds most of the nodes: their readings lie further apart than the dither."""
        self.believed: Mask = most if most is not None else crossing if crossing.any() else present

    def _most(self, nodes: Mask) -> bool:
        return int(np.count_nonzero(nodes)) > self._half
