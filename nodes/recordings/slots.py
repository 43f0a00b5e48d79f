"""From timed readings to a grid of slots by nodes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from onebit_base.errors import InputError

MAX_SLOTS = 5_000_000  # a replay keeps several numbers for each
MAX_GRID = 50_000_000  # slots times nodes: 400 MB of readings
MAX_PAUSE = 1000
"""A longer run of empty slots is cut out, so that a stray date costs no memory."""
_SOON = 0.2  # a copy follows within this share of the time between new values
_MOST_COPIES = 12  # a longer run of one value is a steady sensor


@dataclass(frozen=True, slots=True)
class Readings:
    """One entry a reading, ordered by node and then by time. NaN is a report of no reading."""

    nodes: NDArray[np.intp]
    times: NDArray[np.float64]
    values: NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Slots:
    period: float
    times: NDArray[np.float64]
    """One a slot."""
    index: NDArray[np.intp]
    """The slot of each reading."""
    cuts: NDArray[np.intp]
    """The slots that follow a pause which was cut out."""
    regular: bool
    """The nodes keep to the period."""
    copies: int
    """The readings that only repeat a transmission."""


def find_slots(readings: Readings, period: float | None) -> Slots:
    copies = _copies(readings) if period is None else np.zeros(len(readings.times), bool)
    if copies.any():
        # A copy takes the time of its original, so that both fall into one slot.
        originals = np.flatnonzero(~copies)[np.cumsum(~copies) - 1]
        readings = replace(readings, times=readings.times[originals])
    steps = np.diff(readings.times)[np.diff(readings.nodes) == 0]
    steps = steps[steps > 0]
    moments, where = np.unique(readings.times, return_inverse=True)
    usual = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 1.0
    laps = steps / (period or usual)
    regular = np.count_nonzero(np.abs(laps - np.round(laps)) < 0.1) >= 0.6 * len(steps)

    # At a node's time, do most of the others read too?
    shared = (
        np.count_nonzero(~copies) / len(moments) - 1 >= (len(np.unique(readings.nodes)) - 1) / 2
    )
    if period is None and (shared or np.all(np.diff(moments) > 0.75 * usual)):
        # The nodes read together, so each time is a slot, and no reading is lost to jitter.
        # Unix times are exact only to a fraction of a microsecond.
        period = float(f"{round(usual, 6) if moments[-1] > 1e8 else usual:.7g}") or usual
        strides = np.maximum(1, np.round(np.diff(moments) / usual))
    else:
        period = period or _rounded(usual)
        moments, where = _binned(readings.times, period)
        strides = np.round(np.diff(moments) / period)

    cut = strides > MAX_PAUSE + 1
    positions = np.concatenate([[0], np.cumsum(np.where(cut, 1, strides))]).astype(np.intp)
    count = int(positions[-1]) + 1
    check_grid(count, int(readings.nodes.max()) + 1, period)
    times = np.interp(np.arange(count), positions, moments)
    return Slots(
        period, times, positions[where], positions[1:][cut], bool(regular), int(copies.sum())
    )


def _copies(readings: Readings) -> NDArray[np.bool_]:
    """A radio may send each reading several times over, or several gateways may hear it.

    A copy has the value before it, and comes far sooner than a new value does. None is marked
    unless there are enough to upset the period.
    """
    steps, same_node = np.diff(readings.times), np.diff(readings.nodes) == 0
    equal = np.diff(readings.values) == 0
    renewals = steps[same_node & ~equal & (steps > 0)]
    copies = np.zeros(len(readings.times), bool)
    if len(renewals) >= 2:
        soon = np.quantile(renewals, 0.1, method="lower") * _SOON
        copies[1:] = same_node & equal & (steps < soon)
    late = np.count_nonzero(copies[1:] & (steps > 0))
    originals = np.count_nonzero(~copies)
    return copies if originals / 4 < late <= _MOST_COPIES * originals else np.zeros_like(copies)


def check_grid(slots: int, nodes: int, period: float) -> None:
    if slots > MAX_SLOTS or slots * nodes > MAX_GRID:
        fewer_nodes = "" if slots > MAX_SLOTS else ", or keep fewer nodes with --only"
        raise InputError(
            f"{slots:,} slots of {period:g} s by {nodes:,} nodes is over the limit of "
            f"{MAX_SLOTS:,} slots or {MAX_GRID:,} cells; take a shorter part, or give a longer "
            f"--period{fewer_nodes}"
        )


def fill(readings: Readings, slots: Slots, nodes: int, hold: float | None) -> NDArray[np.float64]:
    """The grid. A node is asked once a slot, so its last reading there counts, not their mean."""
    grid = np.full((len(slots.times), nodes), np.nan)
    given = np.flatnonzero(~np.isnan(readings.values))
    cells = slots.index[given] * nodes + readings.nodes[given]
    last = np.append(np.diff(cells) != 0, True)
    grid.flat[cells[last]] = readings.values[given[last]]
    if hold is not None:
        edges = np.searchsorted(readings.nodes, np.arange(nodes + 1))
        for node in range(nodes):
            own = slice(edges[node], edges[node + 1])
            _hold(grid[:, node], slots.times, slots.index[own], readings.values[own], hold)
    return grid


def _hold(
    column: NDArray[np.float64],
    times: NDArray[np.float64],
    index: NDArray[np.intp],
    values: NDArray[np.float64],
    hold: float,
) -> None:
    """Let a node's latest report stand in its empty slots; a report of no reading stands too."""
    latest = np.searchsorted(index, np.arange(len(column)), side="right") - 1
    stands = np.isnan(column) & (latest >= 0) & (times - times[index[latest]] <= hold * (1 + 1e-9))
    column[stands] = values[latest[stands]]


def _rounded(period: float) -> float:
    """The period that was meant, where a node's clock runs a little fast or slow."""
    if period % 60 == 0:
        return period
    rounder = (float(f"{period:.{digits}g}") for digits in (1, 2, 3, 4))
    return next(value for value in rounder if abs(value / period - 1) < 0.002)


def _binned(
    times: NDArray[np.float64], period: float
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The time of each slot that has readings, and each reading's place among those."""
    if float(np.abs(times).max()) > period * 1e15:
        raise InputError(f"a period of {period:g} s is too short for these times; see --period")
    origin = np.floor(np.median(times) / period)
    laps = (times - origin * period) / period
    phase = np.exp(2j * np.pi * laps).mean()
    if abs(phase) > 0.3:
        # The readings come in bursts: centre the slots there, so that no burst is split.
        centre = round(float(np.angle(phase)) / (2 * np.pi) * 60) / 60
        bins = np.floor(laps - centre + 0.5)
    else:
        centre, bins = 0.0, np.floor(laps + 1e-6)
    filled, where = np.unique(bins, return_inverse=True)
    return (origin + filled + centre) * period, where
