"""The text payloads. A parser raises ValueError on anything else, and forgives outer spaces."""

import json
import math
import re
from collections.abc import Iterable

ONLINE = b"online"
OFFLINE = b"offline"

MAX_TEXT_BYTES = 128  # ample for a slot and a float, and quick to refuse
MAX_JSON_BYTES = 65_536  # of a foreign sensor's message, which bounds the time to parse it
MAX_MAGNITUDE = 1e100
"""Squares of numbers up to this size, and long sums of them, stay finite."""

BATCH_FORMAT = 1
"""Of the JSON on `P/estimates` and `P/references`."""

_MAX_BATCH_BYTES = 262_144  # holds the references of the longest block twice over
_SLOT = rb"(\d{1,18})"
_NUMBER = rb"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_BIT = re.compile(rb"\s*" + _SLOT + rb"[ \t]+([01])\s*")
_VALUE = re.compile(rb"\s*(?:" + _SLOT + rb"[ \t]+)?" + _NUMBER + rb"\s*")


def format_value(slot: int, value: float) -> bytes:
    """A threshold or a reference, in the fewest digits that give back the very same float."""
    return b"%d %r" % (slot, float(value))


def format_bit(slot: int, bit: bool) -> bytes:
    return b"%d %d" % (slot, bit)


def parse_bit(payload: bytes) -> tuple[int, bool]:
    found = _match(_BIT, payload, "<slot> <bit>")
    return int(found[1]), found[2] == b"1"


def parse_threshold(payload: bytes) -> tuple[int, float]:
    slot, value = parse_reference(payload)
    if slot is None:
        raise ValueError("expected <slot> <threshold>")
    return slot, value


def parse_reference(payload: bytes) -> tuple[int | None, float]:
    """The slot, where one is named, and the value."""
    found = _match(_VALUE, payload, "<slot> <number>")
    return int(found[1]) if found[1] else None, _bounded(found[2])


def format_references(time: float, values: Iterable[float]) -> bytes:
    """The truth for a run of slots from this Unix time on. NaN is a slot without one."""
    known = [value if math.isfinite(value) else None for value in values]
    return json.dumps({"format": BATCH_FORMAT, "time": time, "values": known}).encode()


def parse_references(payload: bytes) -> tuple[float, list[float]]:
    if len(payload) > _MAX_BATCH_BYTES:
        raise ValueError(f"longer than {_MAX_BATCH_BYTES} bytes")
    try:
        found = json.loads(payload)
        time, values = found["time"], found["values"]
        if found["format"] == BATCH_FORMAT and all(
            type(number) in (int, float) and abs(number) <= MAX_MAGNITUDE
            for number in (time, *(value for value in values if value is not None))
        ):
            return float(time), [math.nan if value is None else float(value) for value in values]
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    raise ValueError(f'expected JSON with "format": {BATCH_FORMAT}, a "time" and "values"')


def parse_measurement(payload: bytes, field: str | None) -> float:
    """A foreign sensor's message: a bare number, or JSON with a number at a dotted path."""
    if len(payload) > MAX_JSON_BYTES:
        raise ValueError(f"longer than {MAX_JSON_BYTES} bytes")
    if field is None or not payload.lstrip().startswith((b"{", b"[")):
        return _bounded(payload.strip(b'" \t\r\n'))
    try:
        value = json.loads(payload)
        for key in [field] if field in value else field.split("."):
            value = value[int(key)] if isinstance(value, list) else value[key]
    except (LookupError, TypeError, RecursionError):
        raise ValueError(f"no field {field!r}") from None
    return _bounded(str(value).encode())


def parse_status(payload: bytes) -> bool:
    """Whether the sender is online. An empty payload clears a retained status, so it is not."""
    word = payload.strip() if len(payload) <= MAX_TEXT_BYTES else payload
    if word not in (ONLINE, OFFLINE, b""):
        raise ValueError("expected online or offline")
    return word == ONLINE


def _match(pattern: re.Pattern[bytes], payload: bytes, form: str) -> re.Match[bytes]:
    if len(payload) > MAX_TEXT_BYTES or not (found := pattern.fullmatch(payload)):
        raise ValueError(f"expected {form}")
    return found


def _bounded(text: bytes) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) <= MAX_MAGNITUDE:
        raise ValueError(f"expected a number within ±{MAX_MAGNITUDE}")
    return value
