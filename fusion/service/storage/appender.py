"""A file that only grows. An entry is one unbuffered write, so a kill cannot tear it.

Each write first looks at what the path names now, so rotation needs no signal.
"""

import contextlib
import io
import itertools
import logging
import os
import time
from abc import ABC, abstractmethod
from pathlib import Path

from onebit_base.errors import InputError, file_errors

log = logging.getLogger(__name__)

_LOOK_BYTES = 200  # enough of a file's start to tell whether it is ours
_CREATE_SECONDS = 0.05  # the time that logrotate is given to create the next file


def set_aside(path: Path, what: str, cause: str) -> None:
    """Keep a damaged file under a name of its own."""
    names = (path.with_name(f"{path.name}.damaged-{n}") for n in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    path.rename(aside)
    log.warning("the %s is damaged (%s); it is kept as %s", what, cause, aside)


class Appender(ABC):
    header = b""
    """What an empty file must begin with."""
    separator = b""
    """What every entry ends with. It is added after a torn one, which must not spoil the next."""

    def __init__(self, path: Path, key: str) -> None:
        """`key` is the setting that names the file."""
        self._path, self._key = path, key
        with file_errors(f"{key}: cannot write {path}"):
            self._file = self._open()
            with contextlib.ExitStack() as undo:
                undo.callback(self.close)
                self.write(b"")
                undo.pop_all()

    def write(self, entry: bytes, *, headed: bool = False) -> None:
        """Raises OSError unless all of it was written, and to the file that the path names.

        `headed` puts the header before it even in the middle of a file.
        """
        try:
            self._follow()
        finally:  # if the new file cannot be opened, the entry still goes to the old one
            self._append(entry, headed)

    def close(self) -> None:
        self._file.close()

    def _tail(self, size: int) -> bytes:
        """Empty if the file is a pipe or a terminal."""
        with contextlib.suppress(OSError):
            self._file.seek(max(os.fstat(self._file.fileno()).st_size - size, 0))
            return self._file.read(size) if self._path.is_file() else b""
        return b""

    @abstractmethod
    def _adopt(self, start: bytes) -> bool:
        """Whether a file that begins so is one to go on with. It may set the file aside."""

    def _open(self) -> io.FileIO:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_file():
            with self._path.open("rb") as old:
                start = old.read(_LOOK_BYTES)
            if start and not self._adopt(start):
                raise InputError(f"{self._key}: {self._path} holds something else; name a new file")
        return self._path.open("a+b", buffering=0)

    def _follow(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return
        if not self._path.exists():
            time.sleep(_CREATE_SECONDS)  # logrotate is about to create it, and fails if we have
        try:
            rotated, self._file = self._file, self._open()
        except InputError:
            raise OSError(0, "something else has taken its name") from None
        rotated.close()
        log.info("%s: %s was rotated", self._key, self._path)

    def _append(self, entry: bytes, headed: bool) -> None:
        file = self._file
        size = os.fstat(file.fileno()).st_size
        lead = self.header if headed or not size else b""
        if size and entry and self.separator:
            file.seek(size - 1)
            lead = self.separator * (file.read(1) != self.separator)
        whole = lead + entry
        if file.write(whole) < len(whole):
            raise OSError(0, "the disk took only a part")
        if size and whole and file.tell() == len(whole):  # it was emptied since we looked
            file.truncate(0)
            self._append(entry, headed)
