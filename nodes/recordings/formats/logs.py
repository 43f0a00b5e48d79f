"""Logs: on each line a message, perhaps after a time and a sender.

That covers JSON lines, MQTT subscribers, testbeds and serial monitors. A message is JSON, labelled
values (`temp: 20.5`) or a list of them, and its fields become columns.
"""

import ast
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from nodes.recordings.tables import names
from nodes.recordings.tables.cells import UNIT, Kind, kind, shown
from nodes.recordings.tables.rows import Plain, Row, find_separator, split_lines
from nodes.recordings.tables.text import Text
from onebit_base.errors import InputError

Fields = dict[str, str]

_LINES_SEEN = 400
_LONGEST = 2000
_LINE = re.compile(
    r"""
    (?:(?:[DIWE]\ (?=\())?(?P<bracket>[\[(]\ *)?
       (?:(?P<time>(?:\d[\d./-]{5,9}[ T_,]+
            |(?P<month>[A-Z][a-z]{2},?\ +){1,2}\d\d?,?\ (?:\d{4}\ )?)?
            \d\d?:\d\d(?::\d\d(?:\.\d+|,\d{3}(?=[ \]]))?)?(?:\ ?[AP]M)?
            (?:Z|\ UTC|\ GMT)?(?:[+-]\d\d:?\d\d|\ [+-][01]\d[03]0(?=\ ))?
            (?(month)(?:\ 20\d\d(?![\d.]))?)
          |\d{10,19}(?:\.\d+)?)
         |(?P<count>\d[\d:./-]*+))
       (?(bracket)[\])])(?P<mark>\ *(?:-?>|[;,|\t])\ *|:?\ +|(?<=\]))
    )?
    (?:(?P<node>[^\s,;{"]*/[^\t,;{"]*?(?=[\s,;:]+\{)|[^\s,;{"]+?(?=[\s,;:]+\{)  # before JSON
         |(?=\S*[^\W\d])[^\s,;:={"]*/[^\s,;:=]*(?:\ [^\s/\d]+/\S+)*(?=\s)       # a topic
         |(?<=[;\t])[^\W\d][^\s;:=]*(?=[;\t]))                                  # a testbed's node
       [\s,;:]+
    )?
    """,
    re.VERBOSE,
)
_END = r"(?=[\s,;|)}]|$)(?!\s*[:=])"
_NUMBER = rf"[-+−]?\d[\d.]*(?:[eE][-+]?\d+)?(?: ?(?:{UNIT}){_END})?{_END}"
_LABELLED = re.compile(
    rf"\W*+(?P<label>[^\W\d].{{0,80}}?)['\"]?\s*"
    r"(?:=|(?<!\b\d)(?<!\b\d\d):|:(?!\d\d(?!\.)))\s*"  # not the colon of a time
    rf"(?P<value>{_NUMBER}(?:[,;\s]+{_NUMBER})*|[^\s,;|=]+(?<!:){_END})"
)
_SENTENCE = re.compile(r"[^\W\d][^;]* [^;]*")
_JSON = re.compile(r"\{|\[[-+\d\s.,eEnul]*\],?$")
_ZIGBEE2MQTT = re.compile(r"\D*(\d[\d-]{9}[ T][\d:]{8}).{0,80}? topic '([^']*)', payload '(.*)'")
_BYTES = re.compile(r"""(?<![^\s:=,;])b['"]""")
_TOLD = re.compile(r"""[^{\t]*[^\W\d][^\s{,;]*[ =]+['`]?(?=\{\s*["']\w)""")  # words, then JSON
_TOPIC = re.compile(r"[^\W\d][\w.@-]*(?:/[\w.@:-]*\w)+")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode


class _Entry(NamedTuple):
    line: int
    origin: Fields
    """The time and the sender, as far as the line has them."""
    message: str
    marked: bool
    """The time is set off by brackets, an arrow or the like, which a table would not use."""


def json_array(text: Text) -> Plain | None:
    """JSON that is not one object a line. Its objects are numbered as if they were lines."""
    top = list(islice(filter(_has_content, text.lines()), 3))
    start = "".join(top).lstrip()
    if not re.match(r"\[[\s\[]*\{|\{\s*\n", start) and (len(top) > 1 or start[:1] != "{"):
        return None
    whole = "".join(filter(_has_content, text.lines()))
    try:
        items = _parse("[" + re.sub(r"\}\s*\n\s*\{", "},\n{", whole) + "]")
        if len(items) == 1 and isinstance(items[0], dict):
            lists = [v for v in items[0].values() if isinstance(v, list) and v]
            if len(lists) != 1 or not isinstance(lists[0][0], dict):
                raise ValueError("one object is no table; write one a line, or an array of them")
            items = lists[0]
        while all(isinstance(item, list) for item in items) and items:
            items = [inner for item in items for inner in item]
        records = [dict(_flat(item)) for item in items]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{text.path}: cannot read this JSON: {error}") from None
    return _tabled(enumerate(records, 1))


