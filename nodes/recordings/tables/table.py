"""A file as columns of text, without its titles, comments, repeated headers and totals."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, zip_longest
from pathlib import Path

from nodes.recordings.advice import UnclearError
from nodes.recordings.options import SECONDS
from nodes.recordings.tables.cells import UNIT, Kind, kind, number, shown
from nodes.recordings.tables.header import find_header
from nodes.recordings.tables.names import (
    DATE_PARTS,
    KNOWN,
    STEP,
    TIME,
    from_text,
    key,
    time_unit,
    unit,
    whole,
)
from nodes.recordings.tables.rows import Plain, Row, check_cells
from onebit_base.errors import InputError

_SAMPLE_ROWS = 400  # in which the header is looked for: more than any usual preamble
_SAMPLE_CELLS = 200_000  # which end that search sooner in a very wide table
_CHUNK_CELLS = 100_000  # turned from rows into columns at once, to bound the memory
_FOOTER_ROWS = 10  # at the end, that may be totals or remarks
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t"}
SUMMARY = re.compile(
    r"(grand )?(totals?|summe|sum|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count):?",
    re.IGNORECASE,
)


class EmptyError(InputError):
    """The file has no numbers at all."""


@dataclass
class Table:
    path: Path
    separator: str
    header: list[str] | None
    columns: list[Sequence[str]] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    """Each row's line in the file."""
    notes: list[str] = field(default_factory=list)
    """What the reader decided or left out, for the user to check."""
    captions: list[list[str]] = field(default_factory=list)
    """The rows between the names and the data: units, serial numbers and the like."""
    skipped: list[int] = field(default_factory=list)
    """The lines that hold something, yet are neither names nor data."""
    widths: "array[int]" = field(default_factory=lambda: array("q"))
    header_width: int = 0
    unfinished: bool = False
    """The last line has no end."""
    spelled: bool = True
    """The cells are text. Otherwise the file holds an array of numbers."""
    period: float | None = None
    """The seconds from row to row, where the file states them apart from its rows."""
    full_scale: float | None = None
    """The largest sample that a sound file could hold. None for any other file."""
    _noted: set[str] = field(default_factory=set)

    @cached_property
    def names(self) -> list[str]:
        return whole(list(map(from_text, self.header))) if self.header else [""] * len(self.columns)

    @cached_property
    def kinds(self) -> list[Kind]:
        if not self.spelled:
            return [Kind.NUMBER] * len(self.columns)
        return [column_kind(column) for column in self.columns]

    @cached_property
    def units(self) -> list[str]:
        """The caption with units that are known. Among few captions, it is else the first."""
        known = (
            row for row in self.captions if any(re.fullmatch(UNIT, c) or time_unit(c) for c in row)
        )
        row = next(known, self.captions[0] if 0 < len(self.captions) <= 2 else [])
        return [cell if kind(cell) is Kind.TEXT else "" for cell in row]

    def label(self, column: int) -> str:
        number, name = str(column + 1), self.names[column]
        return number if name in ("", number) else f"{number} ({shown(name)})"

    def error(self, row: int, column: int, problem: str) -> InputError:
        """An error that quotes a cell, and goes on with `problem`."""
        return InputError(f"{self.quote(row, column)} {problem}")

    def quote(self, row: int, column: int) -> str:
        place = "line" if self.spelled else "row"
        where = f"{self.path}, {place} {self.lines[row]}, column {self.label(column)}"
        return f"{where}: {shown(self.columns[column][row])}"

    def note(self, message: str) -> None:
        self.notes.append(message)

    def note_first(self, message: str, line: int) -> None:
        """Note only the first line at which something happens."""
        if message not in self._noted:
            self._noted.add(message)
            self.note(f"{message} (first at line {line}).")

    def note_untimed(self, rows: list[int]) -> None:
        first = self.lines[rows[0]]
        self.note(f"Rows whose clock was not set are left out: {len(rows):,}, from line {first}.")

    def unit(self, column: int) -> str:
        named = unit(self.names[column])
        return named if re.fullmatch(UNIT, named) else "".join(self.units[column : column + 1])

    def time_unit(self, column: int) -> str:
        """The symbol of the unit of time that stands below the column's name or in it, if any."""
        below = "".join(self.units[column : column + 1])
        return time_unit(below) or time_unit(unit(self.names[column]))


