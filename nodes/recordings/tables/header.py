"""Where a table starts: titles and export details, then perhaps names and units, then data."""

import re
from collections import Counter
from collections.abc import Sequence

from nodes.recordings.tables import names
from nodes.recordings.tables.cells import UNIT, Kind, kind
from nodes.recordings.tables.rows import Row

_VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
_UNIT = re.compile(rf"[(\[].*[)\]]|(?![ABCFKVW]$)(?:{UNIT})|m?s|sec|min|units?|-")
_COLUMNS_SEEN = 100  # enough to tell a row of names from a row of data


def find_header(sample: Sequence[Row], separator: str) -> tuple[Row | None, int]:
    """The row of names, if there is one, and the index of the first row of data."""
    kinds = [[kind(cell) for cell in row.cells[:_COLUMNS_SEEN]] for row in sample]
    filled = [i for i, row in enumerate(kinds) if any(k in _VALUES for k in row)]
    if not filled:
        return sample[0], 1
    body = filled[len(filled) // 2 :]
    width = max(len(sample[i].cells) for i in body)
    usual = _usual_kinds(kinds, body)
    start = _first_data(kinds, body, usual)
    for i in range(max(0, start - 1), min(start + 1, len(sample) - 1)):
        named = i > 0 and len(sample[i - 1].cells) >= width and Kind.TEXT in kinds[i - 1][1:]
        if not named and _is_numbered_header(sample[i].cells, sample[i + 1 :], width):
            return sample[i], i + 1

    above = [_uncommented(row, width, separator) for row in sample[:start]]
    candidates = [
        i for i, row in enumerate(above) if _may_be_header(row.cells, kinds[i], width, separator)
    ]
    if not candidates:
        # A damaged first row is data all the same, and is reported as such.
        while start and _may_be_data(kinds[start - 1], min(width, _COLUMNS_SEEN)):
            start -= 1
        return None, start
    best = max(candidates, key=lambda i: (_merit(above[i].cells, width), i))
    # Units and other captions may lie between the names and the data.
    last = max((i for i in range(best + 1, start) if _is_caption(kinds[i], usual)), default=best)
    data = (i for i in range(last + 1, start) if i in filled or _all_gaps(sample[i], kinds[i]))
    return above[best], next(data, start)


def _is_caption(kinds: list[Kind], usual: dict[int, Kind]) -> bool:
    """Words where the data has numbers, and no time or no reading: so no damaged row of data."""
    pairs = [(k, usual[c]) for c, k in enumerate(kinds) if usual.get(c) in _VALUES]
    untimed = (Kind.GAP, Kind.DATE) in pairs or (Kind.GAP, Kind.CLOCK) in pairs
    unlike = all(k is not expected for k, expected in pairs)
    return (Kind.TEXT, Kind.NUMBER) in pairs and (untimed or unlike)


def _usual_kinds(kinds: list[list[Kind]], body: list[int]) -> dict[int, Kind]:
    seen: dict[int, Counter[Kind]] = {}
    for i in body:
        for column, k in enumerate(kinds[i]):
            if k is not Kind.GAP:
                seen.setdefault(column, Counter())[k] += 1
    return {column: counts.most_common(1)[0][0] for column, counts in seen.items()}


def _first_data(kinds: list[list[Kind]], body: list[int], usual: dict[int, Kind]) -> int:
    """The first row that is shaped like the later ones."""

    def agreement(row: list[Kind]) -> int:
        pairs = [(k, usual[c]) for c, k in enumerate(row) if usual.get(c) in _VALUES]
        if any(k is not expected and k is not Kind.GAP for k, expected in pairs):
            return 0
        return sum(k is expected for k, expected in pairs)

    agreements = [agreement(row) for row in kinds]
    enough = max(1, min(agreements[i] for i in body))
    fits = (
        i
        for i, row in enumerate(kinds)
        if agreements[i] >= enough and not _names_follow(kinds[i + 1 : body[0]], len(row))
    )
    return next(fits, body[0])


def _names_follow(kinds: list[list[Kind]], width: int) -> bool:
    """Export details such as `Interval,60` look like data, but a wider row of words follows."""
    return any(len(row) > width and all(k is Kind.TEXT for k in row) for row in kinds[:30])


def _is_numbered_header(cells: list[str], below: Sequence[Row], width: int) -> bool:
    """`,1,2,3` or `node,1,2,3`: numeric ids after a corner that is empty or a known name."""
    corner, ids = cells[0], names.whole(cells[1:])
    return (
        (not corner or names.key(corner) in names.KNOWN)
        and len(set(ids)) == len(ids) >= max(1, width - 1)
        and all(cell.isdecimal() for cell in ids)
        and all(row.cells[0] and row.cells[0] != corner for row in below)
    )


def _uncommented(row: Row, width: int, separator: str) -> Row:
    first, *rest = row.cells
    if first == "#" and separator == " " and len(rest) >= width:
        return row._replace(cells=rest)
    return row._replace(cells=[first.removeprefix("# "), *rest])


def _may_be_header(cells: list[str], kinds: list[Kind], width: int, separator: str) -> bool:
    if Kind.DATE in kinds or Kind.TEXT not in kinds or cells[0].endswith(":"):
        return False
    numbers = [cell for cell, k in zip(cells, kinds, strict=False) if k is Kind.NUMBER]
    if names.key(cells[0]) not in names.KNOWN and not all(map(str.isdecimal, names.whole(numbers))):
        return False
    if len(cells) > 1 and any(names.key(cell) in names.KNOWN for cell in cells):
        return separator != " " or abs(len(cells) - width) <= 1
    if separator == " ":
        return width - 1 <= len(cells) <= width
    return len(cells) >= min(width, max(2, width - 1))


def _all_gaps(row: Row, kinds: list[Kind]) -> bool:
    """A slot without readings. A row of nothing but dashes is taken for a row of units."""
    return Kind.TEXT not in kinds and not set(row.cells) <= {"", "-"}


def _may_be_data(kinds: list[Kind], width: int) -> bool:
    words = kinds.count(Kind.TEXT)
    return not words or (len(kinds) > width / 2 and words < len(kinds) / 2)


def _merit(cells: list[str], width: int) -> tuple[bool, bool, int]:
    """Names beat group names and units: they fill the row, are familiar, and differ."""
    words = {cell for cell in cells if cell and not _UNIT.fullmatch(cell)}
    return len(cells) >= width, any(names.key(w) in names.KNOWN for w in words), len(words)
