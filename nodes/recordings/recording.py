"""A recording: one or more files of readings, as one table of slots by nodes."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.recordings import clocks, quantities
from nodes.recordings.damage import check_rows
from nodes.recordings.formats.choose import read_table
from nodes.recordings.formats.packed import TABLE_SUFFIXES, tables_among, unpack
from nodes.recordings.layout import Layout, find_layout
from nodes.recordings.options import RecordingOptions
from nodes.recordings.series import Series, read_series
from nodes.recordings.slots import Readings, Slots, check_grid, fill, find_slots
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import shown
from nodes.recordings.tables.columns import keep_rows
from nodes.recordings.tables.rows import check_cells
from nodes.recordings.tables.table import Table
from nodes.recordings.tables.times import Clock, Stamps, find_date_order, read_times
from onebit_base.errors import InputError, file_errors
from onebit_base.wording import listing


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
    period: float = 1.0
    clock: Clock = Clock.ELAPSED
    reference_name: str | None = None
    """None where the reference is the mean of the readings."""
    notes: tuple[str, ...] = ()
    """What the reader decided or left out. Show them to the user."""
    full_scale: float | None = None
    """The largest sample that the files could hold, if they are sound files of one kind."""


@dataclass(slots=True)
class _File:
    table: Table
    layout: Layout
    series: list[Series]
    times: NDArray[np.float64]
    """One a row; NaN where the row is not used."""


def read_recording(
    paths: Sequence[Path], options: RecordingOptions, progress: Callable[[str], object] = str
) -> Recording:
    """Read these files, and the tables in these folders, or raise `InputError`.

    `progress` is told now and then what is being read.
    """
    notes: list[str] = []
    files = _read_files(list_files(paths, notes), options, progress, notes)
    progress("the times")
    clock = _date([file for file in files if file.series], options)
    _tell_apart(files, options)
    sensors, truth = _roster(files, options)
    nodes = {name: index for index, name in enumerate(sensors)}
    if period := _period_of_rows(files, options):
        times, grid = _rows_as_slots(files, nodes, bool(truth), period)
        slot_notes = []
    else:
        readings = _gather(files, nodes)
        slots = find_slots(readings, options.period)
        grid = fill(readings, slots, len(sensors) + bool(truth), options.hold)
        times, period = slots.times, slots.period
        slot_notes = _slot_notes(files, readings, slots, grid[:, : len(sensors)], options)
    values = np.ascontiguousarray(grid[:, : len(sensors)])
    ids = names.node_ids(sensors)

    notes += _file_notes(files)
    if renamed := [
        f"{shown(a)} to {shown(b)}" for a, b in zip(sensors, ids, strict=True) if a != b
    ]:
        notes.append(f"Renamed to fit an MQTT topic: {listing(renamed, 3)}.")
    notes += slot_notes
    notes += _unlike_nodes(files, sensors, values, options)
    reference = grid[:, -1].copy() if truth else _mean(values, options.valid)
    scales = {file.table.full_scale for file in files}
    full_scale = scales.pop() if len(scales) == 1 else None
    return Recording(ids, times, values, reference, period, clock, truth, tuple(notes), full_scale)


def list_files(paths: Sequence[Path], notes: list[str]) -> list[Path]:
    """The files that these paths stand for."""
    found: list[Path] = []
    for path in paths:
        with file_errors(f"cannot read {path}"):
            inside = sorted(path.iterdir()) if path.is_dir() else None
        tables = tables_among(inside or [], notes)
        if inside is not None and not tables:
            raise InputError(f"{path} holds no file that ends in {', '.join(TABLE_SUFFIXES)}")
        found += tables or [path]
    if not found:
        raise InputError("a recording needs at least one file")
    return found


def _read_files(
    paths: list[Path],
    options: RecordingOptions,
    progress: Callable[[str], object],
    notes: list[str],
) -> list[_File]:
    for path, count in Counter(path.absolute() for path in paths).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times")
    tables, cells = [], 0
    for name, data in chain.from_iterable(unpack(path, notes) for path in paths):
        progress(name.name)
        tables.append(table := read_table(name, data, options, progress))
        check_cells(name, cells := cells + len(table.lines) * len(table.columns))
    stems = Counter(table.path.stem for table in tables)
    files = []
    for table in tables:
        path = table.path
        progress(f"the numbers in {path.name}")
        check_rows(table)
        for condition in options.where:
            table = keep_rows(table, condition)
        layout = find_layout(table, options)
        logger = path.stem if stems[path.stem] == 1 else f"{path.parent.name}-{path.name}"
        series = read_series(table, layout, options, logger if len(tables) > 1 else None)
        files.append(_File(table, layout, series, np.full(len(table.lines), np.nan)))
    return files


def _date(files: list[_File], options: RecordingOptions) -> Clock:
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
        raise InputError(
            f"{' and '.join(map(str, kept.values()))} keep time in different ways; give "
            "--timezone for dates without a zone, or --time-unit for plain numbers"
        )
    return next(iter(kept), Clock.ELAPSED)


def _row_step(table: Table, options: RecordingOptions) -> float:
    """The seconds from row to row in a table without times."""
    if table.period and not options.time:
        return table.period
    return options.period or 1.0


def _period_of_rows(files: list[_File], options: RecordingOptions) -> float | None:
    """The period, if the files are arrays whose rows are the slots already."""
    if options.hold or any(
        f.table.spelled or f.layout.time or f.layout.node is not None for f in files
    ):
        return None
    steps = {_row_step(file.table, options) for file in files}
    period = options.period or min(steps)
    return period if all(math.isclose(step, period) for step in steps) else None


def _rows_as_slots(
    files: list[_File], nodes: dict[str, int], has_reference: bool, period: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times, and the grid with the reference last. Rows without a reading stay slots."""
    count = max(len(file.times) for file in files)
    check_grid(count, len(nodes) + has_reference, period)
    by_node = np.full((len(nodes) + has_reference, count), np.nan)
    for series in (series for file in files for series in file.series):
        by_node[-1 if series.reference else nodes[series.name], series.rows] = series.values
    return np.arange(count, dtype=np.float64) * period, by_node.T


