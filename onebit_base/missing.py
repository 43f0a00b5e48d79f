"""Says what this install or this system lacks, wherever a command runs into it."""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from onebit_base.errors import OnebitError


def not_on_windows(what: str) -> OnebitError:
    return OnebitError(f"{what} is not supported on Windows; run it on Linux, or under WSL")


@contextmanager
def explaining_what_is_missing() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        name = (error.name or "").partition(".")[0]
        if name in sys.stdlib_module_names:
            raise _not_here(name) from None
        raise OnebitError(
            f"this command needs the package {name}, which is not installed. An install for "
            "nodes alone leaves it out; `pip install .` in a clone of onebit brings everything"
        ) from None
    except AttributeError as error:
        home = error.obj.__name__ if isinstance(error.obj, ModuleType) else None
        if sys.platform == "win32" and home in ("os", "select", "signal", "socket"):
            raise _not_here(f"{home}.{error.name}") from None
        raise


def _not_here(name: str) -> OnebitError:
    if sys.platform == "win32":
        return not_on_windows(f"this command needs {name}, and so")
    return OnebitError(f"this command needs {name}, which this Python was built without")


if __name__ == "__main__":  # runs a module as `python -m` does, but explains what it lacks
    del sys.argv[0]
    try:
        with explaining_what_is_missing():
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except OnebitError as error:
        sys.exit(f"error: {error}")
