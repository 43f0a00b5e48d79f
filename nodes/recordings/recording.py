"""A recording: one or more files of readings, as one table of slots by nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.recordings import clocks, quantities, remarks
from nodes.recordings.advice import Adviser, UnclearError
from nodes.recordings.files import File, list_files, read_files
from nodes.recordings.options import RecordingOptions
from nodes.recordings.slots import Readings, check_grid, fill, find_slots
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import shown
from nodes.recordings.tables.columns import value_flags
from nodes.recordings.tables.table import Table
from nodes.recordings.tables.times import (
    ZONE_WORDING,
    Clock,
    Stamps,
    find_date_order,
    read_times,
    time_unit_flags,
)
from onebit_base.errors import InputError
from onebit_base.wording import listing

_TRIAL_BYTES = 8_000_000  # read again to try advice: a few seconds' worth
_FEWEST_TRIALS = 2  # so that both sides of an either-or are tried
_MOST_TRIALS = 40  # however small the files are


@dataclass(frozen=True, slots=True)
class Recording:
    ids: tuple[str, ...]
    """Unique, and each fit to be one level of an MQTT topic."""
    times: NDArray[np.float64]
    """Seconds on `clock`, one a slot, rising."""
    readings: NDArray[np.float64]
    """Slots by nodes, with NaN in the gaps."""
    reference: NDArray[np.float64]
    """One a slot, NaN where there is none."""
    period: float
    clock: Clock
    reference_name: str | None
    """None where the reference is the mean of the readings."""
    source: remarks.Source
    notes: tuple[str, ...]
    """What the reader decided or left out. Show them to the user."""
    doubtful: bool
    """A note says that a column may have been taken for something that it is not."""
    full_scale: float | None
    """The largest sample that the files could hold, if they are sound files of one kind."""


def read_recording(
    paths: Sequence[Path], options: RecordingOptions, progress: Callable[[str], object] = str
) -> Recording:
    """Read these files, and the tables in these folders, or raise `InputError`.

    `progress` is told now and then what is being read.
    """
    try:
        return _read(paths, options, progress)
    except UnclearError as error:
        unclear = error.with_traceback(None)  # which frees the tables

    def is_sound(trial: RecordingOptions) -> bool:
        return not _read(paths, trial, progress).doubtful

    raise Adviser(is_sound, _trials(list_files(paths, []))).advised(unclear, options)


def _trials(paths: list[Path]) -> int:
    if not all(path.is_file() for path in paths):
        return 0  # a pipe can be read only once
    size = sum(path.stat().st_size for path in paths)
    return min(max(_TRIAL_BYTES // (size + 1), _FEWEST_TRIALS), _MOST_TRIALS)


def _read(
    paths: Sequence[Path], options: RecordingOptions, progress: Callable[[str], object]
) -> Recording:
    notes: list[str] = []
    files = read_files(paths, options, progress, notes)
    progress("the times")
    clock = _date([file for file in files if file.series], options)
    _tell_apart(files, options)
    sensors, truth = _roster(files, options)
    ids = names.node_ids(sensors)
    notes += remarks.file_notes(files)
    if renamed := [
        f"{shown(a)} to {shown(b)}" for a, b in zip(sensors, ids, strict=True) if a != b
    ]:
        notes.append(f"Renamed to fit an MQTT topic: {listing(renamed, 3)}.")

    nodes = {name: index for index, name in enumerate(sensors)}
    width = len(sensors) + 1 if truth else len(sensors)  # the reference comes last
    if period := _period_of_rows(files, options):
        times, grid = _rows_as_slots(files, nodes, width, period)
    else:
        readings = _gather(files, nodes)
        slots = find_slots(readings, options.period)
        grid = fill(readings, slots, width, options.hold)
        times, period = slots.times, slots.period
        notes += remarks.slot_notes(files, readings, slots, grid[:, : len(sensors)], options)
    values = np.ascontiguousarray(grid[:, : len(sensors)])

    units = {series.name: series.unit for file in files for series in file.series}
    labels = quantities.unlike(sensors, [units[name] for name in sensors], values)
    doubts = list(dict.fromkeys(remarks.doubts(files, sensors, values, labels)))
    scales = {file.table.full_scale for file in files}
    return Recording(
        ids,
        times,
        values,
        reference=grid[:, -1].copy() if truth else _mean(values, options.valid),
        period=period,
        clock=clock,
        reference_name=truth,
        source=remarks.find_source(files, options),
        notes=(*notes, *doubts, *remarks.unlike_notes(files, sensors, labels, options)),
        doubtful=bool(doubts),
        full_scale=scales.pop() if len(scales) == 1 else None,
    )


def _date(files: list[File], options: RecordingOptions) -> Clock:
    """Give every used row its time."""
    stamps = [Stamps(file.table, file.layout.time) for file in files]
    order = find_date_order(stamps, options)
    kept: dict[Clock, Path] = {}
    for file, each in zip(files, stamps, strict=True):
        nodes = [series.rows for series in file.series]
        used = np.zeros(len(file.times), bool)
        for own in nodes:
            used[own] = True
        rows = np.flatnonzero(used)
        wide, clock = file.layout.node is None, Clock.ELAPSED
        if each.columns:
            repeats = np.zeros(len(file.times))
            file.times[rows], repeats[rows], clock = read_times(each, rows, order, options)
            clocks.mend(file.table, file.times, repeats, clock, [rows] if wide else nodes)
        else:
            slots = rows if wide else clocks.rounds(nodes, len(file.times))[rows]
            file.times[rows] = slots * _row_step(file.table, options)
        kept.setdefault(clock, file.table.path)
        if np.isnan(file.times[rows]).any():
            timed = ((series, ~np.isnan(file.times[series.rows])) for series in file.series)
            file.series = [
                replace(s, rows=s.rows[k], values=s.values[k]) for s, k in timed if k.any()
            ]
    if len(kept) > 1 and kept.keys() != {Clock.UNIX, Clock.UTC}:
        problem = f"{' and '.join(map(str, kept.values()))} keep time in different ways"
        if Clock.ELAPSED in kept:
            raise UnclearError(problem, time_unit_flags())
        raise UnclearError(problem, ["--timezone UTC"], ZONE_WORDING)
    return next(iter(kept), Clock.ELAPSED)


def _row_step(table: Table, options: RecordingOptions) -> float:
    """The seconds from row to row in a table without times."""
    if table.period and not options.time:
        return table.period
    return options.period or 1.0


def _period_of_rows(files: list[File], options: RecordingOptions) -> float | None:
    """The period, if the files are arrays whose rows are the slots already."""
    if options.hold or any(
        f.table.spelled or f.layout.time or f.layout.node is not None for f in files
    ):
        return None
    steps = {_row_step(file.table, options) for file in files}
    period = options.period or min(steps)
    return period if all(math.isclose(step, period) for step in steps) else None


def _rows_as_slots(
    files: list[File], nodes: dict[str, int], width: int, period: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times, and the grid with the reference last. Rows without a reading stay slots."""
    count = max(len(file.times) for file in files)
    check_grid(count, width, period)
    by_node = np.full((width, count), np.nan)
    for series in (series for file in files for series in file.series):
        by_node[-1 if series.reference else nodes[series.name], series.rows] = series.values
    return np.arange(count, dtype=np.float64) * period, by_node.T


