"""What a user can tell the reader. Each option is also a flag of `onebit replay`."""

import re
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(rf"(-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) ?({'|'.join(SECONDS)})?")
_SPELLED = {"comma": ",", "point": ".", "semicolon": ";", "space": " ", "tab": "\t", r"\t": "\t"}


def _seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    if not (match := _DURATION.fullmatch(value.strip())):
        raise ValueError(f"expected seconds, or a number with one of {', '.join(SECONDS)}")
    return float(match[1]) * SECONDS[match[2] or "s"]


def _listed(value: object) -> object:
    return (value,) if isinstance(value, str | int | float) else value


def _mark(value: object) -> object:
    return _SPELLED.get(value, value) if isinstance(value, str) else value


Duration = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_seconds)]
Words = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class RecordingOptions(BaseModel):
    """A column is given by its name, a part of it, a pattern (`temp*`) or its number from 1."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    time: Words = ()
    """The time column, a date column and a clock column, or `none` where each row is a slot."""
    node: str | None = None
    """The column that names the node in a long table, or `none` for a wide one."""
    value: Words = ()
    """The columns of readings."""
    reference: str | None = None
    """The column or node that holds the truth, or `none` for the mean of the readings."""
    only: Words = ()
    """The nodes to keep, by name or pattern."""
    where: Words = ()
    """The rows to keep, each condition being COLUMN=PATTERN."""
    valid: tuple[float, float] | None = None
    """Readings outside this range stay out of the mean, but still reach the nodes."""
    period: Duration | None = None
    """The length of a slot: seconds, or with a unit (`5min`)."""
    hold: Duration | None = None
    """How long a reading stands, for sensors that report only changes."""
    missing: Words = ()
    """More spellings of "no reading", such as -9999; `none` keeps even well-known error codes."""
    header: Annotated[int, Field(ge=0)] | None = None
    """The line of the column names, or 0 for none."""
    sheet: str | None = None
    """The sheet of a workbook."""
    variable: str | None = None
    """The matrix to read, where a MATLAB or NumPy file holds several."""
    rows: Literal["slots", "nodes"] | None = None
    """What each row of the file is."""
    encoding: str | None = None
    separator: Annotated[str | None, BeforeValidator(_mark)] = None
    decimal: Annotated[Literal[".", ","] | None, BeforeValidator(_mark)] = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_format: str | None = None
    """A `strptime` format, for times spelled in no usual way."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"] | None = None
    """What times count where they are plain numbers."""
    timezone: str | None = None
    """The zone of times that name none, such as Europe/Berlin."""

    @field_validator("valid")
    @classmethod
    def _ordered(cls, valid: tuple[float, float] | None) -> tuple[float, float] | None:
        if valid is not None and not valid[0] < valid[1]:
            raise ValueError("the minimum must come first, and be below the maximum")
        return valid

    @field_validator("where")
    @classmethod
    def _conditions(cls, where: tuple[str, ...]) -> tuple[str, ...]:
        if not all("=" in condition[1:] for condition in where):
            raise ValueError("write COLUMN=PATTERN, such as field=temperature")
        return where

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
            raise ValueError("give one character, or comma, semicolon, tab or space")
        return separator

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode("utf-8" if encoding is None else encoding)
        except (LookupError, ValueError):
            raise ValueError(f"{encoding!r} is no encoding; try utf-8 or cp1252") from None
        return encoding

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, timezone: str | None) -> str | None:
        try:
            if timezone is not None:
                ZoneInfo(timezone)
        except (KeyError, OSError, ValueError):
            raise ValueError(f"{timezone!r} is no time zone; try UTC or Europe/Berlin") from None
        return timezone
