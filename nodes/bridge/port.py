"""One node on a local serial port."""

import contextlib
import errno
import logging
import os
import threading
import time

import serial

from nodes.bridge.line import POLL_SECONDS, Hear, Line
from nodes.bridge.protocol import Splitter

log = logging.getLogger(__name__)

_BACKLOG_BYTES = 64  # with more than a line still unsent, a new threshold would come too late
_HINTS = {
    errno.EACCES: "permission denied (is this user in the group dialout?)",
    errno.EAGAIN: "another program has it open",
}


class SerialPort(Line):
    def __init__(self, node: str, device: str, baud: int) -> None:
        super().__init__(f"the port {device}", (node,))
        self._device = device
        self._baud = baud
        self._port: serial.Serial | None = None
        self._cut_short = False
        self._lock = threading.Lock()

    def send(self, node: str, line: bytes) -> None:
        # A lost port is for the listening thread to report.
        with self._lock, contextlib.suppress(OSError):
            if self._port is None:
                return
            # The last line went out in part. Spoil it, or it would read as a shorter threshold.
            line = b"!\n" + line if self._cut_short else line
            written = self._write(self._port, line)
            if written:
                self._cut_short = written < len(line)
            if written < len(line):
                self._dropped()

    @staticmethod
    def _write(port: serial.Serial, line: bytes) -> int:
        if port.out_waiting > _BACKLOG_BYTES:
            return 0
        if os.name != "posix":
            return port.write(line) or 0
        try:
            return os.write(port.fileno(), line)  # pyserial would spin on a full buffer
        except BlockingIOError:
            return 0

    def _listen(self, hear: Hear, stop: threading.Event) -> None:
        with self._open() as port:
            log.info("opened %s for %r", self.name, self.nodes[0])
            self._port, self.open_since = port, time.monotonic()
            splitter = Splitter()
            try:
                while not stop.is_set():
                    for line in splitter.feed(port.read(port.in_waiting or 1)):
                        hear(self.nodes[0], line)
            finally:
                with self._lock:
                    self._port = None

    def _open(self) -> serial.Serial:
        try:
            return serial.Serial(
                self._device, self._baud, timeout=POLL_SECONDS, write_timeout=0, exclusive=True
            )
        except Exception as error:  # pyserial lets ValueError and termios.error through as well
            if number := getattr(error, "errno", None):
                raise OSError(_HINTS.get(number) or os.strerror(number)) from None
            raise OSError(f"not a serial port at {self._baud} baud ({error})") from None
