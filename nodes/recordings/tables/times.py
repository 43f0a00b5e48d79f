"""Time columns as seconds. The order of day and month is decided once for a whole recording."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from enum import Enum, auto
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from nodes.recordings.advice import UnclearError
from nodes.recordings.options import SECONDS, RecordingOptions
from nodes.recordings.tables.cells import CLOCK, DATE, Kind, date_first, kind, shown, tidy
from nodes.recordings.tables.columns import time_flags
from nodes.recordings.tables.numbers import Numbers, find_decimal
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError

DAY = 86400.0
ZONE_WORDING = "; give {}, or the zone that the logger kept"
_UNIX_YEARS = (5e8, 4.2e9)  # 1985 to 2103
_SERIAL_DAYS = (30_000, 70_000)  # 1982 to 2091
_SERIAL_1970 = 25_569
_CALENDAR = (-6.2e10, 2.5e11)  # the years 5 to 9892
_EPOCH = datetime(1970, 1, 1)
_STAMP = re.compile(rf"{DATE}(?:[ T_,]+(?P<rest>.*))?")
_CLOCK = re.compile(CLOCK)
_CLOCK_WITHIN = re.compile(rf"(?<![\d+-]){CLOCK}(?![\d:])")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?")
_STATED = {
    order: re.compile(r"[./-]".join(f"{letter}+" for letter in order))
    for order in ("dmy", "mdy", "ymd")
}
# Words such as "time not set", and what a clock chip gives that is blank or unplugged.
_UNSET = re.compile(r"(?!.*\d[:/.-]\d).*[^\W\d]{3}|(?:20)?0+[./-]0+[./-]0+\b|\d*165[./-]165")
_GMT = re.compile(r"\s*(?:GMT|UTC)(?=[+-])")


class Clock(Enum):
    """What the seconds of a recording count from."""

    ELAPSED = auto()
    """Any start: the file has plain numbers, or no times."""
    UNIX = auto()
    """1970 UTC, and the file has numbers."""
    UTC = auto()
    """1970 UTC, and the file has dates with a zone."""
    LOCAL = auto()
    """1970 on the logger's own clock: the file has dates without a zone."""


@dataclass(frozen=True, slots=True)
class Stamps:
    """The cells that date a table's rows."""

    table: Table
    columns: tuple[int, ...]

    def cells(self) -> Sequence[str]:
        parts = [self.table.columns[column] for column in self.columns]
        return parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))


def find_date_order(stamps: Sequence[Stamps], options: RecordingOptions) -> str:
    if options.date_order or options.time_format:
        return options.date_order or "ymd"
    dates: dict[str, Stamps] = {}
    distinct = 0
    for each in stamps:
        if each.columns and each.table.kinds[each.columns[0]] is Kind.DATE:
            cells = [cell for cell in dict.fromkeys(each.cells()) if not cell[:4].isdecimal()]
            distinct = max(distinct, len(cells))
            for match in filter(None, map(_STAMP.match, map(_plain, cells))):
                dates.setdefault(match["date"], each)
    if not dates:
        return "ymd"
    days = {order: [_day(text, order) for text in dates] for order in ("dmy", "mdy", "ymd")}
    fewest = min(found.count(None) for found in days.values())
    orders = [order for order, found in days.items() if found.count(None) == fewest]
    # A date that fits no order is reported when it is read; dotted dates start with the day.
    agree = all(days[order] == days[orders[0]] for order in orders)
    if fewest or agree or (orders[0] == "dmy" and all("." in text for text in dates)):
        return orders[0]
    names_given = " ".join(each.table.names[each.columns[0]] for each in dates.values()).lower()
    if len(stated := [order for order in orders if _STATED[order].search(names_given)]) == 1:
        return stated[0]
    spans = {o: max(filter(None, days[o])) - min(filter(None, days[o])) for o in orders}
    best, second = sorted(orders, key=spans.__getitem__)[:2]
    doubted = (t for t, a, b in zip(dates, days[best], days[second], strict=True) if a != b)
    text = next(doubted, next(iter(dates)))
    table, column = dates[text].table, dates[text].columns[0]
    if distinct > 2 * len(dates) and 0 < spans[best] < len(dates) < spans[second] / 5:
        table.note(f"Dates are read as {best}, which makes the days consecutive (--date-order).")
        return best
    if orders == [best, "ymd"]:
        table.note(f"Dates are read as {best}, with the year last (--date-order).")
        return best
    row = next(i for i, cell in enumerate(table.columns[column]) if _plain(cell).startswith(text))
    problem = f"{table.quote(row, column)} can be read as more than one date"
    raise UnclearError(problem, (f"--date-order {order}" for order in orders))


