"""Covariance and position files: a full block of numbers, perhaps with names along its edges."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.formats.packed import read_bytes
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, shown
from nodes.recordings.tables.numbers import Numbers, find_decimal
from nodes.recordings.tables.rows import delimited
from nodes.recordings.tables.table import Table, build_table
from nodes.recordings.tables.text import decode
from onebit_base.errors import InputError

_AXES = ("x", "y", "z")
_LINES_AROUND = 400  # allowed for headers and comments, beyond the limit on rows


@dataclass(frozen=True, slots=True)
class Matrix:
    values: NDArray[np.float64]
    """Two-dimensional and finite."""
    row_names: tuple[str, ...] | None
    column_names: tuple[str, ...] | None
    """One for each column of `values`."""


def read_matrix(path: Path, *, max_rows: int, square: bool) -> Matrix:
    """Read a matrix, or raise `InputError`.

    Numeric ids without a name in the corner show only in the shape of the table. `square` tells
    which to expect: True for a covariance, False for positions.
    """
    table = _read_table(path, max_rows)
    label = _label_column(table)
    columns = _number_columns(table, label)
    remedy = "write it with more or fewer than three decimals"
    decimal = find_decimal(table, columns, remedy, strict=True)
    numbers = Numbers(table, decimal, "every entry needs one")
    values = np.column_stack([numbers.read(column) for column in columns])

    header = tuple(table.names[column] for column in columns) if table.header else None
    top, first = 0, [table.columns[column][0] for column in columns]
    if header is None and square and len(values) == len(columns) + 1 and _are_ids(first):
        top, header = 1, tuple(first)
    if label is None and _ids_at_left(table, columns, values[top:], square):
        label, columns, values = columns[0], columns[1:], values[:, 1:]
        header = header and header[1:]
    values = values[top:]

    if len(values) > max_rows:
        raise InputError(f"{path} has more than the limit of {max_rows:,} rows")
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise table.error(row + top, columns[column], "is not a number; every entry needs one")
    return Matrix(values, None if label is None else _row_names(table, label, top), header)


def _read_table(path: Path, max_rows: int) -> Table:
    text = decode(path, read_bytes(path))
    # Lines are counted much faster than they are split.
    filled = (line for line in text.lines() if line.strip(" \t\n,;"))
    if next(islice(filled, max_rows + _LINES_AROUND, None), None):
        raise InputError(f"{path} has more than the limit of {max_rows:,} rows")
    return build_table(path, delimited(text))


def _label_column(table: Table) -> int | None:
    keys = [names.key(name) for name in table.names]
    if len(keys) > 1:
        for name in names.NODE:
            # In a covariance without a first column of ids, a node may be called "probe".
            if name in keys and (len(keys) != len(table.lines) or "x" in keys):
                return keys.index(name)
        if table.header and not table.header[0]:
            return 0
    if Kind.TEXT in table.kinds:
        first = table.kinds.index(Kind.TEXT)
        if len(set(table.columns[first])) > 1 or first == 0:
            return first
    # Ids may mix numbers and words.
    return 0 if len(keys) > 2 and keys[0] not in _AXES and keys[1:3] == ["x", "y"] else None


def _number_columns(table: Table, label: int | None) -> list[int]:
    keys = [names.key(name) for name in table.names]
    columns = [c for c in range(len(keys)) if c != label]
    ids = set() if label is None else set(table.columns[label])
    if {"x", "y"} <= set(keys) and not ids & set(table.names):
        axes = [keys.index(axis) for axis in _AXES if axis in keys]
        if label is not None or len(axes) == len(columns) or len(columns) != len(table.lines):
            return [c for c in axes if keys[c] != "z" or table.kinds[c] is not Kind.GAP]
    if table.header:
        # A column of remarks is no part of the matrix.
        columns = [c for c in columns if table.kinds[c] is not Kind.TEXT or table.names[c] in ids]
    if not columns:
        raise InputError(f"{table.path} has no column of numbers")
    return columns


def _ids_at_left(
    table: Table, columns: list[int], values: NDArray[np.float64], square: bool
) -> bool:
    rows, width = len(values), len(columns)
    first = table.columns[columns[0]][-rows:]
    if not _are_ids(first) or names.key(table.names[columns[0]]) in _AXES:
        return False
    if square:
        return width == rows + 1
    if table.header:
        return False
    if width == 3 and rows > 2 and all(a < b for a, b in pairwise(values[:, 0])):
        raise table.error(
            0, columns[0], "may be an id or a coordinate; add the header node,x,y or x,y,z"
        )
    return width == 4


def _are_ids(cells: Sequence[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _row_names(table: Table, column: int, top: int) -> tuple[str, ...]:
    seen: dict[str, int] = {}
    for row, name in enumerate(names.whole(table.columns[column][top:]), top):
        if not name:
            raise table.error(row, column, "is empty; every row needs its node's id")
        if name in seen:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: {shown(name)} is on line {seen[name]} too"
            )
        seen[name] = table.lines[row]
    return tuple(seen)