def build_table(
    path: Path, plain: Plain, line: int | None = None, progress: Callable[[str], object] = str
) -> Table:
    """`line` is that of the names, or 0 for none."""
    table = Table(path, plain.separator, plain.header, notes=plain.notes, skipped=plain.skipped)
    rows = plain.rows if plain.header is not None else _start(table, plain.rows, line)
    columns = _fill(table, rows, progress)
    if plain.units:
        table.captions.append(plain.units)
    count = len(table.lines)
    _drop_footer(table, columns)
    table.columns = list(columns)
    if not table.lines:
        raise EmptyError(f"{path} has no rows of numbers")
    if text := plain.text:
        table.unfinished = len(table.lines) == count and text.data[-1:] not in b"\r\n\0"
        if text.guessed and _has_foreign_letters(table):
            table.note("The text is not UTF-8; names are read as cp1252 (--encoding sets another).")
    return table


def column_kind(cells: Sequence[str]) -> Kind:
    """What most of a column's filled cells hold, judged on a spread of them."""
    for spread in (cells[:: len(cells) // 50 + 1], cells):
        counts: Counter[Kind] = Counter()
        for cell, count in islice(Counter(spread).items(), 100):
            counts[kind(cell)] += count
        del counts[Kind.GAP]
        if counts:
            return max(counts, key=lambda k: (counts[k], k is not Kind.TEXT))
    return Kind.GAP


def _start(table: Table, rows: Iterator[Row], line: int | None) -> Iterator[Row]:
    """Set the header, and give the rows from the first one of data."""
    if line:
        while (header := next(rows, None)) and header.line < line:
            table.skipped.append(header.line)
        if header is None or header.line != line:
            raise InputError(f"{table.path}, line {line}: no names here; check --header")
        table.header, table.header_width = header.cells, header.width
        return rows
    sample: list[Row] = []
    cells = 0
    for row in rows:
        sample.append(row)
        cells += len(row.cells)
        if len(sample) == _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) > 20):
            break
    if not sample:
        raise EmptyError(f"{table.path} is empty")
    header, start = find_header(sample, table.separator)
    if header and line != 0:
        if start < len(sample):
            _complete(header.cells, sample[start].cells, table.separator)
        table.header, table.header_width = header.cells, max(header.width, len(header.cells))
        table.captions = [row.cells for row in sample[:start] if row.line > header.line]
        table.period = _stated_step(header.cells, table.captions)
    names_at = header.line if header and table.header else None
    table.skipped += [row.line for row in sample[:start] if row.line != names_at]
    return chain(sample[start:], rows)


def _stated_step(header: list[str], captions: list[list[str]]) -> float | None:
    """An oscilloscope may give the seconds between its samples once, beside the units."""
    for name, cell in (pair for row in captions for pair in zip(header, row, strict=False)):
        step = number(cell, ".") or number(cell, ",")
        if key(name) in STEP and step and 1e-15 < step[0] < 1e9:
            return step[0] * SECONDS[time_unit(unit(name)) or "s"]
    return None


