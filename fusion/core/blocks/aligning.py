"""`slot.align`: finds each clock's error from the signal, and moves the blocks to the mean clock.

Blocks wait here until their slots are about to be estimated, so each is moved by what is known
from the slots after it too. Positions and lengths are all in slots.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion.core.bits import ALIGNED, Misalignment
from fusion.core.blocks.clock import Clock
from fusion.core.blocks.grid import Decoded, Placed, decode
from fusion.maths.arrays import Floats, Mask
from fusion.maths.lags import LEAST_REACH, SCALES, Lags, find_lags, known_means

_WINDOW = 256  # columns that are correlated; fewer would show a step sooner, but fewer lags
_HOPS = 4  # measurements in a window's time
_WIDE_EVERY = 8  # measurements, between those that search all of `align` without a cause
_EXACT_VARIANCE = 0.5  # a scale that finds the lags this well leaves nothing to the next
_MOST_FOUND = 0.9  # the same, for the share of the nodes whose lags it finds
_WORSE = 3.0  # times its usual misfit, at which a node may have stepped
_USUAL_WEIGHT = 0.25  # of the newest misfit in the usual one, so a broken node is soon usual
_MOST_ASTRAY = 0.1  # of the signal may be misplaced in a settled estimate
_BALANCE = 0.5  # the weight of all nodes' summed rounding errors against a node's own
_HYSTERESIS = 0.3  # the cost of changing a node's shift, which loses a reading or leaves a gap


@dataclass(slots=True)
class _Node:
    clock: Clock
    tried: bool = False
    """Whether enough of its thresholds have come to compare them with the others'."""
    usual: tuple[float, float] | None = None
    """Its misfit, and the variance of what does not fit."""
    shift: int = 0
    """From position to slot, for its last block."""
    rounding: float = 0.0
    """That shift less the offset."""
    moved: int = 0
    """How much later that block was put than it had been placed."""
    end: int = 0
    """The slot after that block."""


class _Waiting(NamedTuple):
    placed: Placed
    decoded: Decoded
    position: int


@dataclass(slots=True)
class _Scale:
    slots: int
    window: int
    due: float = -math.inf
    narrow: int = 0
    """How many more measurements need only search near the lags that are known."""
    exact: bool = False
    """Its last measurement left nothing to the coarser scales."""


