"""The columns that a user means by a name, a part of one, a pattern or a number."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from nodes.recordings.tables import names
from nodes.recordings.tables.cells import shown
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError
from onebit_base.wording import listing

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
