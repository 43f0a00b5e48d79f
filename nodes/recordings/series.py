"""One file's readings, node by node."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.advice import UnclearError
from nodes.recordings.damage import drop_codes
from nodes.recordings.layout import Layout
from nodes.recordings.options import RecordingOptions
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, is_gap, kind, shown
from nodes.recordings.tables.numbers import Numbers, find_decimal
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError
from onebit_base.wording import listing

Sources = dict[str, tuple[int, NDArray[np.intp] | None]]
"""Each node's column, and its rows unless it has them all."""

_MOST_WORDS = 8  # more spellings of "no reading" than this are something else


@dataclass(frozen=True, slots=True)
class Series:
    name: str
    rows: NDArray[np.intp]
    """The rows in which the node reports, be it a reading or that it has none."""
    values: NDArray[np.float64]
    reference: bool = False
    unit: str = ""


def read_series(
    table: Table, layout: Layout, options: RecordingOptions, logger: str | None
) -> list[Series]:
    """`logger` is the node's name, should the file turn out to hold just one."""
    if not table.header and not layout.time and options.header is None:
        _refuse_numbered_header(table, layout)
    columns = [*layout.values, *([] if layout.reference is None else [layout.reference])]
    decimal = options.decimal or find_decimal(table, columns)
    units = [
        cells
        for name, cells in zip(table.names, table.columns, strict=True)
        if names.key(name) in names.UNIT
    ]

    every_row = np.arange(len(table.lines))

    def missing_flags(numbers: Numbers) -> list[str]:
        """One remedy for all words in the columns of readings, unless there are too many."""
        cells: dict[str, None] = {}
        for column, rows in chosen.values() if table.spelled else ():
            own = table.columns[column]
            cells |= dict.fromkeys(own if rows is None else (own[row] for row in rows.tolist()))
        words = list(islice(numbers.strays(cells), _MOST_WORDS + 1))
        flags = " ".join(f"--missing {names.quoted(word)}" for word in words)
        return [flags] if 0 < len(words) <= _MOST_WORDS else []

    def read(name: str, column: int, rows: NDArray[np.intp] | None, reference: bool) -> Series:
        numbers = Numbers(table, decimal, "correct it", options.missing)
        try:
            values = numbers.read(column, rows)
        except InputError as error:
            if line := _line_of_names(table, column, numbers):
                raise UnclearError(str(error), [f"--header {line}"], ", or give {}") from None
            wording = ", or if it means no reading, leave it out with {}"
            raise UnclearError(str(error), missing_flags(numbers), wording) from None
        rows = every_row if rows is None else rows
        reports = ~np.isnan(values)
        if options.hold is not None:
            # An empty cell says nothing, while "unavailable" ends a reading that is being held.
            reports = np.array([bool(table.columns[column][row]) for row in rows.tolist()])
        unit = numbers.unit or table.unit(column) or "".join(cells[rows[0]] for cells in units)
        if not reports.all():
            rows, values = rows[reports], values[reports]
        return Series(name, rows, values, reference, unit)

    sources: Sources
    if layout.node is not None:
        sources = _probes(table, layout, _groups(table, layout.node, layout.values), logger)
    elif logger is not None and len(layout.values) == 1:
        sources = {logger: (layout.values[0], None)}
    else:
        sources = {name: (column, None) for name, column in _sensors(table, layout).items()}

    found = list(sources)
    truth = set()
    if layout.reference is None and options.reference not in (None, "none"):
        truth = set(names.matching(str(options.reference), found))
    wanted = {i for pattern in options.only for i in names.picked(pattern, found)} | truth
    chosen = {
        name: sources[name] for i, name in enumerate(found) if i in wanted or not options.only
    }
    series = [
        read(name, *sources[name], i in truth) for i, name in enumerate(found) if name in chosen
    ]
    if layout.reference is not None:
        name = table.names[layout.reference] or f"column {layout.reference + 1}"
        series.append(read(name, layout.reference, None, True))
    if "none" not in options.missing and table.full_scale is None:  # sound has no error codes
        drop_codes(table, [each.values for each in series])
    if silent := [each.name for each in series if np.isnan(each.values).all()]:
        table.note(f"No readings from {listing(map(shown, silent))}.")
    return [each for each in series if not np.isnan(each.values).all()]


