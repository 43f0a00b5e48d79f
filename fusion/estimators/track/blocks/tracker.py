"""Many slots at once, on thresholds that the nodes steer themselves. Rows are slots.

A window is the batch, with some earlier slots before it and any later ones after it. Its bits are
demodulated, the nodes are screened, and the bits of those that are believed are decoded.
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from broker.arrays.steering import Steering
from broker.attendance import PATIENCE
from fusion.estimators.protocol import Estimates
from fusion.estimators.settling import find_causes
from fusion.estimators.track import constants as c
from fusion.estimators.track.blocks.banded import running_mean
from fusion.estimators.track.blocks.cold_start import SEARCH_BITS, count_searches, find_starts
from fusion.estimators.track.blocks.decoder import CONTEXT_SLOTS, Decoded, Decoder, reordered
from fusion.estimators.track.blocks.demodulation import Window, demodulate
from fusion.estimators.track.blocks.screening import OFFSET_SLOTS, Screened, row_medians, screen
from fusion.estimators.track.fleet import sample
from fusion.estimators.track.saved import Learned
from fusion.estimators.track.tracker import Tracker
from fusion.maths.arrays import Floats, Indices, Mask, Signs, indices_in

# The later slots that a window may have: a few times what the decoder averages on a fast signal.
AHEAD_SLOTS = 48
# A batch is not cut into parts of fewer slots than about this, since each has a fixed cost.
FEWEST_SLOTS = 64
# Nodes are screened once in this many slots, and at least once a batch. It takes as long as
# decoding a hundred.
SCREENED_SLOTS = 1024
# A node that has started again is used once its steps are within this factor of its old ones.
FINE_STEPS = 4.0
# Bits that are all alike bound the signal on one side only. It may have jumped as far as it did
# in this many past slots.
JUMP_MEMORY = 200.0
# This share of that variance is added. Most such slots are no jump.
JUMP_SHARE = 0.3
_COLUMNS = ("values", "nodes", "stds", "saturated", "causes", "readings")


class BlockTracker(Tracker):
    look_ahead = AHEAD_SLOTS
    _block = 1  # the longest so far

    def _adopt(self, learned: Learned) -> None:
        super()._adopt(learned)
        self._ids: Sequence[str] = ()
        self._thresholds: Floats = np.empty((0, 0))
        self._signs: Signs = np.empty((0, 0), np.int8)
        """The last window's last slots, without the bits of cold thresholds."""
        self._used = self._signs
        """Those of them that were decoded."""
        self._decoder = Decoder(0)
        self._jumps = 0.0  # a running mean of the variance, slope overload included

    def update_many(
        self,
        thresholds: Floats,
        signs: Signs,
        count: int,
        *,
        block: int = 1,
        hurried: bool = False,
    ) -> Estimates:
        """About a block at a time, since the model must keep up with a changing spectrum."""
        self._block = max(self._block, block)
        parts = 1 if hurried else max(round(count / max(self._block, FEWEST_SLOTS)), 1)
        found = []
        for first, end in pairwise(count * part // parts for part in range(parts + 1)):
            rows = slice(first, end + AHEAD_SLOTS if end < count else None)
            found.append(self._update_part(thresholds[rows], signs[rows], end - first, hurried))
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in found]) for name in _COLUMNS
        }
        return Estimates(**columns)

    def _update_part(
        self, thresholds: Floats, signs: Signs, count: int, hurried: bool
    ) -> Estimates:
        self._forget_departed()
        if self._learned.fleet.is_replaced():
            self._reset()
        fleet, answered = self._learned.fleet, signs[:count] != 0
        # A lost block is no departure.
        fleet.patience = max(fleet.patience, PATIENCE * self._block + 1)
        self._follow_roster()
        now = slice(len(self._signs), len(self._signs) + count)
        raw, window = self._demodulate(thresholds, signs, now)

        # At first it is done more often, to learn what is usual.
        size = SCREENED_SLOTS if self._learned.detector.tolerances.established else OFFSET_SLOTS
        spans = [slice(k, min(k + size, now.stop)) for k in range(now.start, now.stop, size)]
        screened = [screen(self._learned, window, rows) for rows in spans]
        used = self._believed_bits(window, spans, screened)
        kept = slice(max(now.stop - CONTEXT_SLOTS, 0), now.stop)
        self._thresholds, self._signs = window.thresholds[kept], window.signs[kept]
        self._used = used[kept]

        nodes, balance = np.count_nonzero(used, axis=1), used.sum(axis=1)
        values, variances = np.full((2, len(used)), np.nan)
        learned, agreed = np.zeros((2, len(used)), np.bool_)
        readings = raw.readings
        for rows, each in zip(spans, screened, strict=True):
            learned[rows], agreed[rows] = each.learned, each.agreed
        if nodes[now].any():
            decoded = self._decode(window._replace(signs=used), now.stop, hurried)
            readings = np.where(used, decoded.readings, readings)
            for rows, each in zip(spans, screened, strict=True):
                values[rows], variances[rows] = _fuse(decoded, rows, each)
            jumps = running_mean(
                decoded.overload[now] ** 2 + decoded.variance[now], JUMP_MEMORY, self._jumps
            )
            variances[now] += np.where(np.abs(balance[now]) == nodes[now], JUMP_SHARE * jumps, 0)
            self._jumps = float(jumps[-1])
        else:
            self._decoder.forget_context()

        healthy = np.where(fleet.healthy, raw.signs[now], 0)
        found = (2 * nodes[now] > np.count_nonzero(healthy, axis=1)) & ~_lost(balance, nodes)[now]
        nodes, balance, values, variances = nodes[now], balance[now], values[now], variances[now]
        if len(rough := np.flatnonzero(nodes == 0)):
            values[rough], variances[rough] = self._guess(raw, rough + now.start)
            nodes[rough] = np.count_nonzero(healthy[rough], axis=1)
            balance[rough] = healthy[rough].sum(axis=1)
        return Estimates(
            values=values,
            nodes=nodes,
            stds=np.sqrt(variances),
            saturated=(np.abs(balance) == nodes) & (nodes > 0),
            causes=find_causes(found=found, learned=learned[now], agreed=agreed[now]),
            readings=np.where(answered, readings[now, : answered.shape[1]], np.nan),
        )

    def _decode(self, window: Window, end: int, hurried: bool) -> Decoded:
        """A leap of many orders of magnitude can overflow the model, which then begins afresh."""
        offsets = self._learned.fleet.offset
        decoded = self._decoder.decode(window, end, offsets, hurried)
        if not np.isfinite(decoded.common + decoded.variance).all():
            self._decoder = Decoder(len(offsets))
            decoded = self._decoder.decode(window, end, offsets, hurried)
        return decoded

    def _follow_roster(self) -> None:
        ids = self._learned.fleet.ids
        if ids is not self._ids:
            order, self._ids = indices_in(self._ids, ids), ids
            self._thresholds = reordered(self._thresholds, order)
            self._signs, self._used = reordered(self._signs, order), reordered(self._used, order)
            self._decoder.reorder(order)

    def _demodulate(self, thresholds: Floats, signs: Signs, now: slice) -> tuple[Window, Window]:
        """The window with all its bits, and without those of thresholds that are still cold."""
        fleet, past = self._learned.fleet, now.start
        thresholds, signs = _below(self._thresholds, thresholds), _below(self._signs, signs)
        starts = find_starts(thresholds, signs)
        starts[:past] = False
        known, usual = fleet.variance > 0, np.exp(fleet.log_noise)
        if known.any():
            usual = np.maximum(np.where(known, usual, 0), np.median(usual[sample(known)]))
        cold = np.flatnonzero(starts.any(axis=0) | (fleet.searched < SEARCH_BITS))
        if not len(cold):
            window = demodulate(thresholds, signs, usual)
            return window, window
        # The leap back to a cold threshold is no step.
        raw = demodulate(thresholds, np.where(starts, 0, signs), usual)._replace(signs=signs)
        fine = FINE_STEPS * usual[cold]
        if not self._learned.detector.tolerances.slots:  # there are no old steps yet
            fine[:] = np.inf
            again = starts.any(axis=0)  # their first start is not over, however often it begins
            fleet.varies[again], fleet.low[again], fleet.high[again] = False, -np.inf, np.inf
        counts = count_searches(raw, cold, starts[past:, cold], fleet.searched[cold], fine)
        fleet.searched[cold] = counts[now.stop - past - 1]
        warm = signs.copy()
        warm[past:, cold] = np.where(counts >= SEARCH_BITS, signs[past:, cold], 0)
        return raw, demodulate(thresholds, warm, usual)

    def _believed_bits(self, window: Window, spans: list[slice], screened: list[Screened]) -> Signs:
        """A node that fails a screening may have failed earlier, so its earlier bits go too."""
        used = window.signs.copy()
        used[: len(self._used)] = self._used
        for rows, each in zip(spans, screened, strict=True):
            if each.learned:
                used[: rows.stop, ~each.believed] = 0
            else:
                used[rows] = 0
        used[rows.stop :, ~(each.believed & each.learned)] = 0
        return used

    def _guess(self, raw: Window, rows: Indices) -> tuple[Floats, Floats]:
        """With nothing to decode: the healthy nodes' median, and their mean square step."""
        fleet = self._learned.fleet
        heard = (raw.signs[rows] != 0) & fleet.healthy
        medians = row_medians(raw.readings[rows] - fleet.offset, heard)
        counts = np.where(heard.any(axis=1), heard.sum(axis=1), np.nan)
        return medians + self._learned.reference.level, np.vecdot(
            raw.steps[rows] ** 2, heard
        ) / counts


