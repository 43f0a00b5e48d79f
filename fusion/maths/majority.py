"""Which nodes to steer by, judged from the runs in each node's own bits.

Thresholds that are dithered about a node's reading draw both bits from it. So a node is *crossing*
if its bit has changed lately, and otherwise reads *above* or *below* the thresholds, or is stuck.
While most nodes are healthy so is the median node, and the group that holds it is believed,
without any *erratic* node, whose bits do not depend on its thresholds as the others' do.

This runs in every slot, so the usual case, in which every node answers and is crossing, skips
what it can.
"""

from collections.abc import Sequence

import numpy as np

from fusion.maths.arrays import Floats, Mask, Signs, indices_in

_RUN = 24  # equal bits in a row; a healthy node seldom sends so many, even while the CQP lags
_ABSENT = 50  # silent slots after which a node has no vote
_FLUX_SLOTS = 100  # about as long as σ takes to recover from a broken node
_MEMORY = 0.04  # the newest bit's weight in a node's running means, which settle within a run
_WIDTH_MEMORY = 0.3  # that in the thresholds' mean distance, which a search changes quickly
_LARGEST_SCORE = 2.0  # in such distances, so that one far threshold decides nothing
_CHANCE = 0.4  # a healthy node's accord is seldom so far below the median: over two standard errors
_ERRATIC = 0.4  # of the median accord; a node that answers at random, or is stuck, has none
_HEIGHT_WEIGHT = 0.1  # against the accord: it matters only where others chose the thresholds
_EVERY_NODE = slice(None)
_COLUMNS = (
    *("_runs", "_until_absent", "_crossed", "_sent_one", "_sent_zero"),
    *("_heights", "_accords", "_erratic"),
)


