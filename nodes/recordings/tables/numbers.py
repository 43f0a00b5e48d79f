"""Columns of text as numbers. The decimal mark is decided once for a whole file."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.advice import UnclearError
from nodes.recordings.tables.arrays import NumberColumn
from nodes.recordings.tables.cells import Kind, is_gap, number, shown
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError

# Sums of squares must stay finite.
LARGEST = 1e100


def find_decimal(
    table: Table, columns: Sequence[int], remedy: str = "", strict: bool = False
) -> str:
    """The mark that these columns' numbers use. `1,234` does not tell; `strict` never assumes."""
    if not table.spelled:
        return "."
    others = {c for c, k in enumerate(table.kinds) if k is Kind.NUMBER} - set(columns)
    doubt: tuple[int, str] | None = None
    whole = False
    for column in chain(columns, sorted(others)):
        if doubt is None and column in others:
            break
        for cell in dict.fromkeys(table.columns[column]):
            if "." not in cell and "," not in cell:
                whole = whole or (column not in others and number(cell, ".") is not None)
                continue
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point is not None and (doubt is None or ("," in cell and "," not in doubt[1])):
                doubt = column, cell
    if doubt is None:
        return "."
    column, cell = doubt
    mark = "," if "," in cell else "."
    if mark == "." and table.separator != ";":
        return mark
    # Among numbers such as 998, a 1.002 may well be a thousand and two.
    if table.separator == ";" and not whole and not strict:
        table.note(f"The {mark!r} in {shown(cell)} is read as the decimal mark (see --decimal).")
        return mark
    row = table.columns[column].index(cell)
    problem = f"{table.quote(row, column)} may hold a decimal mark or a thousands mark"
    flags = ["--decimal point", "--decimal comma"]
    raise UnclearError(f"{problem}; {remedy}" if remedy else problem, flags)


class Numbers:
    """Reads the columns of one file, and holds them to one decimal mark and one unit."""

    def __init__(self, table: Table, decimal: str, remedy: str, missing: Sequence[str] = ()):
        self._table, self._decimal, self._remedy = table, decimal, remedy
        self._words = {word.casefold() for word in missing}
        codes = (number(word, ".") or number(word, ",") for word in missing)
        self._codes = {code[0] for code in codes if code}
        self.unit = ""

    def read(self, column: int, rows: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """A column, or some rows of it, with NaN in the gaps."""
        everything = self._table.columns[column]
        if isinstance(everything, NumberColumn) and rows is None:
            return self._unspelled(column, everything)
        cells = everything if rows is None else [everything[row] for row in rows.tolist()]
        values = dict.fromkeys(cells, math.nan)
        for cell in values:
            try:
                values[cell] = self._value(cell)
            except InputError as problem:
                row = cells.index(cell) if rows is None else int(rows[cells.index(cell)])
                raise self._table.error(row, column, str(problem)) from None
        return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def strays(self, cells: Iterable[str]) -> Iterator[str]:
        """The cells that are refused, but that might mean that there is no reading."""
        for cell in cells:
            parsed = number(cell, ".") or number(cell, ",")
            if abs(parsed[0]) > LARGEST if parsed else not self._is_gap(cell):
                yield cell

    def _is_gap(self, cell: str) -> bool:
        return is_gap(cell) or cell.casefold() in self._words

    def _unspelled(self, column: int, cells: NumberColumn) -> NDArray[np.float64]:
        # A code is compared at the array's own precision: float32 has no exact -999.9.
        with np.errstate(all="ignore"):
            values = cells.values.astype(np.float64)
            for code in self._codes:
                values[cells.values == code] = np.nan
        values[np.isinf(values)] = np.nan
        for row in np.flatnonzero(np.abs(values) > LARGEST)[:1]:
            raise self._table.error(row, column, f"is beyond the limit of {LARGEST:g}")
        return values

    def _value(self, cell: str) -> float:
        parsed = number(cell, self._decimal)
        if parsed is None:
            if self._is_gap(cell):
                return math.nan
            if number(cell, "," if self._decimal == "." else "."):
                raise InputError(f"does not fit this file's decimal mark, {self._decimal!r}")
            raise InputError(f"is not a number; {self._remedy}")
        value, unit = parsed
        if value in self._codes:
            return math.nan
        if abs(value) > LARGEST:
            raise InputError(f"is beyond the limit of {LARGEST:g}; {self._remedy}")
        self.unit = self.unit or unit
        if unit and unit != self.unit:
            raise InputError(f"is not in {self.unit}, as the numbers before it are")
        return value