def log(text: Text) -> Plain | None:
    sample = list(islice(_entries(text), _LINES_SEEN))
    body = [e for e in sample[len(sample) // 2 :] if re.search(r"\d", e.message)]
    keyed = sum(map(_is_keyed, body))
    listed = sum(e.marked and not _is_keyed(e) for e in body)
    topics = sum("/" in e.origin.get("node", "") and not _is_keyed(e) for e in body)
    # Topics with a number each are a plain table, until other messages come between them.
    chatter = topics and any("node" in e.origin and e.message[:1].isalpha() for e in sample)
    mostly = bool(keyed or listed or chatter) and 2 * (keyed + listed + topics) > len(body)
    # A client prints lines of its own between the messages, and may print more of them.
    objects = sum(e.message.startswith("{") and bool(_json(e.message)) for e in sample)
    if objects > max(1, sum(map(_has_readings, sample))):
        fields: Callable[[str], Fields] = _json if not topics else _keys(sample)
    elif not mostly or (not any(_JSON.match(e.message) for e in body) and _has_header(text)):
        return None
    else:
        fields = _lists(sample) if listed > max(keyed, topics) else _keys(sample)
    notes: list[str] = []
    skipped: list[int] = []

    def records() -> Iterator[tuple[int, Fields]]:
        first = ""
        for entry in _entries(text):
            if found := fields(entry.message):
                own = {f"payload.{k}" if k in entry.origin else k: v for k, v in found.items()}
                yield entry.line, entry.origin | own
            else:
                skipped.append(entry.line)
                first = first or f"line {entry.line} ({shown(entry.message)})"
        if skipped:
            notes.append(
                f"Lines unlike the rest are left out: {len(skipped):,}, the first being {first}."
            )

    bare = not any(e.origin or _JSON.match(e.message) for e in body)
    plain = _tabled(_joined(records()) if bare else records())
    return replace(plain, notes=notes, skipped=skipped)


def _entries(text: Text) -> Iterator[_Entry]:
    for number, raw in enumerate(text.lines(), 1):
        line = _unwrapped(_COLOUR.sub("", raw).strip().lstrip("\ufeff"))
        if not _has_content(line) or not (start := _LINE.match(line[:_LONGEST])):
            continue
        origin = {"time": start["time"], "": start["count"], "node": start["node"]}
        message, mark = line[start.end() :], start["mark"] or ""
        if not _JSON.match(message) and (told := _TOLD.match(message[:_LONGEST])):
            topic = _TOPIC.search(told[0])
            origin["node"] = start["node"] or (topic[0] if topic else None)
            message = message[told.end() : message.rfind("}") + 1]
        if start["node"]:
            marked = bool(_SENTENCE.fullmatch(message)) and mark == ";"
        else:
            marked = (
                bool(start["bracket"])
                or ">" in mark
                or (not mark.strip(" ") and _has_commas(message))
            )
        marked = marked and bool(start["time"])
        yield _Entry(number, {k: v for k, v in origin.items() if v}, message, marked)


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.startswith(("#", "//", "```"))


def _unwrapped(line: str) -> str:
    """The line without the quotes that a log, Python or a CSV file has put around its payload."""
    if line.endswith("'") and (published := _ZIGBEE2MQTT.fullmatch(line)):
        return "\t".join(published.groups())
    if line.endswith(("'", '"')) and (quote := _BYTES.search(line[:_LONGEST])):
        with (
            suppress(ValueError, SyntaxError, AttributeError, MemoryError, RecursionError),
            warnings.catch_warnings(action="ignore"),
        ):
            payload: bytes = ast.literal_eval(line[quote.start() :])
            return line[: quote.start()] + payload.decode(errors="replace").strip()
    if line.endswith('}"') and len(line) < 100_000:
        cells = split_lines([line], ",")[0]
        if 1 < len(cells) <= 3 and "/" in cells[-2]:
            return "\t".join(cells)
    return line


def _has_header(text: Text) -> bool:
    """Names such as `time,node,value` over as many cells make a table, whatever these hold."""
    lines = [line[:_LONGEST].strip() for line in islice(text.lines(), 30) if line.strip()]
    *rows, last = split_lines(lines, find_separator(lines))
    fitting = (row for row in rows if len(row) == len(last) > 2)
    return any(names.key(row[0]) in names.KNOWN and not _labelled(" ".join(row)) for row in fitting)


def _has_commas(message: str) -> bool:
    """`20.1, 20.3` is a list, and `20,1` a number."""
    parts = re.split("[,;]", message.rstrip(",;"))
    values = all(kind(part.strip()) in (Kind.NUMBER, Kind.GAP) for part in parts)
    return (
        len(parts) > 1
        and values
        and kind(message) is Kind.TEXT
        and not re.search(r"\d\s+\d", message)
    )


def _is_keyed(entry: _Entry) -> bool:
    """Whether it is JSON or labelled numbers. A label with a separator in it is a table's row."""
    if _JSON.match(entry.message):
        return True
    first = _LABELLED.match(entry.message)
    spans = first is None or re.search(r'[,;|\t"]', entry.message[: first.end("label")])
    return not spans and any(
        kind(value) is Kind.NUMBER for value in _labelled(entry.message).values()
    )


def _has_readings(entry: _Entry) -> bool:
    """Whether a line that is not JSON has labelled numbers, or mostly numbers as a table's row."""
    if _JSON.match(entry.message):
        return False
    words = re.split(r"[\s,;|]+", entry.message[:_LONGEST])
    return _is_keyed(entry) or 2 * sum(kind(word) is Kind.NUMBER for word in words) >= len(words)


def _keys(sample: list[_Entry]) -> Callable[[str], Fields]:
    # A label that comes only once is part of a greeting: "Sensors found: 3".
    seen = Counter(label for entry in sample for label in _labelled(entry.message))
    greeting = {label for label, count in seen.items() if count == 1 and len(sample) > 3}
    topics = any("/" in entry.origin.get("node", "") for entry in sample)

    def fields(message: str) -> Fields:
        if _JSON.match(message):
            return _json(message)
        if topics and kind(message) in (Kind.NUMBER, Kind.GAP):
            return {"payload": message}
        return {k: v for k, v in _labelled(message).items() if k not in greeting}

    return fields


def _json(message: str) -> Fields:
    if _JSON.match(message):
        # Python's print() writes nearly JSON.
        for parse in (_parse, ast.literal_eval) if len(message) < _LONGEST else (_parse,):
            with suppress(ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
                return dict(_flat(parse(message.rstrip(","))))
    return {}


def _flat(value: object, path: str = "") -> Iterator[tuple[str, str]]:
    """Each leaf under its dotted path. A payload is often JSON within a string."""
    if isinstance(value, str) and value.startswith('{"') and value.endswith("}"):
        value = _parse(value)
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(inner, f"{path}.{key}" if path else str(key).strip())
    else:
        yield path, str(value).strip()


def _labelled(message: str) -> Fields:
    fields: Fields = {}
    position = 0
    while message[:1] != "{" and (pair := _LABELLED.match(message, position, _LONGEST)):
        position = pair.end()
        for part in re.split(r"[,;]?\s+(?=[-+−\d])|;", pair["value"]):
            for value in [part] if kind(part) is Kind.NUMBER else part.split(","):
                label, repeats = pair["label"], 1
                while label in fields:
                    label = f"{pair['label']}.{(repeats := repeats + 1)}"
                fields[label] = value
    return fields


def _lists(sample: list[_Entry]) -> Callable[[str], Fields]:
    """Messages of the usual shape are rows. An earlier one of as many words names the cells."""
    separator = find_separator(entry.message for entry in sample)

    def cells(message: str) -> list[str]:
        return split_lines([message[:100_000].rstrip(",;")], separator)[0]

    def words(row: list[str]) -> tuple[bool, ...]:
        return tuple(kind(cell) is Kind.TEXT for cell in row)

    rows = [cells(entry.message) for entry in sample]
    shapes = list(map(words, rows))
    usual = max(dict.fromkeys(shapes), key=lambda shape: (not all(shape), shapes.count(shape)))
    above = reversed(rows[: shapes.index(usual)])
    titles = (
        row for row in above if 1 < len(set(row)) == len(row) == len(usual) == sum(words(row))
    )
    labels = next(titles, [f"value {n + 1}" for n in range(len(usual))])

    def fields(message: str) -> Fields:
        row = cells(message)
        row += [""] * (len(usual) - len(row)) if message.endswith(separator) else []
        return dict(zip(labels, row, strict=True)) if words(row) == usual else {}

    return fields


def _joined(records: Iterable[tuple[int, Fields]]) -> Iterator[tuple[int, Fields]]:
    """Without times, lines make up one row until a label comes again."""
    start, row = 0, Fields()
    for line, fields in records:
        if row.keys() & fields.keys():
            yield start, row
            row = {}
        start, row = start if row else line, row | fields
    yield start, row


def _tabled(records: Iterable[tuple[int, Fields]]) -> Plain:
    header: list[str] = []

    def rows() -> Iterator[Row]:
        known: set[str] = set()
        for line, fields in records:
            header.extend(name for name in fields if name not in known)
            known.update(fields)
            if fields:
                yield Row(line, [fields.get(name, "") for name in header])

    return Plain(rows(), header)