def _tell_apart(files: list[File], options: RecordingOptions) -> None:
    """Wide files with the same columns continue each other, unless they cover the same time."""
    wide = [file for file in files if file.layout.node is None and file.series]
    if (clash := _overlap(wide)) is None:
        return
    if not options.value:
        flags = value_flags(wide[0].table, wide[0].layout.values)
        raise UnclearError(clash, flags, "; if each file is one logger, choose its column with {}")
    for file in wide:
        stem = file.table.path.stem
        file.series = [
            s if s.reference else replace(s, name=f"{stem}:{s.name}") for s in file.series
        ]
        file.table.note("Each chosen column of each file is a node of its own.")


def _overlap(files: list[File]) -> str | None:
    latest: dict[str, tuple[float, Path]] = {}
    for file in sorted(files, key=lambda file: float(np.nanmin(file.times))):
        middle, end = float(np.nanmedian(file.times)), float(np.nanmax(file.times))
        for name in (series.name for series in file.series if not series.reference):
            # Files without times all start at 0, so one cannot continue another.
            if name in latest and (latest[name][0] >= middle or not file.layout.time):
                return (
                    f"{latest[name][1]} and {file.table.path} both have {shown(name)} at one time"
                )
            latest[name] = end, file.table.path
    return None


def _roster(files: list[File], options: RecordingOptions) -> tuple[list[str], str | None]:
    """The sensors' names, and the reference's."""
    everything = [series for file in files for series in file.series]
    sensors = list(dict.fromkeys(s.name for s in everything if not s.reference))
    truths = list(dict.fromkeys(s.name for s in everything if s.reference))
    where = listing((str(file.table.path) for file in files), 2)
    if not sensors:
        hint = " of the nodes that --only names" if options.only else ""
        raise InputError(f"{where}: no readings{hint}")
    if len(truths) > 1:
        raise InputError(f"{where}: the reference may be {listing(truths)}; see --reference")
    if not truths and options.reference not in (None, "none"):
        raise InputError(
            f"{where}: --reference {shown(str(options.reference))} is no column or node with "
            f"readings; the nodes are {listing(map(shown, sensors))}"
        )
    for pattern in options.only:
        if not names.picked(pattern, sensors + truths):
            raise InputError(f"{where}: --only {shown(pattern)} fits no node with readings")
    if all(file.layout.node is not None for file in files):
        sensors.sort(key=names.natural)
    return sensors, truths[0] if truths else None


def _gather(files: list[File], indices: dict[str, int]) -> Readings:
    parts = [(file, series) for file in files for series in file.series]
    nodes = np.repeat(
        [len(indices) if s.reference else indices[s.name] for _, s in parts],
        [len(s.rows) for _, s in parts],
    )
    times = np.concatenate([file.times[s.rows] for file, s in parts])
    values = np.concatenate([s.values for _, s in parts])
    order = np.lexsort((times, nodes))
    return Readings(nodes[order], times[order], values[order])


def _mean(values: NDArray[np.float64], valid: tuple[float, float] | None) -> NDArray[np.float64]:
    low, high = valid or (-np.inf, np.inf)
    counted = (values >= low) & (values <= high)
    if not counted.any():
        raise InputError(
            f"no reading is within --valid {low:g} {high:g}; "
            f"they run from {np.nanmin(values):g} to {np.nanmax(values):g}"
        )
    counts = counted.sum(axis=1)
    mean: NDArray[np.float64] = values.sum(axis=1, where=counted) / np.where(counts, counts, np.nan)
    return mean
