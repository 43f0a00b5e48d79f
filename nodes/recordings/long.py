"""Telling a long table from a wide one: does some column name the nodes?"""

from collections.abc import Sequence
from itertools import islice, pairwise

from nodes.recordings import quantities
from nodes.recordings.advice import UnclearError
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, is_gap
from nodes.recordings.tables.columns import ROWS_SEEN, choices, reading_alike, spec_of
from nodes.recordings.tables.table import Table

_SHARED = ("topic", "channel")  # several sensors may have the same
_VAGUE = ("id", "name", *_SHARED)  # deep in a message, these are of anything


def find_node(
    table: Table, free: list[int], time: tuple[int, ...], values: list[int]
) -> int | None:
    """The column among `free` that names the nodes, or None in a wide table.

    `values` are the columns of readings, where the user has chosen them.
    """
    kinds = [c for c in free if _names_quantities(table, c)]
    if (named := _named(table, [c for c in free if c not in kinds], time, values)) is not None:
        return named
    labels = [c for c in free if _holds_labels(table, c) and _recurs(table.columns[c])]
    words = [c for c in labels if table.kinds[c] is Kind.TEXT]
    if kinds and set(words) - set(kinds):
        raise _several_quantities(table, kinds[0])
    if (named := _named(table, free, time, values)) is not None or not labels:
        return named
    if not time:
        return next((c for c in words if take_turns(table.columns[c], True)), None)
    stamps = list(zip(*(table.columns[c] for c in time), strict=True))
    shared = len(set(stamps)) < 0.7 * len(stamps)
    likely = [
        c
        for c in labels
        if (shared and len(set(zip(table.columns[c], stamps, strict=True))) > 0.9 * len(stamps))
        or take_turns(table.columns[c], c in words)
        or _restart_time(table.columns[c], stamps)
    ]
    if len(named_by := [c for c in likely if c in words]) == 1:
        return named_by[0]
    # Words beside a single column of numbers may be its nodes, or only its status.
    alone = sum(table.kinds[c] is Kind.NUMBER for c in free) == 1
    if suspects := likely or (words if alone else []):
        problem = f"{table.path}: column {table.label(suspects[0])} may name the nodes"
        flags = [f"--node {spec_of(table, suspects[0])}", "--node none"]
        raise UnclearError(f"{problem}; {choices(table)}", flags)
    return None


def refuse_mixed_quantities(table: Table, node: int, time: tuple[int, ...], value: int) -> None:
    """A node with several rows at one time may give its temperature, then its humidity."""
    others = [
        column
        for column, kind in enumerate(table.kinds)
        if kind is Kind.TEXT and column not in (node, value, *time)
    ]
    if not others:
        return
    for column in others:
        if _names_quantities(table, column):
            cells = zip(*(table.columns[c] for c in (node, column, value)), strict=True)
            pairs = {(name, what) for name, what, reading in cells if what and not is_gap(reading)}
            if len(pairs) > len(dict(pairs)):
                raise _several_quantities(table, column)
    rows = list(zip(*(table.columns[c] for c in (node, *time)), strict=True))
    distinct = len(set(rows))
    for column in others if time and distinct < 0.7 * len(rows) else ():
        if len(set(zip(table.columns[column], rows, strict=True))) > 1.4 * distinct:
            raise _several_quantities(table, column)


def _names_quantities(table: Table, column: int) -> bool:
    found = set(table.columns[column]) - {""} if table.kinds[column] is Kind.TEXT else set()
    meanings = {quantities.meant(names.key(cell)) for cell in found} if len(found) < 100 else set()
    return len(meanings - {""}) > 1 or (
        len(found) > 1 and names.key(table.names[column]) in names.QUANTITY
    )


def _several_quantities(table: Table, column: int) -> UnclearError:
    found = dict.fromkeys(filter(None, table.columns[column]))
    usual_first = sorted(found, key=lambda cell: quantities.named(cell) != "temperature")
    name = table.names[column] or f"#{column + 1}"
    flags = (f"--where {names.quoted(f'{name}={cell}')}" for cell in usual_first[:12])
    return UnclearError(
        f"{table.path}: column {table.label(column)} names several quantities", flags
    )


