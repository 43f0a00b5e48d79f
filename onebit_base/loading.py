"""Loads a user's Python, which may have the name of one of our packages."""

import importlib
import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from onebit_base.errors import InputError, OnebitError

_PACKAGES = ("broker", "fusion", "nodes", "onebit")


def refuse_shadowed_packages() -> None:
    """Python finds a `nodes.py` beside a script before our package of that name."""
    ours = Path(__file__).resolve().parents[1]
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != (ours / name).resolve():
            raise OnebitError(
                f"{spec.origin} hides onebit's own package `{name}`; give it another name"
            )


def anchored(name: str, folder: Path) -> str:
    """A `FILE.py:NAME` whose relative path starts at `folder`. Other names stay as they are."""
    home, _, attribute = name.rpartition(":")
    if not home.endswith(".py"):
        return name
    return f"{(folder / os.path.expanduser(home)).absolute()}:{attribute}"  # noqa: PTH111


def load_callable(name: str) -> Any:
    """The function or class at `MODULE:NAME` or `FILE.py:NAME`."""
    home, _, attribute = name.rpartition(":")
    if not (home and attribute):
        raise InputError(f"expected MODULE:NAME or FILE.py:NAME, found {name!r}")
    try:
        found: object = _run(Path(home).resolve()) if home.endswith(".py") else _import(home)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {home}: {type(error).__name__}: {error}") from None
    for key in attribute.split("."):
        found = getattr(found, key, None)
    if not callable(found):
        raise InputError(f"{home} has no function or class {attribute!r}")
    return found


def _import(name: str) -> ModuleType:
    top, dot, rest = name.partition(".")
    for path in (Path(f"{top}.py"), Path(top, "__init__.py")):
        if top in _PACKAGES and path.is_file():
            return importlib.import_module(_run(path.resolve()).__name__ + dot + rest)
    _search_too(Path.cwd())
    return importlib.import_module(name)


@cache
def _run(path: Path) -> ModuleType:
    """A file as a module, under a name that no other has."""
    _search_too(path.parents[path.stem == "__init__"])
    spec = importlib.util.spec_from_file_location(f"onebit_user_{len(sys.modules)}", path)
    assert spec
    assert spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search_too(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
