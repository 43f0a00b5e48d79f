"""What one cell holds, judged by its spelling alone."""

import re
import unicodedata
from enum import Enum, auto

_GAPS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "nil"}
    | {"none", "null", r"\n", "missing", "unavailable", "unknown", "undefined"}
    | {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
)
_SPREADSHEET_ERROR = re.compile(r"#(n/a|nv|[a-z/0]+[!?])|err:\d+")

UNIT = (
    r"[°º] ?[CF]?|\*[CF]|deg ?[CF]|[CFKVAW]|%(?: ?RH)?"
    r"|[hk]?Pa|m?bar|psi|[mk][VAW]|pp[mb]|lu?x|dBm?|[cm]?m"
)
_SIGNED = re.compile(rf"(\()?([+-])?([0-9.,][0-9.,' ]*?(?:[eE][+-]?[0-9]+)?)(-)?(\))? ?({UNIT})?")
_DIGITS = {
    mark: re.compile(
        rf"(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_TYPOGRAPHY = str.maketrans("−–’º", "--'°")
_LONGEST = 80  # characters: a longer cell is text, and no pattern is tried on it

CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[AaPp]\.?[Mm]\.?)?"
)
DATE = r"(?P<date>\d{1,4}(?P<mark>[./-]) ?\d{1,2}(?P=mark) ?\d{1,4})"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = re.compile(
    rf"{DATE}(?:[ T_,]+\d\d?[:.]?\d\d(?:[:.]?\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
    r"(?: ?[a-z]{0,5}(?:[+-][\d:]{1,5})?))?"
    r"|\d{8}T\d{4}[\d.:+Z-]*"
    r"|(?:[a-z]{3,9},? )?"
    rf"(?:\d\d?\.?[ /-]?{_MONTH}[ /-]?\d\d|{_MONTH} +\d\d?,? \d\d|\d{{4}}[ /-]{_MONTH}[ /-]\d)"
    r"(?:[\w :.+-]|, |,(?=\d\d?:)|(?<=:\d\d:\d\d),(?=\d+$))*",
    re.IGNORECASE,
)
_CLOCK = re.compile(CLOCK)
_CLOCK_FIRST = re.compile(rf"(?P<clock>{CLOCK}),? +(?=[^:;]*\d$)")


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    DATE = auto()
    """With or without a time of day."""
    CLOCK = auto()
    TEXT = auto()


def kind(cell: str) -> Kind:
    if len(cell) > _LONGEST:
        return Kind.TEXT
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return Kind.NUMBER
    if is_gap(cell):
        return Kind.GAP
    cell = tidy(cell)
    if _CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.DATE if _TIME.fullmatch(date_first(cell)) else Kind.TEXT


def is_gap(cell: str) -> bool:
    cell = cell.lower()
    return cell in _GAPS or _SPREADSHEET_ERROR.fullmatch(cell) is not None


def number(cell: str, decimal: str) -> tuple[float, str] | None:
    """The value and the unit after it, or None where this is no number with that decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell), ""
    if len(cell) > _LONGEST or not (match := _SIGNED.fullmatch(tidy(cell))):
        return None
    opened, sign, digits, trailing, closed, unit = match.groups()
    signs = [mark for mark in (opened, sign, trailing) if mark]
    if bool(opened) != bool(closed) or len(signs) > 1:
        return None
    if not _DIGITS[decimal].fullmatch(digits):
        return None
    for group in ("," if decimal == "." else ".", "'", " "):
        digits = digits.replace(group, "")
    value = float(digits.replace(",", "."))
    return (-value if opened or trailing or sign == "-" else value), unit or ""


def tidy(cell: str) -> str:
    """Plain digits, signs and spaces for their typographic forms."""
    if cell.isascii():
        return cell
    # NFKC would read 10² as 102.
    return "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
        for c in cell.translate(_TYPOGRAPHY)
    )


def date_first(cell: str) -> str:
    """`09:00 14/05/2024` as `14/05/2024 09:00`."""
    match = _CLOCK_FIRST.match(cell)
    return f"{cell[match.end() :]} {match['clock'].strip()}" if match else cell


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    # Long names, such as topics, mostly differ towards their end.
    return repr(cell if len(cell) <= 70 else f"{cell[:27]}...{cell[-40:]}")
