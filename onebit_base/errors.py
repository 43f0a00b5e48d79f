"""The errors that a user can put right."""

from collections.abc import Iterator
from contextlib import contextmanager


class OnebitError(Exception):
    """A failure whose message names its cause; the command prints it without a traceback."""


class InputError(OnebitError, ValueError):
    """A setting, an argument or a file is wrong."""


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """A `ValueError` in the block is the fault of this setting or flag."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def file_errors(problem: str) -> Iterator[None]:
    """An `OSError` in the block is this problem, followed by the system's reason."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{problem}: {error.strerror}") from None
