"""From lines to rows of cells: finding the separator, and splitting at it."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, kind
from nodes.recordings.tables.text import Text
from onebit_base.errors import InputError

MAX_CELLS = 30_000_000  # each is a Python string while it is read

_SAMPLE_LINES = 400  # by which the separator is judged
_SAMPLE_CHARACTERS = 200_000  # which end that sample sooner where lines are long
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][^;\t|]*")
_PAIR = re.compile(r"[=:{]")  # as in a log's `node=a`, which is no column's name
_END = "\0"


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Trimmed, and without the empty cells at the end of the row."""
    width: int = 0
    """How many cells the line was written with, in a format where that may go wrong."""


@dataclass(slots=True)
class Plain:
    """What every format comes down to. It may add names and notes while its rows are read."""

    rows: Iterator[Row]
    header: list[str] | None = None
    """None where the names, if any, are still among the rows."""
    separator: str = "\t"
    units: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    """The lines that give no row."""
    text: Text | None = None


def delimited(text: Text, separator: str | None = None) -> Plain:
    separator = separator or find_separator(text.lines())
    return Plain(split(text, separator), separator=separator)


def transposed(path: Path, plain: Plain) -> Plain:
    """The columns as rows, numbered as if they were lines."""
    rows, width = [], 0
    for row in plain.rows:
        rows.append(row.cells)
        width = max(width, len(row.cells))
        check_cells(path, len(rows) * width)
    columns = map(
        trimmed, zip_longest(*([plain.header] if plain.header else []), *rows, fillvalue="")
    )
    turned = (Row(number, cells) for number, cells in enumerate(columns, 1) if cells)
    return Plain(turned, separator=plain.separator, notes=plain.notes)


def check_cells(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} takes the table over the limit of {MAX_CELLS:,} cells")


def trimmed(raw: Iterable[str]) -> list[str]:
    cells = list(map(str.strip, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split(text: Text, separator: str) -> Iterator[Row]:
    """The rows that hold anything. A space as the separator stands for any run of blanks."""
    lines: Iterable[str] = text.lines()
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    # An open quote swallows the rest of the file, and so this last line too.
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if raw == [_END]:
                return
            if raw and raw[-1].endswith(_END):
                break
            cells = trimmed(raw)
            if cells and not cells[0].startswith(("```", "sep=")):
                yield Row(line, cells, len(raw))
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"{text.path}, line {line}: a quote is never closed, or a cell is too long")


def find_separator(lines: Iterable[str]) -> str:
    sample: list[str] = []
    size = 0
    for line in lines:
        if not sample and (declared := _DECLARED.fullmatch(line)) and declared[1] != '"':
            return declared[1]
        if line.strip(" \t\n,;") and not line.startswith(("# ", "```")):
            sample.append(line[:2000].strip(" \n"))
            size += len(sample[-1])
        if len(sample) == _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    if named := separator_under_names(sample):
        return named
    # Titles come first, so the later lines are the table's.
    body = sample[len(sample) // 2 :][-50:]
    return max("\t;|, ", key=lambda separator: _fitness(sample[:30], body, separator))


def separator_under_names(lines: list[str]) -> str | None:
    """Names such as `time,node,value` over rows of as many cells make a table anywhere."""
    for number, line in enumerate(lines):
        for separator in (mark for mark in "\t;|," if mark in line and not line[:1].isdecimal()):
            [header] = split_lines([line.rstrip(separator)], separator)
            if len(header) < 3 or names.KNOWN.isdisjoint(map(names.key, header)):
                continue
            below = [each.rstrip(separator) for each in lines[number + 1 : number + 4]]
            rows = split_lines(below, separator)
            worded = all(kind(cell) is Kind.TEXT and not _PAIR.search(cell) for cell in header)
            if (
                worded
                and rows
                and all(len(row) == len(header) for row in rows)
                and any(kind(cell) is Kind.NUMBER for cell in rows[-1])
            ):
                return separator
    return None


def _fitness(top: list[str], body: list[str], separator: str) -> tuple[bool, float]:
    """Whether most lines are split, and the share of the text that falls into numbers and times."""
    rows = split_lines(body, separator)
    divided = sum(len(row) > 1 for row in rows) * 2 >= len(rows)
    cells = [cell for row in rows for cell in row]
    understood = sum(len(cell) for cell in cells if kind(cell) is not Kind.TEXT)
    share = understood / max(1, sum(map(len, cells)))
    # Blanks also occur inside cells, and commas inside numbers, so these must do clearly better.
    if separator == " ":
        return divided, share - 0.1
    widths = {len(row) for row in rows}
    named = len(widths) == 1 and any(
        len(row) in widths and all(map(_NAME.fullmatch, row)) for row in split_lines(top, separator)
    )
    if separator == ",":
        share -= 0.05
    return divided, share + 1 if named else share  # a row of names outweighs any share


def split_lines(lines: list[str], separator: str) -> list[list[str]]:
    rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines)
    return [[cell.strip() for cell in row] for row in rows]
