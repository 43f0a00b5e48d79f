"""Logs: on each line a message, perhaps after a time and a sender.

That covers JSON lines, MQTT subscribers, testbeds and serial monitors. A message is JSON, labelled
values (`temp: 20.5`) or a list of them, and its fields become columns.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

from nodes.recordings.formats.entries import BYTES, Entry, entries, has_content
from nodes.recordings.formats.payloads import (
    JSON,
    LABELLED,
    LONGEST,
    Fields,
    flat,
    json_fields,
    labelled,
    parse_json,
)
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, kind, shown
from nodes.recordings.tables.rows import (
    Plain,
    Row,
    find_separator,
    separator_under_names,
    split_lines,
)
from nodes.recordings.tables.text import Text
from onebit_base.errors import InputError

_LINES_SEEN = 400  # by which the kind of log is judged


def json_array(text: Text) -> Plain | None:
    """JSON that is not one object a line. Its objects are numbered as if they were lines."""
    top = list(islice(filter(has_content, text.lines()), 3))
    start = "".join(top).lstrip()
    if not re.match(r"\[[\s\[]*\{|\{\s*\n", start) and (len(top) > 1 or start[:1] != "{"):
        return None
    whole = "".join(filter(has_content, text.lines()))
    if start[0] == "{" and re.search(r"^\}\s*\n\w", whole, re.MULTILINE):
        return None  # a log, with a client's own lines between the objects
    try:
        items = parse_json("[" + re.sub(r"\}\s*\n\s*\{", "},\n{", whole) + "]")
        if len(items) == 1 and isinstance(items[0], dict):
            lists = [v for v in items[0].values() if isinstance(v, list) and v]
            if len(lists) != 1 or not isinstance(lists[0][0], dict):
                raise ValueError("one object is no table; write one a line, or an array of them")
            items = lists[0]
        while all(isinstance(item, list) for item in items) and items:
            items = [inner for item in items for inner in item]
        records = [dict(flat(item)) for item in items]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{text.path}: cannot read this JSON: {error}") from None
    return _tabled(enumerate(records, 1))


def log(text: Text) -> Plain | None:
    sample = list(islice(entries(text), _LINES_SEEN))
    body = [e for e in sample[len(sample) // 2 :] if re.search(r"\d", e.message)]
    keyed = sum(map(_is_keyed, body))
    listed = sum(e.marked and not _is_keyed(e) for e in body)
    topics = sum("/" in e.origin.get("node", "") and not _is_keyed(e) for e in body)
    # Topics with a number each are a plain table, until other messages come between them.
    chatter = topics and (
        any("node" in e.origin and e.message[:1].isalpha() for e in sample)
        or any(map(BYTES.search, islice(text.lines(), _LINES_SEEN)))
    )
    mostly = bool(keyed or listed or chatter) and 2 * (keyed + listed + topics) > len(body)
    # A client prints lines of its own between the messages, and may print more of them.
    objects = sum(e.message.startswith("{") and bool(json_fields(e.message)) for e in sample)
    if objects > max(1, sum(map(_has_readings, sample))):
        fields: Callable[[str], Fields] = json_fields if not topics else _keys(sample)
    elif not mostly or (not any(JSON.match(e.message) for e in body) and _has_header(text)):
        return None
    else:
        fields = _lists(sample) if listed > max(keyed, topics) else _keys(sample)
    notes: list[str] = []
    skipped: list[int] = []

    def records() -> Iterator[tuple[int, Fields]]:
        first = ""
        for entry in entries(text):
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

    bare = not any(e.origin or JSON.match(e.message) for e in body)
    plain = _tabled(_joined(records()) if bare else records())
    return replace(plain, notes=notes, skipped=skipped)


def _has_header(text: Text) -> bool:
    """Whether there are columns' names, whatever the cells below them hold."""
    lines = [line[:LONGEST].strip() for line in islice(text.lines(), _LINES_SEEN) if line.strip()]
    if separator_under_names(lines):
        return True
    *rows, last = split_lines(lines[:30], find_separator(lines[:30]))
    fitting = (row for row in rows if len(row) == len(last) > 2)
    return any(names.key(row[0]) in names.KNOWN and not labelled(" ".join(row)) for row in fitting)


def _is_keyed(entry: Entry) -> bool:
    """Whether it is JSON or labelled numbers. A label with a separator in it is a table's row."""
    if JSON.match(entry.message):
        return True
    first = LABELLED.match(entry.message)
    spans = first is None or re.search(r'[,;|\t"]', entry.message[: first.end("label")])
    return not spans and any(
        kind(value) is Kind.NUMBER for value in labelled(entry.message).values()
    )


def _has_readings(entry: Entry) -> bool:
    """Whether a line that is not JSON has labelled numbers, or mostly numbers as a table's row."""
    if JSON.match(entry.message):
        return False
    words = re.split(r"[\s,;|]+", entry.message[:LONGEST])
    return _is_keyed(entry) or 2 * sum(kind(word) is Kind.NUMBER for word in words) >= len(words)


def _keys(sample: list[Entry]) -> Callable[[str], Fields]:
    # A label that comes only once is part of a greeting: "Sensors found: 3".
    seen = Counter(label for entry in sample for label in labelled(entry.message))
    greeting = {label for label, count in seen.items() if count == 1 and len(sample) > 3}
    topics = any("/" in entry.origin.get("node", "") for entry in sample)

    def fields(message: str) -> Fields:
        if JSON.match(message):
            return json_fields(message)
        if topics and kind(message) in (Kind.NUMBER, Kind.GAP):
            return {"payload": message}
        return {k: v for k, v in labelled(message).items() if k not in greeting}

    return fields


def _lists(sample: list[Entry]) -> Callable[[str], Fields]:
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
