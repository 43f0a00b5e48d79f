"""A log's lines, each split into its time, its sender and its message."""

import ast
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from nodes.recordings.formats.payloads import JSON, LONGEST, Fields
from nodes.recordings.tables.cells import Kind, kind
from nodes.recordings.tables.rows import split_lines
from nodes.recordings.tables.text import Text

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
_SENTENCE = re.compile(r"[^\W\d][^;]* [^;]*")
_ZIGBEE2MQTT = re.compile(r"\D*(\d[\d-]{9}[ T][\d:]{8}).{0,80}? topic '([^']*)', payload '(.*)'")
BYTES = re.compile(r"""(?<![^\s:=,;])b['"]""")
_TOLD = re.compile(r"""[^{\t]*[^\W\d][^\s{,;]*[ =]+['`]?(?=\{\s*["']\w)""")  # words, then JSON
_TOPIC = re.compile(r"[^\W\d][\w.@-]*(?:/[\w.@:-]*\w)+")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


class Entry(NamedTuple):
    line: int
    origin: Fields
    """The time and the sender, as far as the line has them."""
    message: str
    marked: bool
    """The time is set off by brackets, an arrow or the like, which a table would not use."""


def entries(text: Text) -> Iterator[Entry]:
    for number, raw in _whole_messages(text.lines()):
        line = _unwrapped(_COLOUR.sub("", raw).strip().lstrip("\ufeff"))
        if not has_content(line) or not (start := _LINE.match(line[:LONGEST])):
            continue
        origin = {"time": start["time"], "": start["count"], "node": start["node"]}
        message, mark = line[start.end() :], start["mark"] or ""
        if not JSON.match(message) and (told := _TOLD.match(message[:LONGEST])):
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
        yield Entry(number, {k: v for k, v in origin.items() if v}, message, marked)


def _whole_messages(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Each line with its number. JSON that is indented over several lines counts as its first."""
    start, parts = 0, list[str]()
    for number, line in enumerate(lines, 1):
        if parts and line[:1] in " \t}":
            parts.append(line.strip())
            if line[:1] == "}":
                yield start, " ".join(parts)
                parts = []
            continue
        if parts:  # it was cut off
            yield start, " ".join(parts)
        start, parts = number, [line.strip()] if line.rstrip().endswith("{") else []
        if not parts:
            yield number, line
    if parts:
        yield start, " ".join(parts)


def has_content(line: str) -> bool:
    return bool(line.strip()) and not line.startswith(("#", "//", "```"))


def _unwrapped(line: str) -> str:
    """The line without the quotes that a log, Python or a CSV file has put around its payload."""
    if line.endswith("'") and (published := _ZIGBEE2MQTT.fullmatch(line)):
        return "\t".join(published.groups())
    if line.endswith(("'", '"')) and (quote := BYTES.search(line[:LONGEST])):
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
