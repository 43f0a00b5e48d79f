"""Where finished slots go: to the trace, the record, the broker, the status and the listeners."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence

from broker.connection import Connection
from fusion.service.monitor.metrics import Metrics
from fusion.service.status import Report, Status
from fusion.service.storage.record import Record
from fusion.service.storage.trace import TraceFile
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)


class Outlet:
    connection: Connection

    def __init__(self, status: Status) -> None:
        self.status = status
        self.metrics = Metrics(status)
        self.listeners: list[Callable[[Report], None]] = []
        self.record: Record | None = None
        self.trace: TraceFile | None = None
        self._warnings = Throttle(log)

    @contextlib.contextmanager
    def writing(self, key: str) -> Iterator[None]:
        """A full disk must not stop the measurement."""
        try:
            yield
        except OSError as error:
            self.status.write_failures += 1
            self._warnings.warn(key, "%s: cannot write the file: %s", key, error.strerror)

    def count(self, slot: int, slots: int, estimates: int, failures: Sequence[str]) -> None:
        """Note what became of the slots from this one on."""
        status = self.status
        status.slots += slots
        status.empty_slots += slots - estimates - len(failures)
        status.solver_failures += len(failures)
        status.solver_failed = bool(failures)
        if failures:
            self._warnings.warn("solver", "slot %d has no estimate: %s", slot, failures[0])

    def report(self, reports: Sequence[Report]) -> None:
        """Show estimates that have been published together. The listeners get the last."""
        now = time.monotonic()
        self.status.history.extend([(now, report) for report in reports])
        self.status.published.append((now, reports[-1].count))
        for listener in self.listeners:
            listener(reports[-1])
