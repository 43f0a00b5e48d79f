"""Joins the file, the environment and the flags, in that order, and lists every error."""

import contextlib
import difflib
import logging
import os
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from onebit.settings.document import parse_document, read_document
from onebit.settings.model import Settings
from onebit_base.errors import InputError

log = logging.getLogger(__name__)

_PREFIX = "ONEBIT_"
_LISTED = 50  # wrong settings that one error names, so that it fits a screen


def load_settings(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """`overrides` maps dotted keys such as `noise.std` to values; None leaves a key alone."""
    document = read_document(path) if path else {}
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold keys and values, such as `network: lab`")
    for keys, value in _from_environment():
        _put(document, keys, value)
    for key, value in (overrides or {}).items():
        if value is not None:
            _put(document, key.split("."), value)
    try:
        return Settings.model_validate(
            document, context={"folder": path.parent if path else Path()}
        )
    except ValidationError as error:
        raise Problems(map(_describe, error.errors())).error() from None


def state_folder() -> Path:
    """Where files go that the settings give no place."""
    # Unlike pathlib's, this expanduser does not raise for a user without a home.
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(home, "onebit")


class Problems(list[str]):
    """What is wrong with the settings, gathered so that one error can list it all."""

    @contextlib.contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.append(str(error))

    def error(self) -> InputError:
        lines = [f"{len(self)} settings are wrong:", *self[:_LISTED]] if len(self) > 1 else self
        if len(self) > _LISTED:
            lines = [*lines, "…"]
        return InputError("\n  ".join(lines))


def _from_environment() -> Iterator[tuple[list[str], Any]]:
    for name, text in sorted(os.environ.items()):
        keys = name.removeprefix(_PREFIX).lower().split("__")
        section, _, key = keys[0].partition("_")
        if name.startswith(_PREFIX) and key in _keys_under([section]):
            meant = f"{_PREFIX}{section}__{key}".upper()
            log.warning("%s is ignored; with two underscores, %s would be read", name, meant)
        # Others use the prefix too: Kubernetes sets ONEBIT_PORT for a service named onebit.
        if (
            name.startswith(_PREFIX)
            and text
            and (len(keys) > 1 or keys[0] in Settings.model_fields)
        ):
            nested = text.startswith(("[", "{")) and keys[-1] not in ("password", "username")
            yield keys, parse_document(text, name) if nested else text


def _put(document: dict[str, Any], keys: Sequence[str], value: Any) -> None:
    for key in keys[:-1]:
        if not isinstance(document.get(key), dict):
            document[key] = {}
        document = document[key]
    document[keys[-1]] = value


def _describe(error: ErrorDetails) -> str:
    steps = [
        _without_login(step) for step in error["loc"] if not str(step).startswith(("<", "[key]"))
    ]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)[1:]
    if error["type"] == "extra_forbidden":
        siblings = _keys_under(steps[:-1])
        indented = [
            f"{name}.{steps[-1]}"
            for name in siblings
            if steps[-1] in _keys_under([*steps[:-1], name])
        ]
        close = indented or difflib.get_close_matches(str(steps[-1]), siblings, n=1)
        return f"{key}: unknown key" + (f"; did you mean `{close[0]}`?" if close else "")
    message = {
        "float_parsing": "should be a number, without a unit; times are in seconds",
        "model_type": "expected keys and values",
        "tuple_type": "expected a list, such as [a, b]",
    }.get(
        error["type"], error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    )
    # Under `mqtt` a slip of indentation can put the password anywhere.
    quotable = "mqtt" not in steps or key.endswith(("mqtt.port", "mqtt.keepalive"))
    if quotable and isinstance(error["input"], str) and error["type"] != "value_error":
        message += f" (found {str(_without_login(error['input']))[:40]!r})"
    return f"{key}: {message}"


def _without_login(text: str | int) -> str | int:
    """user:password@host may have been put under any key, or be taken for a key."""
    if isinstance(text, str) and ":" in (parts := text.rpartition("@"))[0]:
        return f"…@{parts[2]}"
    return text


def _keys_under(steps: Sequence[str | int]) -> list[str]:
    model: type[BaseModel] | None = Settings
    for step in steps:
        field = model.model_fields.get(str(step)) if model else None
        model = next(_models_in(field.annotation), None) if field else None
    return list(model.model_fields) if model else []


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
