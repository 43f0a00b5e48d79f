"""What one message of an existing sensor says: a value for each probe, and when it was measured."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from broker.payloads import MAX_JSON_BYTES, parse_measurement
from nodes.bridge.fields import paths_matching, value_at

_FAILED = ("nan", "null", "none", "unavailable", "unknown")  # the last two are Home Assistant's
_FIRST_MILLISECONDS = 1e11  # a larger Unix time in seconds would be thousands of years away


class Probe(NamedTuple):
    device: str | None
    """The value at `id_field`, which then stands in for the topic."""
    name: list[str]
    """What tells it from the message's other probes."""
    value: float
    """NaN where the sensor says that it has failed."""


def decode(payload: bytes, field: str | None) -> Any:
    """The JSON, or without a `field` the text. Raises ValueError with advice."""
    if len(payload) > MAX_JSON_BYTES:
        raise ValueError(f"longer than {MAX_JSON_BYTES} bytes")
    is_json = payload.lstrip().startswith((b"{", b"["))
    if is_json and not field:
        raise ValueError("it is JSON, so give --field")
    if field and not is_json:  # a bare number beside JSON is some other quantity
        raise ValueError("it is not JSON; for bare numbers, leave --field out")
    try:
        return json.loads(payload) if is_json else payload.decode(errors="replace")
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None


def probes(message: Any, field: str | None, id_field: str | None) -> list[Probe]:
    """At least one, or else ValueError."""
    if field is None:
        return [Probe(None, [], _number(message))]
    found, trouble = [], ValueError(f"no field {field!r}")
    for path in paths_matching(message, field):
        try:
            found.append(_probe(message, path, field, id_field))
        except ValueError as error:
            trouble = error
    if not found:
        raise trouble
    return found


def last_seen(message: Any) -> float | None:
    """zigbee2mqtt's time of the device's last message, as ISO 8601 or a Unix time."""
    seen = message.get("last_seen") if isinstance(message, dict) else None
    try:
        seconds = parse_measurement(str(seen).encode(), None)
    except ValueError:
        try:
            return datetime.fromisoformat(str(seen)).timestamp()
        except (ValueError, OverflowError, OSError):
            return None
    return seconds / 1000 if seconds > _FIRST_MILLISECONDS else seconds


def _probe(message: Any, path: Sequence[str], field: str, id_field: str | None) -> Probe:
    value = _number(value_at(message, path))
    matched = [key for key, part in zip(path, field.split("."), strict=False) if "*" in part]
    if id_field and "*" in id_field:
        # Each * stands for the key that the same * of the field has matched.
        keys = iter(matched)
        own = [next(keys, part) if "*" in part else part for part in id_field.split(".")]
        return Probe(_id(message, own), [], value)
    # Tasmota renumbers its probes when one is added, but each keeps its Id.
    siblings = value_at(message, path[:-1])
    if matched and "*" not in field.split(".")[-1] and "Id" in siblings:
        matched = [_id(siblings, ["Id"])]
    if not id_field:
        return Probe(None, matched, value)
    id_path = next(iter(paths_matching(message, id_field)), [id_field])
    return Probe(_id(message, id_path), matched, value)


def _id(message: Any, path: Sequence[str]) -> str:
    try:
        found = value_at(message, path)
    except LookupError:
        found = None
    if type(found) not in (str, int):
        raise ValueError(f"no id in {'.'.join(path)[:200]!r}")
    return str(found)


def _number(value: Any) -> float:
    text = str(value)
    if text.strip('" \t\r\n').lower().lstrip("-") in _FAILED:
        return math.nan
    return parse_measurement(text.encode(errors="replace"), None)
