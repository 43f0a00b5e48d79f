"""What the reader tells the user: how it read the files, and what looks doubtful."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nodes.recordings import quantities
from nodes.recordings.files import File
from nodes.recordings.options import SECONDS, RecordingOptions
from nodes.recordings.slots import Readings, Slots, fill
from nodes.recordings.tables.cells import Kind, shown
from nodes.recordings.tables.columns import lookup
from nodes.recordings.tables.times import unix_unit
from onebit_base.wording import listing

_ENOUGH_ROWS = 10  # to tell a pattern from chance
_HOLDS = ((1, "h"), (6, "h"), (1, "d"), (7, "d"), (100, "d"))  # tried in turn, to advise one
_FULL_ENOUGH = 0.7  # the share of cells with a reading below which a hold is worth advising


@dataclass(frozen=True, slots=True)
class Source:
    """Where in the files things were found, in words."""

    time: str
    readings: str
    left_out: str


def find_source(files: list[File], options: RecordingOptions) -> Source:
    """Of the first file with readings: the others are mostly like it."""
    file = next(file for file in files if file.series)
    table, layout = file.table, file.layout

    def columns(chosen: list[int] | tuple[int, ...]) -> str:
        return _numbered("column", list(map(table.label, chosen)))

    if layout.time:
        time = columns(layout.time)
    elif table.period and not options.time:
        time = "the file's sample rate"
    else:
        time = "none, so each row is a slot" if layout.node is None else "none"
    readings = columns(layout.values)
    if layout.node is not None:
        readings += f", for each name in {columns([layout.node])}"
    if len(files) > 1:
        readings += f" of {table.path.name}, the first of {len(files):,} files"

    used = {*layout.time, *layout.values, layout.node, layout.reference}
    unused = [c for c, cells in enumerate(table.columns) if c not in used and any(cells)]
    left_out = [columns(unused)] if unused else []
    if table.skipped:
        left_out.append(_numbered("line", list(map(str, sorted(table.skipped)))))
    if rows := np.count_nonzero(np.isnan(file.times)):
        left_out.append(f"{rows:,} of {len(file.times):,} rows")
    left_out += [f"the rows that do not meet {shown(condition)}" for condition in options.where]
    return Source(time, readings, "; ".join(left_out) or "no column or row")


def _numbered(noun: str, labels: list[str]) -> str:
    return f"{noun} {labels[0]}" if len(labels) == 1 else f"{noun}s {listing(labels, 4)}"


def file_notes(files: list[File]) -> list[str]:
    """Each note once, with its file's name where it does not hold for them all."""
    places: dict[str, list[str]] = {}
    for file in files:
        for note in dict.fromkeys(file.table.notes):
            places.setdefault(note, []).append(file.table.path.name)
    return [
        note if len(found) == len(files) else f"{listing(found, 2)}: {note}"
        for note, found in places.items()
    ]


def slot_notes(
    files: list[File],
    readings: Readings,
    slots: Slots,
    values: NDArray[np.float64],
    options: RecordingOptions,
) -> list[str]:
    notes = []
    if slots.copies:
        notes.append(f"{slots.copies:,} copies of a transmission do not set the period.")
    if not slots.regular and options.period is None:
        notes.append(
            f"The readings keep no steady period; slots are {slots.period:g} s (--period)."
        )
    given = ~np.isnan(readings.values) & (readings.nodes < values.shape[1])
    filled = np.count_nonzero(~np.isnan(values))
    if (
        options.hold is None
        and (spare := np.count_nonzero(given) - filled - slots.copies) > filled / 20
    ):
        notes.append(f"{spare:,} readings give way to a later one in the same slot (--period).")
    if options.hold is None and filled < _FULL_ENOUGH * values.size:
        notes.append(f"{1 - filled / values.size:.0%} of the cells are gaps.")
        if hold := _hold_that_fills(readings, slots, values.shape[1]):
            notes[-1] += f" If the sensors report only changes, fill them with --hold {hold}."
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


def unlike_notes(
    files: list[File], sensors: list[str], labels: list[str], options: RecordingOptions
) -> list[str]:
    """An export often mixes thermometers with hygrometers, and their mean means nothing."""
    if len(set(labels)) == 1:
        return []
    columns = {name for file in files for name in file.table.names}
    flag = (
        "--value" if columns.issuperset(sensors) and not options.value + options.only else "--only"
    )
    # A pattern might also fit nodes that are left out already.
    rest = columns.difference(sensors) if flag == "--value" else None if options.only else ()
    groups = quantities.choices(sensors, labels, flag, rest)
    flags = "; ".join(f"{group}: {flags}" for group, flags in groups.items())
    return [f"The nodes seem to measure different things, yet are averaged. Choose {flags}"]


def doubts(
    files: list[File], sensors: list[str], values: NDArray[np.float64], labels: list[str]
) -> Iterator[str]:
    """Signs that a column was taken for something that it is not."""
    for file in files:
        if len(file.times) < _ENOUGH_ROWS:
            continue
        table, layout = file.table, file.layout
        if layout.node is not None:
            if len(file.series) > len(file.times) * len(layout.values) * 0.7 and np.ptp(file.times):
                yield f"Most names in column {table.label(layout.node)} come only once."
            continue
        if lone := [s.name for s in file.series if s.rows.tolist() == [0]]:
            yield f"Only the first row has a number for {listing(map(shown, lone))}."
        if len(layout.time) == 1 and table.kinds[layout.time[0]] is Kind.NUMBER:
            steps = np.diff(file.times)
            if min(np.sum(steps < 0), np.sum(steps > 0)) > len(steps) / 5:
                yield f"The times in column {table.label(layout.time[0])} go up and down."
                name = table.names[layout.time[0]]
                if name.isdecimal() and lookup(table, f"#{name}") not in ([], [layout.time[0]]):
                    yield f"A name wins over a number: for column {name}, write --time '#{name}'."
    if len(values) >= _ENOUGH_ROWS and not any(file.layout.time for file in files):
        for name, label, column in zip(sensors, labels, values.T, strict=True):
            apart = labels.count(label) == 1 < len(labels) or unix_unit(column[0])
            if apart and np.all(np.diff(column) > 0):
                yield f"{shown(name)} only rises, as a time would, yet counts as a node."


def _hold_that_fills(readings: Readings, slots: Slots, nodes: int) -> str | None:
    for count, unit in _HOLDS:
        held = fill(readings, slots, int(readings.nodes.max()) + 1, count * SECONDS[unit])
        if np.mean(~np.isnan(held[:, :nodes])) >= _FULL_ENOUGH:
            return f"{count}{unit}"
    return None
