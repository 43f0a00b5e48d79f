"""Finds values in a JSON message by a dotted path, in which `*` stands for any part of one key."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from glob import escape
from typing import Any


def value_at(message: Any, keys: Sequence[str]) -> Any:
    """A key may be a list's index. Raises LookupError where the message has no such value."""
    for key in keys:
        if isinstance(message, list) and re.fullmatch(r"-?\d{1,9}", key):
            message = message[int(key)]
        elif isinstance(message, dict):
            message = message[key]
        else:
            raise LookupError(key)
    return message


def paths_matching(message: Any, pattern: str) -> list[tuple[str, ...]]:
    """The keys that lead to each match. A key that itself holds dots is found too."""
    if isinstance(message, dict) and pattern in message:
        return [(pattern,)]
    return list(_walk(message, pattern.split(".")))


def _walk(message: Any, patterns: Sequence[str]) -> Iterator[tuple[str, ...]]:
    if not patterns:
        yield ()
        return
    first, rest = patterns[0], patterns[1:]
    keys = [first]
    if "*" in first:
        glob = "*".join(map(escape, first.split("*")))
        keys = [key for key in _keys(message) if fnmatchcase(key, glob)]
    for key in keys:
        with contextlib.suppress(LookupError):
            yield from ((key, *path) for path in _walk(value_at(message, [key]), rest))


def _keys(value: Any) -> list[str]:
    if isinstance(value, list):
        return [str(index) for index in range(len(value))]
    return list(value) if isinstance(value, dict) else []