def _plain(cell: str) -> str:
    return date_first(tidy(cell))


def time_unit_flags() -> list[str]:
    return [f"--time-unit {unit}" for unit in ("s", "ms", "us", "ns", "excel")]


def read_times(
    stamps: Stamps, rows: NDArray[np.intp], order: str, options: RecordingOptions
) -> tuple[NDArray[np.float64], NDArray[np.float64] | float, Clock]:
    """Each row's time or NaN, and how much later that local time comes a second time."""
    table = stamps.table
    everything = stamps.cells()
    cells = [everything[row] for row in rows.tolist()]
    column = stamps.columns[0]
    plain = len(stamps.columns) == 1 and not options.time_format
    if plain and table.kinds[column] is Kind.NUMBER:
        if options.time_unit or not all(map(_COMPACT.fullmatch, cells)):
            times, clock = _counted(table, column, rows, options)
            return times, 0, clock
    elif plain and table.kinds[column] is Kind.CLOCK:
        return _times_of_day(table, column, rows), 0, Clock.ELAPSED
    elif len(stamps.columns) > 2 and table.kinds[column] is Kind.NUMBER and not options.time_format:
        cells = list(map(_assembled, cells))

    zone = ZoneInfo(options.timezone) if options.timezone else None
    seconds = dict.fromkeys(cells, np.nan)
    repeats: dict[str, float] = {}
    dated = any(kind(cell) is Kind.DATE for cell in cells[:: len(cells) // 50 + 1])
    zoned: bool | None = None
    for cell in seconds:
        try:
            moment = _moment(tidy(cell).strip(), order, options.time_format, zone)
            if zoned not in (None, zoned := moment.tzinfo is not None):
                where = table.quote(int(rows[cells.index(cell)]), column)
                problem = f"{where} and {shown(cells[0])} do not both name a zone"
                raise UnclearError(problem, ["--timezone UTC"], ZONE_WORDING)
            seconds[cell] = moment.timestamp() if zoned else (moment - _EPOCH).total_seconds()
            if not _CALENDAR[0] < seconds[cell] < _CALENDAR[1]:
                raise ValueError
            if zone and (later := moment.replace(fold=1).timestamp() - seconds[cell]) > 0:
                repeats[cell] = later
        except UnclearError:
            raise
        except (ValueError, ArithmeticError, re.error):
            if dated and _UNSET.match(cell):
                continue
            problem = "is not a time; correct it, or spell out its form with --time-format"
            error = _not_a_time(table, int(rows[cells.index(cell)]), column, problem)
            if options.date_order:
                error.remedies[:0] = (f"--date-order {each}" for each in _STATED if each != order)
            raise error from None
    times = np.fromiter(map(seconds.__getitem__, cells), np.float64, len(cells))
    if untimed := rows[np.isnan(times)].tolist():
        table.note_untimed(untimed)
    again = np.array([repeats.get(cell, 0.0) for cell in cells]) if repeats else 0
    return times, again, Clock.UTC if zoned else Clock.LOCAL


def _not_a_time(table: Table, row: int, column: int, problem: str) -> UnclearError:
    return UnclearError(
        f"{table.quote(row, column)} {problem}", time_flags(table, column), ", or give {}"
    )


def _assembled(parts: str) -> str:
    """A time from its year, month and day, and its clock or its hour, minute and second."""
    year, month, day, *rest = parts.split(" ")
    if ":" not in parts:
        rest = [":".join(part.zfill(2) for part in [*rest, "0", "0", "0"][:3])]
    if len(year) == 2:
        year = f"20{year}"
    return " ".join([f"{year}-{month:0>2}-{day:0>2}", *rest])


def unix_unit(value: float) -> str | None:
    """The unit in which this is a Unix time of our era."""
    units = ("s", "ms", "us", "ns")
    return next((u for u in units if _UNIX_YEARS[0] < value * SECONDS[u] < _UNIX_YEARS[1]), None)


def _counted(
    table: Table, column: int, rows: NDArray[np.intp], options: RecordingOptions
) -> tuple[NDArray[np.float64], Clock]:
    decimal = options.decimal or find_decimal(table, [column])
    try:
        counts = Numbers(table, decimal, "correct it").read(column, rows)
    except InputError as error:
        raise UnclearError(str(error), time_flags(table, column), ", or give {}") from None
    for row in rows[np.isnan(counts)][:1]:
        raise table.error(row, column, "is not a time, yet the row has a reading")
    middle = float(np.median(counts))
    unit = options.time_unit or table.time_unit(column) or unix_unit(middle)
    if unit is None and _SERIAL_DAYS[0] < counts.min() <= counts.max() < _SERIAL_DAYS[1]:
        if options.period or options.hold:
            problem = f"{table.quote(int(rows[0]), column)} may be a spreadsheet's date or seconds"
            raise UnclearError(problem, ["--time-unit excel", "--time-unit s"])
        table.note("Times are taken as plain numbers; if they are dates, give --time-unit excel.")
    if unit == "excel":
        times, clock = np.round((counts - _SERIAL_1970) * DAY, 3), Clock.LOCAL
    else:
        scale = SECONDS[unit or "s"]
        times = counts * scale if scale >= 1 else counts / round(1 / scale)
        clock = Clock.UNIX if unix_unit(middle * scale) == "s" else Clock.ELAPSED
    if clock is not Clock.ELAPSED:
        for row in rows[(times < _CALENDAR[0]) | (times > _CALENDAR[1])][:1]:
            problem = f"{table.quote(row, column)} is off the calendar; correct it"
            remedies = [f"--time-unit {fitting}"] if (fitting := unix_unit(middle)) else []
            raise UnclearError(problem, remedies, ", or give {}")
    return times, clock


def _times_of_day(table: Table, column: int, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    times = np.empty(len(rows))
    for i, row in enumerate(rows.tolist()):
        try:
            times[i] = _since_midnight(tidy(table.columns[column][row]))
        except ValueError:
            raise _not_a_time(table, row, column, "is not a time of day; correct it") from None
    # A step of more than half a day is a small step the other way, across midnight.
    return np.unwrap(times, period=DAY) if np.any(np.diff(times) < -DAY / 2) else times


def _since_midnight(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (match["half"] and hour > 12):
        raise ValueError
    if match["half"]:
        hour = hour % 12 + (12 if match["half"][0] in "Pp" else 0)
    return hour * 3600 + minute * 60 + second


def _moment(text: str, order: str, spelling: str | None, zone: tzinfo | None) -> datetime:
    moment = datetime.strptime(text, spelling) if spelling else _usual(date_first(text), order)
    return moment.replace(tzinfo=zone) if zone and not moment.tzinfo else moment


def _usual(text: str, order: str) -> datetime:
    if text.isdecimal() and len(text) > 8:
        text = f"{text[:8]}T{text[8:]}"
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    if not (clock := _CLOCK_WITHIN.search(text)):
        return _midnight(text, order)
    if (seconds := _since_midnight(clock[0])) > DAY:
        raise ValueError
    # The slow part is then done once a day, and not once a row.
    day = f"{text[: clock.start()]}00:00 {text[clock.end() :]}".strip()
    return _midnight(day, order) + timedelta(seconds=seconds)


@lru_cache(maxsize=4096)
def _midnight(text: str, order: str) -> datetime:
    if match := _STAMP.fullmatch(text):
        rest = match["rest"] or "00:00"
        if not rest.startswith("00:00"):
            raise ValueError
        text = f"{date.fromordinal(_day(match['date'], order) or 0)} {rest}"
    elif kind(text) is not Kind.DATE:
        raise ValueError
    with warnings.catch_warnings(action="ignore"):
        # dateutil reads GMT+2 as POSIX does, two hours behind; loggers mean two hours ahead.
        return parser.parse(_GMT.sub(" ", text), default=datetime(2000, 1, 1), tzinfos=_zone)


def _zone(name: str | None, offset: int | None) -> int | None:
    """Names such as CST fit several zones, so they count as none, whatever this machine's is."""
    return offset


def _day(text: str, order: str) -> int | None:
    """A date's ordinal, or None where it does not exist in this order."""
    fields = [field.strip() for field in re.split(r"[./-]", text)]
    parts = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    elif len(parts["y"]) != 4:
        return None
    try:
        return date(year, int(parts["m"]), int(parts["d"])).toordinal()
    except ValueError:
        return None
