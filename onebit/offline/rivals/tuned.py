"""What an engineer would do with the same bytes, each rival tuned against the reference.

In all three the centre joins the nodes' numbers into one signal, and then smooths it. It knows each
node's range and offset, and in which slots the node has a reading.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fusion.maths.arrays import Floats
from fusion.maths.scoring import Errors
from onebit.offline.rivals import filters
from onebit.offline.rivals.filters import mean_of_known, median_of_known

WIDTHS = (4, 8, 16)
"""The bits in which a node with an ADC may send a number."""

_LEADS = (0, 0.5, 1, 1.5)  # in slots: a threshold follows its reading, so it is read ahead


@dataclass(frozen=True, slots=True)
class Tuned:
    errors: Errors
    cutoff: float | None
    """Of the centre's low-pass filter, in cycles a slot. None where it does best without one."""
    bits: int = 1
    m: int = 1
    """A node sends `bits` bits for every `m` readings."""


@dataclass(frozen=True, slots=True)
class _Joined:
    """The centre's estimate is the signal plus the level."""

    signal: Floats
    level: Floats
    cutoff: float | None = None


class Rivals:
    def __init__(self, readings: Floats, reference: Floats, skip: int) -> None:
        """`readings` are slots by nodes. The first `skip` slots are not scored."""
        self._readings = np.ascontiguousarray(readings.T)
        self._present = ~np.isnan(self._readings)
        self._reference, self._skip = reference, skip
        self._scored = self._present.any(axis=0) & ~np.isnan(reference)
        self._scored[:skip] = False
        scored = np.flatnonzero(self._scored)
        self._span = slice(scored[0], scored[-1] + 1) if len(scored) else slice(None)
        deviations = self._readings - mean_of_known(self._readings, axis=0)
        self._offsets = np.nan_to_num(mean_of_known(deviations, axis=1))[:, None]
        # The readings' mean jumps whenever a node drops out, by an amount that the offsets give.
        self._level = mean_of_known(np.where(self._present, self._offsets, np.nan), axis=0)

    def filtered(self, bits: int, m: int) -> Tuned:
        """Each node filters its readings and sends one value for m; the centre interpolates."""
        whole = np.array([filters.filled(row) for row in self._readings])
        slots = whole.shape[1]
        heard = np.logical_or.reduceat(self._present, range(0, slots, m), axis=1)

        def candidates() -> Iterator[_Joined]:
            for sharp in (False, True) if m > 1 else (False,):
                sent = np.where(heard, filters.decimate(whole, m, sharp=sharp), np.nan)
                for joined in self._joins(filters.quantize(sent, bits)):
                    for smooth in {sharp, m > 1}:
                        signal = filters.interpolate(joined.signal, m, slots, sharp=smooth)
                        yield _Joined(signal, joined.level)

        return self._tune([min(candidates(), key=self._squares)], bits, m)

    def in_turns(self, bits: int, m: int) -> Tuned:
        """Each node sends every m-th reading, and the nodes' turns are spread over the m slots."""
        nodes, slots = self._readings.shape
        firsts = np.arange(nodes) * max(m, nodes) // nodes % m
        sent = np.where(np.arange(slots) % m == firsts[:, None], self._readings, np.nan)
        return self._tune(self._joins(filters.quantize(sent, bits)), bits, m)

    def low_pass(self, thresholds: Floats) -> Tuned:
        """The thresholds that the nodes steered, slots by nodes, averaged and smoothed."""
        slots = np.arange(len(thresholds))
        sent = np.where(self._present, thresholds.T, np.nan)
        # Unscored slots would smear the nodes' search for the signal into the scored ones.
        candidates = (
            _Joined(np.interp(slots.clip(self._skip) + lead, slots, joined.signal), joined.level)
            for joined in self._joins(sent)
            for lead in _LEADS
        )
        return self._tune(candidates, 1, 1)

    def _joins(self, sent: Floats) -> Iterator[_Joined]:
        """By the nodes' mean, and by their median, which survives a broken node."""
        yield _Joined(filters.filled(mean_of_known(sent - self._offsets, axis=0)), self._level)
        if len(sent) > 2:
            yield _Joined(filters.filled(median_of_known(sent)), np.zeros(len(self._level)))

    def _tune(self, candidates: Iterable[_Joined], bits: int, m: int) -> Tuned:
        tried = (each for joined in candidates for each in (joined, self._smoothed(joined)))
        best, truths = min(tried, key=self._squares), self._reference[self._scored]
        estimates = (best.signal + best.level)[self._scored]
        return Tuned(Errors.of(estimates - truths, truths), best.cutoff, bits, m)

    def _smoothed(self, joined: _Joined) -> _Joined:
        target = filters.filled(self._reference - joined.level)
        low_pass = filters.best_low_pass(joined.signal[self._span], target[self._span])
        return _Joined(low_pass.apply(joined.signal), joined.level, low_pass.cutoff)

    def _squares(self, joined: _Joined) -> float:
        errors = (joined.signal + joined.level - self._reference)[self._scored]
        return float(errors @ errors)