def _line_of_names(table: Table, column: int, numbers: Numbers) -> int | None:
    """The line of the column's first word, if it has nothing but words: a table may start there."""
    cells = table.columns[column]
    for word in islice(numbers.strays(dict.fromkeys(cells)), 1):
        row = cells.index(word)
        kinds = [kind(each[row]) for each in table.columns if each[row]]
        if len(kinds) > 1 and set(kinds) == {Kind.TEXT}:
            return table.lines[row]
    return None


def _probes(
    table: Table, layout: Layout, devices: dict[str, NDArray[np.intp]], logger: str | None
) -> Sources:
    """A node for each device, or with several columns of readings, for each device and column."""
    if len(layout.values) == 1:
        return {device: (layout.values[0], rows) for device, rows in devices.items()}
    alone, probes = len(devices) == 1 and logger is None, _sensors(table, layout)
    return {
        probe if alone else f"{device}:{probe}": (column, rows)
        for device, rows in devices.items()
        for probe, column in probes.items()
    }


def _sensors(table: Table, layout: Layout) -> dict[str, int]:
    sensors: dict[str, int] = {}
    counts = Counter(table.names[column] for column in layout.values)
    for position, column in enumerate(layout.values, 1):
        name = table.names[column] or (f"column {column + 1}" if table.header else str(position))
        if counts[name] > 1:
            table.note(f"The columns called {shown(name)} are told apart by their numbers.")
        while counts[name] > 1 or name in sensors:
            name = f"{name} {column + 1}"
        sensors[name] = column
    return sensors


def _refuse_numbered_header(table: Table, layout: Layout) -> None:
    first = [table.columns[column][0] for column in layout.values]
    below = [cell for column in layout.values for cell in table.columns[column][1:20]]
    ids = len(set(first)) == len(first) > 2 and all(map(str.isdecimal, first))
    if ids and sum(map(str.isdecimal, below)) < len(below) / 2:
        problem = f"{table.quote(0, layout.values[0])} may be a node's id or a reading"
        raise UnclearError(problem, [f"--header {table.lines[0]}", "--header 0"])


def _groups(table: Table, node: int, columns: Sequence[int]) -> dict[str, NDArray[np.intp]]:
    """The rows of each node of a long table that ever gives a number."""
    cells, values = table.columns[node], [table.columns[column] for column in columns]
    codes = {name: code for code, name in enumerate(dict.fromkeys(cells))}
    coded = np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells))
    order = np.argsort(coded, kind="stable")
    groups = dict(zip(codes, np.split(order, np.cumsum(np.bincount(coded))[:-1]), strict=True))
    for row in groups.pop("", order[:0]).tolist():
        if not all(is_gap(column[row]) for column in values):
            raise table.error(row, node, "names no node, yet the row has a reading")
    # Home Assistant exports switches and doors along with the sensors.
    wordy = [
        name
        for name, rows in groups.items()
        if not any(kind(column[row]) is Kind.NUMBER for column in values for row in rows)
    ]
    if wordy:
        table.note(f"No readings from {listing(map(shown, wordy))}.")
    kept = sorted(groups.keys() - wordy, key=names.natural)
    spellings: dict[str, str] = {}
    for name in kept:
        if (first := spellings.setdefault(names.folded(name), name)) != name:
            lines = " and ".join(str(table.lines[groups[each][0]]) for each in (first, name))
            table.note(f"{shown(first)} and {shown(name)} (lines {lines}) count as two nodes.")
    return {name: groups[cell] for name, cell in zip(names.whole(kept), kept, strict=True)}
