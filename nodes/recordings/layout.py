"""Which columns hold the time, the node and the readings: as told, or where it is clear."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from nodes.recordings import quantities
from nodes.recordings.advice import UnclearError
from nodes.recordings.long import find_node, refuse_mixed_quantities, take_turns
from nodes.recordings.options import RecordingOptions
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import UNIT, Kind, kind
from nodes.recordings.tables.columns import (
    ROWS_SEEN,
    choices,
    lookup,
    reading_alike,
    sample,
    select,
    select_one,
    spec_of,
    time_flags,
    value_flags,
)
from nodes.recordings.tables.table import SUMMARY, Table
from nodes.recordings.tables.times import unix_unit
from onebit_base.errors import InputError
from onebit_base.wording import listing

_UNIT = re.compile(UNIT)
_ABOUT_A_VALUE = re.compile(r"(?i)value|raw|error|std|quality|flag|status|code|id$")
_HOUSEKEEPING = ("signal", "voltage", "position")  # what a device says about itself
_PART_RANGES = (range(1970, 2100), range(1, 13), range(1, 32), range(24), range(60), range(60))


@dataclass(frozen=True, slots=True)
class Layout:
    time: tuple[int, ...]
    """Empty where each row is a slot."""
    node: int | None
    """None in a wide table."""
    values: tuple[int, ...]
    reference: int | None


def find_layout(table: Table, options: RecordingOptions) -> Layout:
    values = [c for spec in options.value for c in select(table, spec, "--value")]
    node = (
        None if options.node in (None, "none") else select_one(table, str(options.node), "--node")
    )
    if table.period and not options.time:
        time: tuple[int, ...] = ()
    else:
        time = _time(table, options.time, {*values, node} if options.node else set())
    free = [c for c in range(len(table.columns)) if c not in time]
    if options.node is None and len(free) > 1 and table.spelled:
        # A pattern such as * is meant for the readings, and leaves the nodes' names alone.
        taken = {c for c in values if table.kinds[c] is not Kind.TEXT}
        node = find_node(table, [c for c in free if c not in taken], time, sorted(taken))
    free = [c for c in free if c != node]
    reference = _reference(table, options.reference, free, set(values))
    free = [c for c in free if c != reference]
    if options.value:
        allowed = set(free)
        values = [c for c in dict.fromkeys(values) if c in allowed]
    else:
        values = _values(table, free, node is not None)
    if not values:
        raise InputError(f"{table.path}: no column of readings; {choices(table)}")
    if node is not None and not options.value:
        _refuse_unlike_probes(table, node, values)
    if node is not None and not time and len(set(table.columns[node])) > 1:
        if not take_turns(table.columns[node], True):
            problem = f"{table.path}: a long table needs a column of times; {choices(table)}"
            raise UnclearError(problem, time_flags(table, node))
        table.note(
            "There are no times, so a slot ends when a node reports again. "
            "To log MQTT with times: mosquitto_sub -F '%U %t %p'."
        )
    if node is not None:
        refuse_mixed_quantities(table, node, time, values[0])
    return Layout(time, node, tuple(values), reference)


def _refuse_unlike_probes(table: Table, node: int, values: list[int]) -> None:
    """A device's columns may be probes of one kind, or its battery and signal strength."""
    if len(value_flags(table, values)) <= 1:
        return

    def is_measured(column: int) -> bool:
        if quantity := quantities.named(table.names[column]):
            return quantity not in _HOUSEKEEPING
        return not all(value.is_integer() for value in sample(table, column))

    likely = list(filter(is_measured, values)) or values
    likely.sort(key=lambda column: quantities.named(table.names[column]) != "temperature")
    raise UnclearError(
        f"{table.path}: column {table.label(node)} names the nodes, and the readings may be in "
        f"{listing(map(table.label, values))}",
        value_flags(table, likely),
        "; choose, such as with {}",
    )


def _time(table: Table, specs: Sequence[str], taken: set[int | None]) -> tuple[int, ...]:
    if tuple(specs) == ("none",):
        return ()
    if specs:
        given = [c for spec in specs for c in select(table, spec, "--time")]
        return _with_clock(table, given[0]) if len(given) == 1 else tuple(given)
    keys = [names.key(name) for name in table.names]
    if Kind.DATE not in table.kinds and (parts := _date_parts(table, keys)):
        return parts
    named = [keys.index(name) for name in names.TIME if name in keys]
    dated = [c for c, k in enumerate(table.kinds) if k is Kind.DATE and keys[c] not in names.VALUE]
    if likely := [c for c in named if c in dated] or dated or named:
        if len(dated) > 1:
            table.note(f"Times are taken from column {table.label(likely[0])} (see --time).")
        return _with_clock(table, likely[0])
    if Kind.CLOCK in table.kinds:
        return (table.kinds.index(Kind.CLOCK),)
    for column, cells in enumerate(table.columns):
        if table.kinds[column] is Kind.TEXT and re.search(r"\d:\d\d", cells[0]):
            raise UnclearError(
                f"{table.quote(0, column)} may be a time in an unknown spelling; "
                f"give --time {spec_of(table, column)} and --time-format",
                ["--time none"],
                ", or {}",
            )
    return _unnamed_time(table, taken)


