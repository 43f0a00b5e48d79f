"""Arrays of numbers as tables, so that every option of the reader holds for them too."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.tables.rows import check_cells
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError

MAX_COLUMNS = 100_000  # each is a Python object, however few rows it has

Array = NDArray[Any]


class NumberColumn(Sequence[str]):
    """A column that is spelled out only where its text is asked for, which is slow."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[str]:
        return map(_spelled, self.values)

    @overload
    def __getitem__(self, rows: int) -> str: ...
    @overload
    def __getitem__(self, rows: slice) -> list[str]: ...
    def __getitem__(self, rows: int | slice) -> str | list[str]:
        if isinstance(rows, slice):
            return list(map(_spelled, self.values[rows]))
        return _spelled(self.values[rows])


def _spelled(value: np.number[Any]) -> str:
    return "" if np.isnan(value) else repr(value.item()).removesuffix(".0")


def numbered(matrix: Array) -> Iterator[tuple[str, Array]]:
    return ((str(number), column) for number, column in enumerate(matrix.T, 1))


def table_of(path: Path, columns: Iterable[tuple[str, Array]]) -> Table:
    """The columns have one length."""
    table = Table(path, ",", None, spelled=False)
    table.header = []
    for name, values in columns:
        table.header.append(name)
        table.columns.append(NumberColumn(values))
        check_cells(path, len(values) * len(table.columns))
        if len(table.columns) > MAX_COLUMNS:
            raise InputError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns")
    if not table.columns or not table.columns[0]:
        raise InputError(f"{path} has no rows of numbers")
    table.lines = array("q", np.arange(1, len(table.columns[0]) + 1, dtype=np.int64).tobytes())
    return table
