"""Where finished slots go: to the trace, the record, the broker, the status and the listeners."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator

from broker.connection import Connection
from broker.topics import Topics
from fusion.core.bits import Bits
from fusion.core.blocks.centre import BlockCentre
from fusion.core.blocks.grid import Placed
from fusion.core.messages import estimate_messages
from fusion.core.trace import format_late
from fusion.estimators.protocol import Estimates
from fusion.service.monitor.metrics import Metrics
from fusion.service.status import RECENT_SLOTS, Report, SlotSample, Status
from fusion.service.storage.record import Record
from fusion.service.storage.trace import TraceFile
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)


class Outputs:
    connection: Connection

    def __init__(self, status: Status, topics: Topics) -> None:
        self.status = status
        self.metrics = Metrics(status)
        self.listeners: list[Callable[[Report], None]] = []
        self.record: Record | None = None
        self.trace: TraceFile | None = None
        self._topics = topics
        self._warnings = Throttle(log)

    @contextlib.contextmanager
    def writing(self, key: str) -> Iterator[None]:
        """A full disk must not stop the measurement."""
        try:
            yield
        except OSError as error:
            self.status.write_failures += 1
            self._warnings.warn(key, "%s: cannot write the file: %s", key, error.strerror)

    def last_stored(self) -> float | None:
        """The Unix time of the last slot in the record or the trace."""
        times = (file.last_time() for file in (self.record, self.trace) if file)
        return max((each for each in times if each is not None), default=None)

    def keep_late(self, placed: Placed, centre: BlockCentre) -> None:
        if self.trace:
            with self.writing("trace"):
                self.trace.write(
                    format_late(placed, centre.time_of(placed.start), self.status.period)
                )

    def send(
        self, bits: Bits, found: Estimates, heard_at: float, seconds: float, present_from: int = 0
    ) -> None:
        """The loop last read messages at `heard_at`, and the estimates took `seconds`.

        A slot before `present_from` is stored, but must not pass for the present value.
        """
        if bits.time is None:
            bits.time = time.time()
        if self.trace:
            with self.writing("trace"):
                self.trace.append(bits)
        values, times = found.values.tolist(), bits.times()
        rows = [row for row, value in enumerate(values) if not math.isnan(value)]
        self._count(found, rows)
        if not rows:
            return
        self.metrics.solve_duration.observe(seconds / bits.count)
        references = self.status.accuracy.add_estimates(bits.first, values)
        if self.record:  # first, so that whatever was published is also on record
            with self.writing("record"):
                self.record.append(found, times, references)
        messages = estimate_messages(self._topics, bits, found, rows[-1])
        if bits.first + rows[-1] < present_from:
            self.connection.publish_all(messages[:-1])
            return
        self.connection.publish_all(messages)
        now = time.monotonic()
        reports = [
            Report(
                bits.first + row,
                times[row],
                found.row(row),
                None if math.isnan(references[row]) else references[row],
                now - heard_at,
                len(rows),
            )
            for row in rows[-RECENT_SLOTS:]
        ]
        self.status.history.extend([(now, report) for report in reports])
        self.status.sample = SlotSample(found, bits, rows[-1])
        self.status.published.append((now, len(rows)))
        for listener in self.listeners:
            listener(reports[-1])

    def _count(self, found: Estimates, rows: list[int]) -> None:
        status, slots, failures = self.status, len(found.values), found.failures
        estimates = len(rows)
        status.slots += slots
        status.empty_slots += slots - estimates - len(failures)
        status.saturated_slots += sum(map(found.saturated.item, rows))
        status.unsettled_slots += sum(map(bool, map(found.causes.item, rows)))
        status.solver_failures += len(failures)
        status.solver_failed = bool(failures)
        if failures:
            self._warnings.warn(
                "solver", "slot %d has no estimate: %s", found.slots[0], failures[0]
            )
