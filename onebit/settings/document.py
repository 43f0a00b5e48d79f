"""YAML as its author meant it: every scalar stays text until its setting gives it a type.

PyYAML alone would read `010` as 8, `no` as false and `1e-3` as text, and let a repeated key win.
"""

from pathlib import Path
from typing import Any

import yaml

from broker.settings import decode_text
from onebit_base.errors import InputError, file_errors

MAX_BYTES = 16_000_000  # room for a roster of a million ids
_MAX_VALUES = 3_000_000  # aliases can multiply a small file
_MAX_DEPTH = 20  # far beyond any real settings, and well within Python's stack
_FREE_TEXT = ("password", "username")  # where even `null` is meant as typed


def read_document(path: Path) -> Any:
    with file_errors(f"cannot read {path}"), path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES} bytes")
    try:
        text = decode_text(content)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8; save the file as UTF-8"
        ) from None
    return parse_document(text, str(path))


def parse_document(text: str, source: str) -> Any:
    """Nested dicts, lists and strings. A key without a value is left out."""
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        # PyYAML's own message quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = str(error.problem)
        if "alias" in problem or "tag" in problem:
            problem = "a value that starts with * or ! needs quotes"
        elif "'\\t'" in problem:
            problem = "indent with spaces, not tabs"
        elif "\xa0" in text:
            problem += " (the file holds non-breaking spaces; use plain ones)"
        raise InputError(f"{source}, line {line}: {problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{source} holds a control character, so it is not YAML") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply") from None
    if root is None or _is_unset(root, ""):
        return {}
    return _Builder(source).build(root, ())


def _is_unset(node: yaml.Node, key: str) -> bool:
    return node.tag.endswith(":null") and not (node.value and key in _FREE_TEXT)


class _Builder:
    def __init__(self, source: str) -> None:
        self._source = source
        self._values = 0

    def build(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self._values += 1
        if self._values > _MAX_VALUES or len(path) > _MAX_DEPTH:
            raise InputError(f"{self._source} is nested too deeply, or its aliases expand too far")
        if node.tag.startswith("!"):
            raise self._error(node, f"{'.'.join(path)}: a value that starts with ! needs quotes")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, "[]")) for item in node.value]
        return self._mapping(node, path) if isinstance(node, yaml.MappingNode) else node.value

    def _mapping(self, node: yaml.MappingNode, path: tuple[str, ...]) -> dict[str, Any]:
        values, seen = {}, set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a single word or number")
            if key.value in seen:
                raise self._error(key, f"the key {'.'.join((*path, key.value))} is repeated")
            seen.add(key.value)
            if not _is_unset(value, key.value):
                values[key.value] = self.build(value, (*path, key.value))
            elif not key.value.isidentifier():  # such as {std:1}, which YAML takes for one word
                raise self._error(
                    key, "a key has no value; write `key: 0.25`, with a space and a decimal point"
                )
        merged = values.pop("<<") if isinstance(values.get("<<"), dict) else {}
        return {**merged, **values}

    def _error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self._source}, line {node.start_mark.line + 1}: {problem}")
