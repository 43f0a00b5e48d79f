"""What the bridge asks of a way to reach serial nodes."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

Hear = Callable[[str, bytes], None]
"""Takes a node's name and one line that it said."""

POLL_SECONDS = 0.2  # how soon a stop is noticed
_FIRST_PAUSE = 0.5  # seconds before a lost line is opened again; it doubles with each failure


class Line(ABC):
    """`run` has a thread of its own; `send` is called from the bridge's, and never blocks."""

    longest_pause = _FIRST_PAUSE

    def __init__(self, name: str, nodes: tuple[str, ...] = ()) -> None:
        self.name = name
        self.nodes = nodes
        """Those known to be here before any has spoken."""
        self.open_since: float | None = None
        self._warnings = Throttle(log, seconds=30)

    def run(self, hear: Hear, stop: threading.Event) -> None:
        """Listen until told to stop, opening the line again whenever it is lost."""
        pause = _FIRST_PAUSE
        while not stop.is_set():
            started = time.monotonic()
            try:
                self._listen(hear, stop)
            except OSError as error:
                kind = "lost" if self.open_since else "waiting for"
                self._warnings.warn(kind, "%s %s: %s", kind, self.name, error.strerror or error)
            finally:
                self.open_since = None
            if time.monotonic() - started > self.longest_pause:
                pause = _FIRST_PAUSE
            stop.wait(pause)
            pause = min(2 * pause, self.longest_pause)

    def reaches(self, node: str) -> bool:
        """Whether a line can be sent to a node of this name, and to it alone."""
        return True

    @abstractmethod
    def send(self, node: str, line: bytes) -> None:
        """Send the line, or drop it: a threshold that has to queue is worthless."""

    @abstractmethod
    def _listen(self, hear: Hear, stop: threading.Event) -> None:
        """Open the line, set `open_since` and read. Raise OSError when it is lost."""

    def _dropped(self) -> None:
        self._warnings.warn("full", "%s is not keeping up: dropped a threshold", self.name)