def _tell_apart(files: list[_File], options: RecordingOptions) -> None:
    """Wide files with the same columns continue each other, unless they cover the same time."""
    wide = [file for file in files if file.layout.node is None and file.series]
    if (clash := _overlap(wide)) is None:
        return
    if not options.value:
        raise InputError(f"{clash}; if each file is one logger, choose its column with --value")
    for file in wide:
        stem = file.table.path.stem
        file.series = [
            s if s.reference else replace(s, name=f"{stem}:{s.name}") for s in file.series
        ]
        file.table.note("Each chosen column of each file is a node of its own.")


def _overlap(files: list[_File]) -> str | None:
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


def _roster(files: list[_File], options: RecordingOptions) -> tuple[list[str], str | None]:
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
        if not names.matching(pattern, [s.rpartition(":")[2] for s in sensors] + sensors + truths):
            raise InputError(f"{where}: --only {shown(pattern)} fits no node with readings")
    if all(file.layout.node is not None for file in files):
        sensors.sort(key=names.natural)
    return sensors, truths[0] if truths else None


def _gather(files: list[_File], indices: dict[str, int]) -> Readings:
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


def _file_notes(files: list[_File]) -> list[str]:
    """Each note once, with its file's name where it does not hold for them all."""
    places: dict[str, list[str]] = {}
    for file in files:
        for note in dict.fromkeys(file.table.notes):
            places.setdefault(note, []).append(file.table.path.name)
    return [
        note if len(found) == len(files) else f"{listing(found, 2)}: {note}"
        for note, found in places.items()
    ]


def _slot_notes(
    files: list[_File],
    readings: Readings,
    slots: Slots,
    values: NDArray[np.float64],
    options: RecordingOptions,
) -> list[str]:
    notes = []
    if not slots.regular and options.period is None:
        notes.append(
            f"The readings keep no steady period; slots are {slots.period:g} s (--period)."
        )
    given = ~np.isnan(readings.values) & (readings.nodes < values.shape[1])
    filled = np.count_nonzero(~np.isnan(values))
    if options.hold is None and (spare := np.count_nonzero(given) - filled) > filled / 20:
        notes.append(f"{spare:,} readings give way to a later one in the same slot (--period).")
    if options.hold is None and filled < 0.7 * values.size:
        notes.append(
            f"{1 - filled / values.size:.0%} of the cells are gaps. If the sensors report only "
            "changes, let each reading stand with --hold 1h or the like."
        )
    if len(slots.cuts):
        # The shorter side of the first cut is where a stray date would be.
        cut = int(slots.cuts[0])
        side = slots.index == (cut - 1 if cut < len(slots.times) / 2 else cut)
        moment = readings.times[side][0]
        file = next(file for file in files if (file.times == moment).any())
        line = file.table.lines[int(np.argmax(file.times == moment))]
        notes.append(
            f"Long pauses cut out: {len(slots.cuts):,}. The first is next to {file.table.path}, "
            f"line {line}; check the time there."
        )
    return notes


def _unlike_nodes(
    files: list[_File], sensors: list[str], values: NDArray[np.float64], options: RecordingOptions
) -> list[str]:
    """An export often mixes thermometers with hygrometers, and their mean means nothing."""
    units = {series.name: series.unit for file in files for series in file.series}
    labels = quantities.unlike(sensors, [units[name] for name in sensors], values)
    if len(set(labels)) == 1:
        return []
    columns = {name for file in files for name in file.table.names}
    flag = (
        "--value" if columns.issuperset(sensors) and not options.value + options.only else "--only"
    )
    # A pattern might also fit nodes that are left out already.
    rest = columns.difference(sensors) if flag == "--value" else None if options.only else ()
    flags = quantities.choices(sensors, labels, flag, rest)
    return [f"The nodes seem to measure different things, yet are averaged. Choose {flags}"]
