"""Nodes behind a command that speaks as IoT-LAB's `serial_aggregator` does."""

import contextlib
import logging
import os
import selectors
import subprocess
import sys
import threading
import time

from nodes.bridge import protocol
from nodes.bridge.line import POLL_SECONDS, Hear, Line
from onebit_base.errors import InputError
from onebit_base.missing import not_on_windows
from onebit_base.processes import child

log = logging.getLogger(__name__)

_CANNOT_RUN = (126, 127)  # a shell's statuses for a command that it cannot execute, or find
_MUTE_SECONDS = 30.0  # without a line after a threshold: its ssh link has probably died


class Aggregator(Line):
    longest_pause = 15.0  # a testbed's ssh server may shut out a client that hammers it

    def __init__(self, command: str) -> None:
        if sys.platform == "win32":  # it has no /bin/sh, and cannot wait on a pipe
            raise not_on_windows("bridge.exec")
        super().__init__("the aggregator")
        self._command = command
        self._input: int | None = None
        self._has_spoken = False
        self._unanswered_since: float | None = None
        self._lock = threading.Lock()

    def reaches(self, node: str) -> bool:
        return protocol.is_addressable(node)

    def send(self, node: str, line: bytes) -> None:
        with self._lock:
            if self._input is None:
                return
            self._unanswered_since = self._unanswered_since or time.monotonic()
            try:
                # A pipe takes a write this short whole or not at all, so no line loses its prefix.
                os.write(self._input, b"%s;%s" % (node.encode(), line))
            except BlockingIOError:
                self._dropped()
            except OSError:
                pass  # it has ended, which the listening thread reports

    def _listen(self, hear: Hear, stop: threading.Event) -> None:
        pipe = subprocess.PIPE
        with child(["/bin/sh", "-c", self._command], stdin=pipe, stdout=pipe) as process:
            assert process.stdin
            os.set_blocking(process.stdin.fileno(), False)
            self._input, self._unanswered_since = process.stdin.fileno(), None
            self.open_since = time.monotonic()
            try:
                self._read(process, hear, stop)
            finally:
                with self._lock:
                    self._input = None
        if stop.is_set():
            return
        if process.returncode in _CANNOT_RUN and not self._has_spoken:
            raise InputError(f"bridge.exec: the shell cannot run {self._command!r}")
        raise OSError(f"it ended with status {process.returncode}; starting it again")

    def _read(self, process: subprocess.Popen[bytes], hear: Hear, stop: threading.Event) -> None:
        assert process.stdout
        splitter = protocol.Splitter()
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            while not stop.is_set():
                if selector.select(POLL_SECONDS):
                    if not (data := os.read(process.stdout.fileno(), 65_536)):
                        with contextlib.suppress(subprocess.TimeoutExpired):
                            process.wait(1)  # for its own status, rather than our signal's
                        return
                    self._take(splitter.feed(data), hear)
                elif process.poll() is not None:
                    return
                elif (asked := self._unanswered_since) and time.monotonic() - asked > _MUTE_SECONDS:
                    raise OSError(f"it has been mute for {_MUTE_SECONDS:g} s; starting it again")

    def _take(self, lines: list[bytes], hear: Hear) -> None:
        self._unanswered_since = None
        for line in lines:
            if said := protocol.parse_aggregated(line):
                self._has_spoken = True
                hear(*said)
            else:
                log.debug("%s: %r", self.name, line)
