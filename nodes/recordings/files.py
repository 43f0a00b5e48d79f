"""From paths to each file's table, layout and readings."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.damage import check_rows
from nodes.recordings.formats.choose import read_table
from nodes.recordings.formats.packed import TABLE_SUFFIXES, tables_among, unpack
from nodes.recordings.layout import Layout, find_layout
from nodes.recordings.options import RecordingOptions
from nodes.recordings.series import Series, read_series
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind
from nodes.recordings.tables.columns import keep_rows
from nodes.recordings.tables.rows import check_cells
from nodes.recordings.tables.table import EmptyError, Table
from onebit_base.errors import InputError, file_errors
from onebit_base.wording import listing


@dataclass(slots=True)
class File:
    table: Table
    layout: Layout
    series: list[Series]
    times: NDArray[np.float64]
    """One a row; NaN where the row is not used."""


def list_files(paths: Sequence[Path], notes: list[str]) -> list[Path]:
    """The files that these paths stand for."""
    found: list[Path] = []
    for path in paths:
        with file_errors(f"cannot read {path}"):
            inside = sorted(path.iterdir()) if path.is_dir() else None
        tables = tables_among(inside or [], path, notes)
        if inside is not None and not tables:
            raise InputError(f"{path} holds no file that ends in {', '.join(TABLE_SUFFIXES)}")
        found += tables or [path]
    if not found:
        raise InputError("a recording needs at least one file")
    return found


def read_files(
    paths: Sequence[Path],
    options: RecordingOptions,
    progress: Callable[[str], object],
    notes: list[str],
) -> list[File]:
    tables = _read_tables(paths, options, progress, notes)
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
        files.append(File(table, layout, series, np.full(len(table.lines), np.nan)))
    return files


def _read_tables(
    paths: Sequence[Path],
    options: RecordingOptions,
    progress: Callable[[str], object],
    notes: list[str],
) -> list[Table]:
    """A folder or an archive may hold details of the export too, and these are left out."""
    listed = list_files(paths, notes)
    for path, count in Counter(path.absolute() for path in listed).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times")
    tables: list[Table] = []
    details: list[Table] = []
    empty: dict[str, EmptyError] = {}
    cells = 0
    for path in listed:
        for name, data in unpack(path, notes):
            progress(name.name)
            named = path in paths and path not in name.parents
            try:
                table = read_table(name, data, options, progress)
            except EmptyError as error:
                if named:
                    raise
                empty[name.name] = error
                continue
            check_cells(name, cells := cells + len(table.lines) * len(table.columns))
            (tables if named or not _lists_details(table) else details).append(table)
    if not tables and not details:
        raise next(iter(empty.values()))
    if unread := [*empty, *(table.path.name for table in details if tables)]:
        notes.append(f"Not read, since they hold no readings: {listing(unread)}.")
    return tables or details


def _lists_details(table: Table) -> bool:
    """Each row has a word of its own and no time, as in `serial,1234` or a list of stations."""
    if {Kind.DATE, Kind.CLOCK} & set(table.kinds):
        return False
    keys = [names.key(name) for name in table.names]
    is_timed = not set(keys).isdisjoint(names.TIME)
    naming = [] if is_timed else [column for column, key in enumerate(keys) if key in names.NODE]
    words = (table.columns[column] for column in (0, *naming) if table.kinds[column] is Kind.TEXT)
    return any(
        len(set(cells)) == len(cells) and not any(re.search(r"\d:\d\d", cell) for cell in cells)
        for cells in words
    )
