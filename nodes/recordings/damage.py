"""Cells that look like readings and are none: error codes, and what damaged rows hold."""

import re
from collections import Counter
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import NDArray

from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 6999, 7999)
_CODES = (
    *(sign * nines for nines in _NINES for sign in (1, -1)),
    *(85, -127, 185, -196.6),  # a DS18B20, in °C and °F
    *(-888.88, -888.9, -273.15),  # a HOBO logger, and an open thermistor
    *(limit / scale for limit in (32767, -32767, -32768, 65535) for scale in (1, 10, 100)),
)
_ENOUGH = 8  # readings, to know what a node usually reads
_ROWS_ABOVE = 20  # against which a number is judged to be cut off


def check_rows(table: Table) -> None:
    """Refuse rows that decimal commas have made too long, and mend those that are cut short."""
    widths = np.array(table.widths[: len(table.lines)])
    if not widths.any():
        return
    padded = np.ptp(widths) == 0 and any(table.columns[-1])
    if table.separator == "," and table.header and not padded:
        for row in np.flatnonzero(widths > table.header_width)[:1000]:
            cells = [column[row] for column in table.columns]
            if any(a.lstrip("-").isdecimal() and b.isdecimal() for a, b in pairwise(cells)):
                raise InputError(
                    f"{table.path}, line {table.lines[row]}: {widths[row]} cells under "
                    f"{table.header_width} names, as if a decimal comma had split a number; "
                    "quote such numbers, or write them with a point"
                )
    usual = min(len(table.columns), int(np.quantile(widths, 0.75, method="higher")))
    if len(short := np.flatnonzero(widths < usual)):
        first = table.lines[short[0]]
        table.note(f"Rows that lack cells: {len(short):,}, the first being line {first}.")
    for row in dict.fromkeys([*short.tolist(), *([len(widths) - 1] if table.unfinished else [])]):
        column = cast(list[str], table.columns[min(widths[row], len(table.columns)) - 1])
        above = [cell for cell in column[max(0, row - _ROWS_ABOVE) : row] if cell]
        # A last line with all its cells counts as cut off only if its number lost its decimals.
        decimals = [bool(re.search(r"[.,]\d", cell)) for cell in (*above, column[row])]
        lost = widths[row] < usual or (len(above) > 4 and all(decimals[:-1]) and not decimals[-1])
        shorter = len(column[row]) < min(map(len, above), default=0)
        if lost and shorter and re.fullmatch(r"[-\d.,]+", column[row]):
            table.note_first("A number that is cut off is left out", table.lines[row])
            column[row] = ""


def drop_codes(table: Table, series: list[NDArray[np.float64]]) -> None:
    """Make gaps of the well-known error codes, where no other reading of the node comes near."""
    coded = list(map(_are_codes, series))
    plain = [values[np.isfinite(values) & ~at] for values, at in zip(series, coded, strict=True)]
    everyone = np.concatenate([[], *plain])
    dropped: Counter[float] = Counter()
    doubted: set[float] = set()
    for values, at, others in zip(series, coded, plain, strict=True):
        for code in np.unique(values[at]).tolist():
            if not _stands_apart(code, others if len(others) else everyone, 0.5):
                continue
            # 85 or 99 may be true, or be a fault that the estimator is meant to find.
            if 0 < code < 200 or (len(others) < _ENOUGH and len(everyone) < 3 * _ENOUGH):
                doubted.add(code)
            else:
                dropped[code] += int(np.count_nonzero(values == code))
                values[values == code] = np.nan
    if dropped:
        codes = ", ".join(f"{code:g} ({count:,} times)" for code, count in dropped.items())
        table.note(f"Left out as error codes: {codes}. To keep them, give --missing none.")
    for extreme in (everyone.min(), everyone.max()) if len(everyone) > _ENOUGH else ():
        others = everyone[everyone != extreme]
        if len(others) > len(everyone) / 2 and _stands_apart(extreme, others, 3):
            doubted.add(extreme)
    for value in sorted(doubted):
        flag = f"--missing={value:.15g}"
        table.note(f"{value:g} is far from the other readings; if it is a code, give {flag}.")


def _are_codes(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return np.isin(values, [code for code in _CODES if low <= code <= high])


def _stands_apart(value: float, others: NDArray[np.float64], ranges: float) -> bool:
    if not len(others):
        return False
    distance = np.abs(others - value).min()
    if distance <= abs(value) / 4:
        return False  # which spares a long recording the quantiles
    spread = np.ptp(np.quantile(others, [0.02, 0.98], method="nearest"))
    return bool(distance > max(ranges * spread, abs(np.median(others)) / 4))
