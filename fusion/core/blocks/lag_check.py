"""Notices nodes that plainly lag one another in the slots as they were placed.

It always runs, so it looks at a few nodes, and only now and then.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from broker.blocks import COLD
from fusion.core.bits import Bits
from fusion.core.blocks.clock import COLD_READINGS
from fusion.maths.arrays import Floats
from fusion.maths.lags import SCALES, find_lags, known_means

_SAMPLE = 12  # nodes
_WINDOW = 512  # columns that are correlated
_REACH = 192  # columns that are searched each way
_FIRST = 128  # columns before the first look; the wait then doubles
_PAUSE = 1024  # columns between looks, at most
_PAUSE_SECONDS = 0.3  # the least between looks, once the first few are over
_PLAINLY = 6.0  # times better a node must fit at its lag; sensors of an array differ in more ways
_HARMFUL = 0.02  # of the signal's standard deviation, which the lags must add as an error


class Lagging(NamedTuple):
    nodes: Sequence[str]
    """Those of the sample that clearly lag or lead."""
    apart: float
    """Slots from the earliest to the latest."""
    std: float
    """Of the error that this puts into the nodes' mean."""


class LagCheck:
    def __init__(self) -> None:
        self._sample: Sequence[str] = ()
        self._cold_until: dict[str, int] = {}
        self._end = 0
        """The slot after those that are kept."""
        self._restart()

    @property
    def lagging(self) -> Lagging | None:
        """As the finest scale that showed it at its last look."""
        return next(filter(None, self._seen.values()), None)

    def _restart(self) -> None:
        self._rows = np.empty((len(self._sample), 0))
        self._slots = 0
        self._due = {scale: scale * _FIRST for scale in SCALES}
        self._seen: dict[int, Lagging | None] = dict.fromkeys(SCALES)

    def look(self, bits: Bits) -> Lagging | None:
        self._keep(bits)
        for scale, due in self._due.items():
            enough = len(self._sample) > 1 and self._rows.shape[1] >= scale * _FIRST
            if enough and self._slots >= due:
                pause = max(scale * _PAUSE, _PAUSE_SECONDS / bits.period)
                self._due[scale] = self._slots + math.ceil(min(self._slots, pause))
                self._seen[scale] = self._measure(scale)
        return self.lagging

    def _keep(self, bits: Bits) -> None:
        columns = np.linspace(0, len(bits.ids) - 1, min(len(bits.ids), _SAMPLE)).astype(np.intp)
        if (sample := [bits.ids[column] for column in columns]) != self._sample:
            self._sample = sample
            self._restart()
        elif bits.first > self._end:  # slots were shed, or all nodes were away
            self._rows = self._rows[:, :0]
        heard = bits.signs[: bits.count, columns] != 0
        rows = np.where(heard, bits.thresholds[: bits.count, columns], np.nan).T
        self._cold_until = {n: end for n, end in self._cold_until.items() if end > bits.first}
        for name, start, block in bits.arrived:
            if block.start == COLD:
                self._cold_until[name] = start + COLD_READINGS
        for name, row in zip(sample, rows, strict=True):
            row[: self._cold_until.get(name, bits.first) - bits.first] = np.nan
        new = rows[:, max(self._end - bits.first, 0) :]  # an estimator may have left some for now
        self._rows = np.hstack([self._rows, new])[:, -SCALES[-1] * (_WINDOW + _REACH) :]
        self._slots += new.shape[1]
        self._end = max(self._end, bits.first + bits.count)

    def _measure(self, scale: int) -> Lagging | None:
        count = min(self._rows.shape[1] // scale, _WINDOW + _REACH)
        rows = self._rows[:, -count * scale :].reshape(len(self._rows), count, scale).mean(axis=2)
        padding = (0, 0), (min(_WINDOW + _REACH - count, _REACH), _REACH)
        lags = find_lags(np.pad(rows, padding, constant_values=np.nan), _REACH)
        lagging = lags.plain & (lags.misfits > _PLAINLY * lags.least_misfits)
        if not lagging.any():
            return None
        found = ~np.isnan(lags.lags)
        std, spread = _blur(rows[found], lags.lags[found] - lags.lags[found].mean())
        if std < _HARMFUL * spread:
            return None
        names = [self._sample[index] for index in np.flatnonzero(lagging).tolist()]
        return Lagging(names, scale * float(np.ptp(lags.lags[found])), std)


def _blur(rows: Floats, lags: Floats) -> tuple[float, float]:
    """The standard deviation of the error that the lags put into the mean, and the signal's."""
    columns = np.arange(rows.shape[1])

    def later(row: Floats, lag: float) -> Floats:
        return np.asarray(np.interp(columns - lag, columns, row, left=np.nan, right=np.nan))

    rows = rows - known_means(rows)[:, None]
    signal = known_means(np.array(list(map(later, rows, -lags))).T)
    blurred = known_means(np.array([later(signal, lag) for lag in lags]).T)
    return float(np.std(blurred - signal)), float(np.std(signal))