class Majority:
    def __init__(self) -> None:
        self._ids: Sequence[str] = ()
        self._runs = np.zeros(0, np.int8)  # each node's latest equal bits, with their sign
        self._until_absent = np.zeros(0, np.int8)  # in slots
        self._crossed = np.zeros(0, bool)  # its bit has ever changed
        self._sent_one = np.zeros(0, bool)  # since `forget_bracket`
        self._sent_zero = np.zeros(0, bool)
        self._heights = np.zeros(0)  # a running score that is higher for a higher reading
        self._accords = np.zeros(0)  # one that is higher if its bits point to the centre
        self._erratic = np.zeros(0, bool)
        self._width = 0.0
        self._slots, self._changed_at, self._outliers = 0, -_FLUX_SLOTS, 0
        self.enrol(())

    def enrol(self, ids: Sequence[str]) -> None:
        indices = indices_in(self._ids, ids)
        for name in _COLUMNS:
            setattr(self, name, np.pad(getattr(self, name), (0, 1))[indices])
        self._ids = tuple(ids)
        self._lengths = np.abs(self._runs)
        self._all_sent_both = False  # then `_crossed` and both `_sent` are true throughout
        self._vote()

    def observe(self, signs: Signs) -> None:
        self._slots += 1
        changed = self._runs * signs < 0
        self._runs[changed] = 0
        self._runs += signs
        self._lengths = np.abs(self._runs)
        if not self._all_sent_both:
            self._crossed |= changed
            self._sent_one |= signs > 0
            self._sent_zero |= signs < 0
            self._all_sent_both = _all(self._sent_one & self._sent_zero)
        if _all(signs) and _all(self._lengths < _RUN):
            self._until_absent.fill(_ABSENT)
            if self.unanimous:
                return
        else:
            self._runs = np.minimum(np.maximum(self._runs, -_RUN), _RUN)
            self._until_absent = np.maximum(self._until_absent - 1, 0)
            self._until_absent[signs != 0] = _ABSENT
            if not _all(self._until_absent):
                # The thresholds may be anywhere by the time that an absent node returns.
                self.forget_bracket(self._until_absent == 0)
        self._vote()

    @property
    def bracketed(self) -> bool:
        """Whether the median node has answered both ways: lately, and since the last loss."""
        if self.unanimous and self._all_sent_both:
            return True
        ones, zeros = self._sent_one & ~self._below, self._sent_zero & ~self._above
        voters = self.present & ~self._erratic
        return self._most(ones & voters) and self._most(zeros & voters)

    @property
    def agreeing(self) -> Mask:
        """The nodes that have answered both ways: lately, and since the last loss."""
        agreeing: Mask = self._sent_one & self._sent_zero & ~(self._above | self._below)
        return agreeing

    @property
    def dissenting(self) -> Mask:
        dissenting: Mask = self.present & (self._above | self._below)
        return dissenting

    @property
    def in_flux(self) -> bool:
        """Whether the nodes that are present but not believed have changed lately."""
        return self._slots < self._changed_at + _FLUX_SLOTS

    def forget_bracket(self, nodes: Mask | slice = _EVERY_NODE) -> None:
        """Their readings may be anywhere, and have to be bracketed again."""
        self._sent_one[nodes] = self._sent_zero[nodes] = self._all_sent_both = False

    def rank(self, thresholds: Floats, signs: Signs, centre: float) -> None:
        """Update the heights, which a 1 and a high threshold raise, and the accords."""
        heard = slice(None) if _all(signs) else signs.nonzero()[0]
        offsets, signs = thresholds[heard] - centre, signs[heard]
        self._width += _WIDTH_MEMORY * (np.abs(offsets).sum() / len(offsets) - self._width)
        offsets /= self._width or 1
        self._heights[heard] += _MEMORY * (offsets + 2 * signs - self._heights[heard])
        accords = np.clip(-offsets * signs, -_LARGEST_SCORE, _LARGEST_SCORE)
        self._accords[heard] += _MEMORY * (accords - self._accords[heard])
        usual = -_nth_smallest(-self._accords[self.present], self._half) if self._half else -np.inf
        self._erratic = self._accords < min(_ERRATIC * usual, usual - _CHANCE)
        self._vote()

    def core(self, signs: Signs) -> Signs:
        """Keep only the signs of the smallest majority that follows the thresholds best.

        σ is learned from these alone, since under a wide dither even an outlier is crossing.
        """
        # A node that is stuck must not inflate σ before its run is long enough to show it.
        core = self._crossed & (self._lengths <= _RUN // 2) & self.believed
        if not self._most(core):
            return np.zeros_like(signs)
        believed = slice(None) if self.unanimous else self.believed
        heights = self._heights[believed]
        if len(heights) > self._half + 1:
            distances = np.abs(heights - _nth_smallest(heights, len(heights) // 2))
            distances = _HEIGHT_WEIGHT * distances - self._accords[believed]
            core[believed] &= distances <= _nth_smallest(distances, self._half)
        return np.where(core, signs, 0)

    def _vote(self) -> None:
        self.present = present = self._until_absent > 0
        self._half = int(np.count_nonzero(present)) // 2
        self._above, self._below = self._runs == _RUN, self._runs == -_RUN
        crossing = present & ~(self._above | self._below)
        groups = (present & group for group in (crossing, self._above, self._below))
        most = next(filter(self._most, groups), None)
        self.split = most is None and bool(present.any())
        """No group holds most of the nodes: their readings lie further apart than the dither."""
        self.unanimous: bool = _all(crossing & ~self._erratic)
        """Every node is present and crossing, and so is believed."""
        self.believed: Mask = crossing if crossing.any() else present
        if most is not None:
            self.believed = most
        if (self.believed & ~self._erratic).any():
            self.believed = self.believed & ~self._erratic
        if (outliers := int(np.count_nonzero(present & ~self.believed))) != self._outliers:
            self._outliers, self._changed_at = outliers, self._slots

    def _most(self, nodes: Mask) -> bool:
        return int(np.count_nonzero(nodes)) > self._half


def _all(values: Mask | Signs) -> bool:
    """Like `values.all()`, in a third of its time on a small array."""
    return bool(np.count_nonzero(values) == len(values))


def _nth_smallest(values: Floats, n: int) -> float:
    values = values.copy()
    values.partition(n)
    return values.item(n)