def _complete(header: list[str], first: list[str], separator: str) -> None:
    """Between blanks one name may cover a date and its clock; R gives the corner no name."""
    readings = first[len(header) - 1 :]
    timed = len(header) > 1 and all(key(name) in (*TIME, *DATE_PARTS) for name in header[:-1])
    if timed and all(kind(c) is Kind.NUMBER and ("." in c or separator != ",") for c in readings):
        header += header[-1:] * (len(readings) - 1)  # one name stands over all readings
    if len(header) != len(first) - 1:
        return
    if separator == " " and Kind.CLOCK in (kinds := [kind(cell) for cell in first]):
        header.insert(kinds.index(Kind.CLOCK), "")
    elif key(header[0]) not in KNOWN and (
        first[0] in header or (separator == " " and first[0] in ("0", "1"))
    ):
        header.insert(0, "")


def _fill(table: Table, rows: Iterable[Row], progress: Callable[[str], object]) -> list[list[str]]:
    header = table.header
    columns: list[list[str]] = []
    chunk: list[list[str]] = []
    width = len(header or ())
    for line, cells, written in rows:
        if cells == header or (cells[0].startswith("#") and _is_comment(cells)):
            continue
        if len(cells) > width:
            if header and len(cells) > len(header):
                raise _too_many_cells(table, line, cells, width)
            width = max(len(cells), len(header or ()))
        chunk.append(cells)
        table.lines.append(line)
        table.widths.append(written)
        if len(chunk) * width > _CHUNK_CELLS:
            _append(table, columns, chunk, width)
            chunk = []
            progress(f"{table.path.name}, line {line:,}")
    _append(table, columns, chunk, width)
    return columns


def _too_many_cells(table: Table, line: int, cells: list[str], width: int) -> UnclearError:
    problem = (
        f"{table.path}, line {line}: {len(cells)} cells under {width} names, the last being "
        f"{shown(cells[-1])}; quote any cell that holds the separator {table.separator!r}"
    )
    others = (name for name, mark in _SEPARATORS.items() if any(mark in cell for cell in cells))
    remedies = [f"--separator {name}" for name in others]
    if all(kind(cell) in (Kind.TEXT, Kind.GAP) for cell in cells):
        remedies.append(f"--header {line}")
    return UnclearError(problem, remedies, ", or give {}")


def _is_comment(cells: list[str]) -> bool:
    """`#N/A` is a gap, and `#3,20.5` is a node's row."""
    return kind(cells[0]) is Kind.TEXT and (len(cells) == 1 or not cells[0][1:2].isalnum())


def _append(table: Table, columns: list[list[str]], chunk: list[list[str]], width: int) -> None:
    total = len(table.lines)
    check_cells(table.path, total * width)
    columns += [[""] * (total - len(chunk)) for _ in range(width - len(columns))]
    # Equal cells share one string: ids, times and rounded readings repeat a lot.
    shared: dict[str, str] = {}
    for column, cells in zip_longest(columns, zip_longest(*chunk, fillvalue="")):
        column.extend(map(shared.setdefault, cells, cells) if cells else [""] * len(chunk))


def _drop_footer(table: Table, columns: list[list[str]]) -> None:
    for _ in range(min(_FOOTER_ROWS, len(table.lines) - 1)):
        cells = [column[-1] for column in columns]
        kinds = {kind(cell) for cell in cells} - {Kind.GAP}
        words = kinds == {Kind.TEXT} and sum(map(bool, cells)) == 1
        # A node may be called "max", but then it has other rows too.
        summary = not kinds & {Kind.DATE, Kind.CLOCK} and any(
            SUMMARY.fullmatch(column[-1]) and column.count(column[-1]) == 1 for column in columns
        )
        if not words and not summary:
            return
        first = next(cell for cell in cells if cell and kind(cell) is Kind.TEXT)
        table.skipped.append(table.lines.pop())
        table.note(f"Line {table.skipped[-1]} ({shown(first)}) is left out as a footer.")
        for column in columns:
            column.pop()


def _has_foreign_letters(table: Table) -> bool:
    words = [set(c) for c, k in zip(table.columns, table.kinds, strict=True) if k is Kind.TEXT]
    return any(c.isalpha() and not c.isascii() for w in chain(table.names, *words) for c in w)