def _named(table: Table, free: list[int], time: tuple[int, ...], values: list[int]) -> int | None:
    """Of the columns whose names suggest nodes, the one that tells the most sensors apart."""
    keys = {_key(table.names[c]): c for c in reversed(free)}
    # Beside a column called "value", one called "sensor" holds names, even if some are missing.
    valued = bool(keys.keys() & set(names.VALUE))
    found = [
        keys[name]
        for name in names.NODE
        if name in keys
        and (valued or _holds_labels(table, keys[name]) or _holds_ids(table, keys[name]))
        and _names_recur(table, keys[name], time)
    ]
    if len(found) < 2:
        return next(iter(found), None)
    # Messages without a reading, such as a join, may come under other names.
    given = (
        r for r in range(len(table.lines)) if not values or any(table.columns[c][r] for c in values)
    )
    rows = list(islice(given, ROWS_SEEN))
    best, *others = found
    # A device may hop between radio channels, so more channels do not mean more sensors.
    for other in (column for column in others if _key(table.names[column]) != "channel"):
        old, new = ([table.columns[c][row] for row in rows] for c in (best, other))
        more = all(new) and len(set(old)) < len(set(new)) <= len(rows) / 2
        subdivides = len(set(zip(old, new, strict=True))) == len(set(new))
        if more and (subdivides or _key(table.names[best]) in _SHARED):
            best = other
    return best


def _key(name: str) -> str:
    """A JSON path goes by its last part: `end_device_ids.device_id`."""
    last = names.key(name.rpartition(".")[2])
    return last if last in names.NODE and last not in _VAGUE else names.key(name)


def _names_recur(table: Table, column: int, time: tuple[int, ...]) -> bool:
    """A column called "probe" may hold readings, and one called "id" may number the rows."""
    cells = table.columns[column]
    distinct = set(cells)
    if _key(table.names[column]) in ("id", "name") and len(distinct) == len(cells):
        return False
    if table.kinds[column] is not Kind.NUMBER or len(distinct) == 1:
        return True
    stamps = list(zip(*(table.columns[c] for c in time), strict=True))
    if time and (len(set(stamps)) < 0.7 * len(stamps) or _restart_time(cells, stamps)):
        return True
    if take_turns(cells, False):
        return True
    whole = all(map(str.isalnum, filter(None, names.whole(list(distinct)))))
    if not whole or len(distinct) >= len(cells) > 3:
        return False
    # Whole numbers in no order may be ids, unless several sensors beside them read the same.
    others = (c for c, k in enumerate(table.kinds) if k is Kind.NUMBER and c not in (column, *time))
    peers = [c for c in reading_alike(table, column, others) if reading_alike(table, c, [column])]
    return len(peers) < 2 or _key(table.names[column]).endswith(("id", "node", "mote", "device"))


def _holds_ids(table: Table, column: int) -> bool:
    """Whole numbers, though a column of floats may write them as 7.0."""
    return all(map(str.isdecimal, names.whole(table.columns[column][:ROWS_SEEN])))


def _holds_labels(table: Table, column: int) -> bool:
    cells = table.columns[column][:ROWS_SEEN]
    if table.kinds[column] is Kind.NUMBER:
        return all(cell.isalnum() for cell in cells)
    return table.kinds[column] is Kind.TEXT and sum(map(is_gap, cells)) <= len(cells) / 10


def _recurs(cells: Sequence[str]) -> bool:
    return 1 < len(set(cells)) <= len(cells) / 2


def take_turns(cells: Sequence[str], words: bool) -> bool:
    """Whether the cells recur in rounds, as nodes' names do. Numbers must show it more clearly."""
    last: dict[str, int] = {}
    waits = []
    for row, cell in enumerate(cells[:ROWS_SEEN]):
        if cell in last:
            waits.append(row - last[cell])
        last[cell] = row
    if len(last) < 2 or len(waits) < (2 if words else 20):
        return False
    if words:
        return sum(wait > 1 for wait in waits) > 0.4 * len(waits)
    # Whole-numbered readings recur too, but at random, and not once in every round.
    return sum(0.75 < wait / len(last) < 1.25 for wait in waits) > 0.6 * len(waits)


def _restart_time(cells: Sequence[str], stamps: list[tuple[str, ...]]) -> bool:
    """Whether each label has one run of rows, and the time turns back where the next begins."""
    starts = [row for row, (a, b) in enumerate(pairwise(cells), 1) if a != b]
    if not starts or len(starts) != len(set(cells)) - 1:
        return False

    def rises(row: int) -> bool:
        return names.natural(" ".join(stamps[row - 1])) < names.natural(" ".join(stamps[row]))

    return sum(rises(row) != rises(1) for row in starts) > len(starts) / 2