def _below(context: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """The context with these rows below it, padded for the nodes that have left the roster."""
    both = np.zeros((len(context) + len(rows), context.shape[1]), context.dtype)
    both[: len(context)], both[len(context) :, : rows.shape[1]] = context, rows
    return both


def _fuse(decoded: Decoded, rows: slice, screened: Screened) -> tuple[Floats, Floats]:
    """The weighted mean of the nodes' common + own, and its variance."""
    values = decoded.common[rows] + decoded.own[rows] @ screened.weights + screened.shifts
    variances = decoded.variance[rows] + decoded.overload[rows] ** 2 + screened.variance
    return values, variances


def _lost(balance: Indices, nodes: Indices) -> Mask:
    """The last slots, if so many of their bits are alike that the signal may be anywhere."""
    lost, rows = np.zeros(len(nodes), np.bool_), np.flatnonzero(nodes)
    if len(rows):
        alike = np.sign(balance[rows[-1]]) * balance[rows] == nodes[rows]
        run = rows[np.logical_and.accumulate(alike[::-1])[::-1]]
        lost[run] = nodes[run].sum() >= c.ALIKE_BITS
    return lost


@functools.cache
def compile_kernels() -> None:
    """Decode a made-up batch, so that the first real one does not wait for the compiler."""
    tracker, readings = BlockTracker(), np.random.default_rng(0).normal(size=(4 * AHEAD_SLOTS, 3))
    tracker.enrol(["a", "b", "c"])
    tracker.update_many(*Steering(3).steer(readings), len(readings))
