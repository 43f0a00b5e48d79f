"""The columns that a user means by a name, a part of one, a pattern or a number."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from nodes.recordings import quantities
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, number, shown
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError
from onebit_base.wording import listing

ROWS_SEEN = 2000
"""A column's role is judged by its first rows, so a long file takes no longer to judge."""
_ROWS_COMPARED = 200  # fewer where every column is looked at
_MOST_CHOICES = 12  # that one message offers
_NUMBERS = re.compile(r"#?([0-9]{1,9})(?:-([0-9]{1,9}))?")


def select(table: Table, spec: str, flag: str) -> list[int]:
    """The columns with this name, number or pattern, or the one whose name contains it."""
    if found := lookup(table, spec):
        return found
    if "," in spec and all(parts := [lookup(table, part.strip()) for part in spec.split(",")]):
        return [column for part in parts for column in part]
    wanted = names.folded(spec)
    found = [c for c, name in enumerate(table.names) if wanted in names.folded(name)]
    if not found or _NUMBERS.fullmatch(spec):
        raise InputError(f"{table.path}: {flag} {shown(spec)} is no column; {choices(table)}")
    if len(found) > 1:
        raise InputError(
            f"{table.path}: {flag} {shown(spec)} fits the columns "
            f"{listing(map(table.label, found))}; give a number, or a pattern with * for all"
        )
    return found


def keep_rows(table: Table, condition: str) -> Table:
    """The rows that meet a condition, COLUMN=PATTERN."""
    spec, _, pattern = condition.partition("=")
    cells = table.columns[select_one(table, spec.strip(), "--where")]
    found = list(dict.fromkeys(cells))
    wanted = {found[i] for i in names.matching(pattern.strip(), found)}
    if not wanted:
        raise InputError(
            f"{table.path}: no row meets --where {shown(condition)}; "
            f"the column holds {listing(map(shown, found))}"
        )
    kept = [cell in wanted for cell in cells]
    columns: list[Sequence[str]] = [list(compress(column, kept)) for column in table.columns]
    return replace(table, columns=columns, lines=array("q", compress(table.lines, kept)))


def lookup(table: Table, spec: str) -> list[int]:
    if spec and (found := names.matching(spec, table.names)):
        return found
    if match := _NUMBERS.fullmatch(spec):
        first, last = int(match[1]), int(match[2] or match[1])
        if first >= 1 and last <= len(table.columns):
            return list(range(first - 1, last))
        return []
    # A logger may only number its columns, and say in the rows below what they measure.
    found = sorted({c for row in table.captions for c in names.matching(spec, row) if spec})
    return [column for column in found if column < len(table.columns)]


def spec_of(table: Table, column: int) -> str:
    """What a user types for this column. A bare number would mean a column of that name."""
    spec = str(column + 1)
    return spec if lookup(table, spec) == [column] else names.quoted(f"#{spec}")


def sample(table: Table, column: int, rows: int = ROWS_SEEN) -> list[float]:
    """The numbers in a column's first rows."""
    found = (number(cell, ".") or number(cell, ",") for cell in table.columns[column][:rows])
    return [parsed[0] for parsed in found if parsed and np.isfinite(parsed[0])]


def reading_alike(table: Table, column: int, others: Iterable[int]) -> list[int]:
    """The other columns whose median is in this one's range, or off it by under half its size."""
    own = sample(table, column) or [np.nan]
    margin = abs(float(np.median(own))) / 2
    low, high = min(own) - margin, max(own) + margin
    return [
        c for c in others if low <= np.median(sample(table, c, _ROWS_COMPARED) or [np.nan]) <= high
    ]


def time_flags(table: Table, besides: int | None = None) -> list[str]:
    """The flags for each other column that could hold the time: dates, or a counter."""

    def may_be_time(column: int) -> bool:
        if table.kinds[column] is Kind.NUMBER:
            steps = np.diff(sample(table, column))
            whole = all(map(str.isdecimal, table.columns[column][:ROWS_SEEN]))
            return whole and bool(np.sum(steps > 0) > 5 * np.sum(steps < 0))
        return table.kinds[column] in (Kind.DATE, Kind.CLOCK)

    others = [c for c in range(len(table.columns)) if c != besides and may_be_time(c)]
    return [f"--time {spec_of(table, column)}" for column in others[:_MOST_CHOICES]]


def value_flags(table: Table, columns: Sequence[int], labels: Sequence[str] = ()) -> list[str]:
    """For each group of these columns, the flags that choose it. By default, names group them."""
    counts = Counter(table.names)
    labels = labels or [quantities.family(table.names[c]) or str(c) for c in columns]
    own = [
        table.names[c] if table.names[c] and counts[table.names[c]] == 1 else f"#{c + 1}"
        for c in columns
    ]
    rest = (table.names[c] for c in set(range(len(table.columns))).difference(columns))
    return list(quantities.choices(own, labels, "--value", rest).values())[:_MOST_CHOICES]


def select_one(table: Table, spec: str, flag: str) -> int:
    found = select(table, spec, flag)
    if len(found) > 1:
        fits = listing(map(table.label, found))
        raise InputError(f"{table.path}: {flag} takes one column, and {shown(spec)} fits {fits}")
    return found[0]


def choices(table: Table) -> str:
    if table.header:
        return f"the columns are {listing(map(table.label, range(len(table.columns))), 20)}"
    cells = (f"{c} ({shown(column[0])})" for c, column in enumerate(table.columns, 1))
    return f"line {table.lines[0]} has the columns {listing(cells, 20)}"
