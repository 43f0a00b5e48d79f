"""The fields of one message: JSON, or labelled values such as `temp: 20.5`."""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress

from nodes.recordings.tables.cells import UNIT, Kind, kind

Fields = dict[str, str]

LONGEST = 2000
"""The characters of a line that patterns are tried on."""
_END = r"(?=[\s,;|)}]|$)(?!\s*[:=])"
_NUMBER = rf"[-+−]?\d[\d.]*(?:[eE][-+]?\d+)?(?: ?(?:{UNIT}){_END})?{_END}"
LABELLED = re.compile(
    rf"\W*+(?P<label>[^\W\d].{{0,80}}?)['\"]?\s*"
    r"(?:=|(?<!\b\d)(?<!\b\d\d):|:(?!\d\d(?!\.)))\s*"  # not the colon of a time
    rf"(?P<value>{_NUMBER}(?:[,;\s]+{_NUMBER})*|[^\s,;|=]+(?<!:){_END})"
)
JSON = re.compile(r"\{|\[[-+\d\s.,eEnul]*\],?$")
parse_json = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, strict=False
).decode


def json_fields(message: str) -> Fields:
    if JSON.match(message):
        # Python's print() writes nearly JSON.
        for parse in (parse_json, ast.literal_eval) if len(message) < LONGEST else (parse_json,):
            with suppress(ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
                return dict(flat(parse(message.rstrip(","))))
    return {}


def flat(value: object, path: str = "") -> Iterator[tuple[str, str]]:
    """Each leaf under its dotted path. A payload is often JSON within a string."""
    if isinstance(value, str) and value.startswith('{"') and value.endswith("}"):
        value = parse_json(value)
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flat(inner, f"{path}.{key}" if path else str(key).strip())
    else:
        yield path, str(value).strip()


def labelled(message: str) -> Fields:
    fields: Fields = {}
    position = 0
    while message[:1] != "{" and (pair := LABELLED.match(message, position, LONGEST)):
        position = pair.end()
        for part in re.split(r"[,;]?\s+(?=[-+−\d])|;", pair["value"]):
            for value in [part] if kind(part) is Kind.NUMBER else part.split(","):
                label, repeats = pair["label"], 1
                while label in fields:
                    label = f"{pair['label']}.{(repeats := repeats + 1)}"
                fields[label] = value
    return fields