class Aligner:
    def __init__(self, align: int, block: int, slot_of: Callable[[float], float]) -> None:
        """`slot_of` turns a block's time into slots."""
        self.misalignment = ALIGNED
        """Of the slots that were last released."""
        self._align, self._block, self._slot_of = align, block, slot_of
        self._scales = [_Scale(k, max(_WINDOW, math.ceil(2 * align / k))) for k in SCALES]
        self._nodes: dict[str, _Node] = {}
        self._waiting: list[_Waiting] = []
        self._doubts: list[tuple[int, Misalignment]] = []
        self._released_until = self._now = 0

    @property
    def is_holding(self) -> bool:
        return bool(self._waiting)

    def moved_as_last(self, placed: Placed) -> Placed:
        """For a block that is too late to be measured: moved as its node's last one was."""
        node = self._nodes.get(placed.node)
        return placed._replace(start=placed.start + node.moved) if node else placed

    def errors(self, ids: Sequence[str]) -> Floats:
        """By how many slots each clock is ahead of the mean; NaN until the signal has shown it."""
        clocks = (node.clock if (node := self._nodes.get(name)) else None for name in ids)
        return np.array([c.error(self._now) if c and c.known else np.nan for c in clocks])

    def release(
        self, new: Sequence[Placed], ids: Sequence[str], first: int, end: int
    ) -> tuple[list[Placed], list[Decoded]]:
        """Take new blocks, and give those that a batch from `first` to `end` needs, moved."""
        self._now = now = max(end + self._align, self._now)
        self._take(new, set(ids))
        self._measure(now)
        if known := [node.clock for node in self._nodes.values() if node.clock.known]:
            mean_error = statistics.fmean(clock.error(end) for clock in known)
            for clock in known:
                clock.move(mean_error)
        self._doubts = [(until, doubt) for until, doubt in self._doubts if until > first]
        doubts = [doubt for _, doubt in self._doubts]
        untried = sum(not node.tried for node in self._nodes.values() if node.end >= first)
        self.misalignment = Misalignment(
            max((doubt.std for doubt in doubts), default=0.0),
            any(doubt.severe for doubt in doubts) or untried > _MOST_ASTRAY * len(self._nodes),
        )
        return self._move(first, end)

    def _take(self, new: Sequence[Placed], roster: set[str]) -> None:
        """Hand the clocks the new blocks, and drop what is no longer needed."""
        self._nodes = {name: node for name, node in self._nodes.items() if name in roster}
        self._waiting = [each for each in self._waiting if each.placed.node in roster]
        for placed, decoded in zip(new, decode(new), strict=True):
            if not (node := self._nodes.get(placed.node)):
                node = self._nodes[placed.node] = _Node(Clock(self._align), end=placed.start)
            date = None if placed.block.time is None else self._slot_of(placed.block.time)
            self._waiting.append(_Waiting(placed, decoded, node.clock.take(placed, decoded, date)))
        longest = self._scales[-1]
        oldest = self._now - longest.slots * (longest.window + LEAST_REACH) - self._align
        for node in self._nodes.values():
            node.clock.forget_before(oldest)

    def _measure(self, now: int) -> None:
        """At each scale that is due, from the finest, until one has found the lags exactly."""
        if len(self._nodes) < 2:
            for node in self._nodes.values():
                node.tried = True
            return
        for scale in self._scales:
            if now >= scale.due:
                scale.due = now + scale.slots * scale.window / _HOPS
                self._measure_at(scale, now)
            if scale.exact:
                break

    def _measure_at(self, scale: _Scale, now: int) -> None:
        nodes, length = list(self._nodes.values()), scale.slots * scale.window
        shifts = np.array([round(node.clock.offset(now - length / 2)) for node in nodes])
        wide = LEAST_REACH + math.ceil(self._align / scale.slots)
        for reach in (LEAST_REACH, wide) if scale.narrow else (wide,):
            rows = self._thresholds(shifts, scale, now, reach)
            lags = find_lags(rows, reach)
            astray = lags.plain | self._fit_worse(lags) if scale.slots == 1 else lags.plain
            if not astray.any():
                break
        scale.narrow = 0 if astray.any() else (scale.narrow - 1) % _WIDE_EVERY
        window = rows[:, reach:-reach]
        found = np.flatnonzero(~np.isnan(lags.lags))
        most_found = len(found) > _MOST_FOUND * int(np.count_nonzero(~np.isnan(lags.misfits)))
        scale.exact = most_found and bool(
            scale.slots**2 * np.median(lags.variances[found]) < _EXACT_VARIANCE
        )
        if scale.slots == 1:
            self._note_fit(lags)
        if astray.any():
            self._doubt(window, np.where(astray, lags.misfits, 0), now)
        if not len(found):
            return
        heard = ~np.isnan(window[found])
        times = now - length + scale.slots * (heard @ np.arange(scale.window)) / heard.sum(axis=1)
        offsets = shifts[found] - scale.slots * lags.lags[found]
        clocks = [nodes[index].clock for index in found]
        # Lags are known only against one another, so most known clocks are taken to have stayed.
        surprises = [
            offset - clock.offset(time)
            for clock, offset, time in zip(clocks, offsets, times, strict=True)
            if clock.known
        ]
        offsets -= statistics.median_low(surprises or [0])
        variances = scale.slots**2 * lags.variances[found]
        for clock, offset, variance, time in zip(clocks, offsets, variances, times, strict=True):
            clock.correct(
                float(offset), float(variance), float(time), now, length + 2 * self._block
            )

    def _thresholds(self, shifts: Floats, scale: _Scale, now: int, reach: int) -> Floats:
        """Nodes by columns: the window that ends `now`, and `reach` columns on each side."""
        columns = scale.window + 2 * reach
        first = now - scale.slots * (scale.window + reach)
        rows, row = np.empty((len(shifts), columns)), np.empty(columns * scale.slots)
        for node, shift, means in zip(self._nodes.values(), shifts.tolist(), rows, strict=True):
            row[:] = np.nan
            node.clock.copy_thresholds(row, first - shift)
            means[:] = row.reshape(columns, -1).mean(axis=1)
        return rows

    def _fit_worse(self, lags: Lags) -> Mask:
        """The nodes that fit far worse than they used to, and not because the signal has faded."""
        usual = np.array([node.usual or (np.inf, np.inf) for node in self._nodes.values()])
        return np.asarray((_fits(lags) > _WORSE * usual).all(axis=1))

    def _note_fit(self, lags: Lags) -> None:
        for node, fit, plain in zip(self._nodes.values(), _fits(lags), lags.plain, strict=True):
            if np.isnan(fit[0]):
                continue
            node.tried = True
            if not plain:
                usual = fit if node.usual is None else node.usual
                node.usual = tuple(usual + _USUAL_WEIGHT * (fit - usual))

    def _doubt(self, window: Floats, misfits: Floats, now: int) -> None:
        """Blocks that were moved already keep their places, so the doubt lasts to their end."""
        spreads = np.sqrt(known_means((window - known_means(window)[:, None]) ** 2))
        heard = ~np.isnan(window).all(axis=1)
        # Two signals of variance 1 and correlation ρ differ by √(2 - 2ρ).
        share = float(np.sqrt(2 * np.nan_to_num(misfits[heard], nan=1)).mean())
        doubt = Misalignment(share * float(np.median(spreads[heard])), share > _MOST_ASTRAY)
        self._doubts.append((max(now, self._released_until), doubt))

    def _move(self, first: int, end: int) -> tuple[list[Placed], list[Decoded]]:
        """Blocks move by whole slots, rounded so that the nodes' errors cancel in their mean."""
        total = sum(node.rounding for node in self._nodes.values() if node.end >= first)
        moved, decoded, waiting = [], [], []
        for each in self._waiting:
            node, (name, start, block) = self._nodes[each.placed.node], each.placed
            unmoved = start - each.position
            wanted = float(unmoved)
            if node.clock.known:
                offset = node.clock.offset(start + block.readings / 2)
                wanted = min(max(offset, unmoved - self._align), unmoved + self._align)
            if each.position + math.floor(wanted) >= end:
                waiting.append(each)
                continue
            others = total - node.rounding if node.end >= first else total
            node.shift = _round(wanted, others, node.shift)
            node.rounding = node.shift - wanted
            total = others + node.rounding
            start, node.moved = each.position + node.shift, node.shift - unmoved
            node.end = max(node.end, start + block.readings)
            self._released_until = max(self._released_until, node.end)
            moved.append(Placed(name, start, block))
            decoded.append(each.decoded._replace(start=start, moved=node.moved))
        self._waiting = waiting
        return moved, decoded


def _fits(lags: Lags) -> Floats:
    return np.column_stack([lags.misfits, lags.misfits * lags.powers])


def _round(wanted: float, others: float, last: int) -> int:
    def cost(shift: int) -> float:
        error = shift - wanted
        return error**2 + _BALANCE * (others + error) ** 2 + (0 if shift == last else _HYSTERESIS)

    return min(math.floor(wanted), math.ceil(wanted), key=cost)