def _date_parts(table: Table, keys: list[str]) -> tuple[int, ...]:
    """The columns of the year, month, day and so on: by their names, or else by their ranges."""
    places = {
        names.DATE_PARTS.get(k.removesuffix("s")): c for c, k in reversed(list(enumerate(keys)))
    }
    named = [places[place] for place in takewhile(places.__contains__, range(6))]
    if len(named) >= 3:
        clock = [c for c, k in enumerate(table.kinds) if k is Kind.CLOCK]
        return (*named[:3], clock[0]) if clock else tuple(named)

    def fits(column: int) -> bool:
        cells = set(table.columns[column][:ROWS_SEEN])
        unnamed = len(keys[column].strip("ymdhs")) == 0
        return unnamed and all(
            c.isdecimal() and len(c) < 5 and int(c) in _PART_RANGES[column] for c in cells
        )

    found = tuple(takewhile(fits, range(min(6, len(keys) - 1))))
    if len(found) < 3:
        return ()
    table.note(f"Columns 1 to {len(found)} are taken as the date and time (see --time).")
    return found


def _with_clock(table: Table, column: int) -> tuple[int, ...]:
    """A date and its time of day may have a column each, and AM or PM a third."""
    kinds, first = table.kinds, table.columns[column][0]
    if kinds[column] is Kind.CLOCK and Kind.DATE in kinds:
        day = kinds.index(Kind.DATE)
        return (column,) if ":" in table.columns[day][0] else _with_clock(table, day)
    if kinds[column] is not Kind.DATE or ":" in first or Kind.CLOCK not in kinds:
        return (column,)
    clock = kinds.index(Kind.CLOCK)
    halves = [c[0].upper() in ("AM", "PM") for c in table.columns[clock + 1 : clock + 2]]
    return (column, clock, clock + 1) if any(halves) else (column, clock)


def _unnamed_time(table: Table, taken: set[int | None]) -> tuple[int, ...]:
    numeric = [c for c, k in enumerate(table.kinds) if k is Kind.NUMBER and c not in taken]
    if not numeric:
        return ()
    unix = [c for c in numeric if any(map(unix_unit, sample(table, c, 3)))]
    if len(unix) == 1 and len(numeric) > 1:
        return (unix[0],)
    for column in (c for c in numeric if table.time_unit(c) and len(numeric) > 1):
        steps = np.diff(sample(table, column))
        if np.all(steps >= 0) and np.count_nonzero(steps) >= 2:
            return (column,)
    first = numeric[0]
    steps = np.diff(sample(table, first))
    if len(steps) >= 2 and np.all(steps >= 0) and steps.any():
        key = names.key(table.names[first])
        # A slow sensor also climbs in equal steps. But a counter never rests, or starts at 0 or 1.
        counts = steps.all() or table.columns[first][0] in ("0", "1")
        even = np.allclose(steps[steps > 0], steps.max())
        if key == "t" or (key in names.COUNTER and counts and even):
            table.note(f"Column {table.label(first)} is taken as the time (see --time).")
            return (first,)
        if len(steps) >= 10 and (np.all(steps > 0) or not (table.header and table.spelled)):
            problem = f"{table.quote(0, first)} starts a column that only rises"
            raise UnclearError(problem, [f"--time {spec_of(table, first)}", "--time none"])
    return ()


def _reference(table: Table, spec: str | None, free: list[int], values: set[int]) -> int | None:
    if spec is None:
        for column in free:
            if names.key(table.names[column]) in names.REFERENCE and column not in values:
                table.note(f"Column {table.label(column)} is the reference (see --reference).")
                return column
    elif spec != "none" and (found := [c for c in lookup(table, spec) if c in free]):
        return found[0] if len(found) == 1 else select_one(table, spec, "--reference")
    return None


def _values(table: Table, free: list[int], long: bool) -> list[int]:
    keys = {c: names.key(table.names[c]) for c in free}
    named = [c for name in names.VALUE for c in free if keys[c] == name]
    if long and named and Kind.NUMBER in map(kind, set(table.columns[named[0]])):
        return named[:1]
    values = [c for c in free if table.kinds[c] is Kind.NUMBER and not _counts_rows(table, c)]
    if len(named) == 1 and named[0] in values and not _has_peers(table, named[0], values):
        values = named
    kept = set(values)
    unused = [c for c in free if c not in kept and (table.names[c] or any(table.columns[c]))]
    if unused and not long:
        table.note(f"Columns left out: {listing(map(table.label, unused))}.")
    found = (names.unit(table.names[c]) for c in values)
    units = [unit if _UNIT.fullmatch(unit) else "no unit" for unit in found]
    if len(set(units)) > 1 and not long:
        problem = (
            f"{table.path}: the columns are in different units ({listing(dict.fromkeys(units))})"
        )
        raise UnclearError(problem, value_flags(table, values, units), "; choose with {}")
    return values


def _has_peers(table: Table, column: int, columns: list[int]) -> bool:
    """Whether other columns read much as this one, which then is just one sensor among them."""

    def may_be_sensor(c: int) -> bool:
        name = table.names[c]
        about_it = SUMMARY.fullmatch(name) or _ABOUT_A_VALUE.search(name) or quantities.named(name)
        return c != column and not about_it

    return bool(reading_alike(table, column, filter(may_be_sensor, columns)))


def _counts_rows(table: Table, column: int) -> bool:
    if not table.spelled:
        return False
    key, cells = names.key(table.names[column]), table.columns[column][:ROWS_SEEN]
    if not table.header or not all(map(str.isdecimal, cells)):
        return key in names.TIME
    steps = np.diff(sample(table, column))
    if key in names.COUNTER or key.startswith("unnamed") or key.endswith(("id", "index")):
        return bool(np.all(steps > 0))
    return key in names.TIME or (column == 0 and len(steps) >= 10 and bool(np.all(steps == 1)))
