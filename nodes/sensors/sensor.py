"""Answers each threshold from a fresh reading, or not at all.

The sensor is read on a thread of its own, so a driver that hangs costs its slots and no more.
While a read is under way no other starts, and a read that ends late is thrown away.
"""

import logging
import math
import queue
import threading
import time
from array import array
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from nodes.link import Link
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

Comparator = Callable[[float], bool]
"""Whether the quantity is at or above a threshold. It raises where it cannot tell."""

_IDLE_SECONDS = 0.2  # how soon a stop is noticed


def reading_comparator(read: Callable[[], Any], scale: float, offset: float) -> Comparator:
    def compare(threshold: float) -> bool:
        raw = read()
        # Some drivers report a failure as False, which would pass for a reading of 0.
        if raw is None or isinstance(raw, bool) or not math.isfinite(float(raw)):
            raise ValueError(f"the reading is {raw}")
        return float(raw) * scale + offset >= threshold

    return compare


def hardware_comparator(ask: Callable[[float], Any], scale: float, offset: float) -> Comparator:
    """`ask` works in the sensor's raw units, in which a negative scale turns the order round."""

    def compare(threshold: float) -> bool:
        bit = ask((threshold - offset) / scale)
        if bit not in (0, 1):
            raise ValueError(f"the comparator gave {bit!r:.40}, not a bit")
        return bool(bit) == (scale > 0)

    return compare


def read_failure(error: BaseException) -> str:
    return f"the read failed: {type(error).__name__}: {error!s:.200}"


class Sensor:
    def __init__(self, link: Link, compare: Comparator, timeout: float) -> None:
        self._link = link
        self._compare = compare
        self._timeout = timeout
        self._questions: queue.SimpleQueue[tuple[float, Future[bool]] | None] = queue.SimpleQueue()
        self._reading: Future[bool] | None = None
        self._skipped = 0
        self._warnings = Throttle(log, seconds=10)

    def run(self, stop: threading.Event) -> None:
        threading.Thread(target=self._read, name="sensor", daemon=True).start()
        try:
            while not stop.is_set():
                # Of several waiting requests, all but the last are for slots that have closed.
                for request in self._link.poll(_IDLE_SECONDS)[-1:]:
                    bit = self._ask(request.slot, float(request.thresholds[0]), stop)
                    if bit is not None:
                        self._link.answer(request, array("b", [1 if bit else -1]))
        finally:
            self._questions.put(None)

    def _ask(self, slot: int, threshold: float, stop: threading.Event) -> bool | None:
        if self._reading and not self._reading.done():
            self._skip(slot, "busy", "an earlier read has still not ended")
            return None
        reading = self._reading = Future()
        give_up = time.monotonic() + self._timeout
        self._questions.put((threshold, reading))
        while not (reading.done() or stop.is_set()) and (left := give_up - time.monotonic()) > 0:
            wait([reading], min(left, _IDLE_SECONDS))
        if time.monotonic() > give_up:
            self._skip(slot, "slow", f"the read took longer than {self._timeout:g} s")
        elif reading.done():
            if (error := reading.exception()) is None:
                return reading.result()
            self._skip(slot, "failed", read_failure(error))
        return None

    def _read(self) -> None:
        while question := self._questions.get():
            threshold, reading = question
            try:
                reading.set_result(self._compare(threshold))
            except BaseException as error:  # some drivers even call sys.exit
                reading.set_exception(error)

    def _skip(self, slot: int, kind: str, cause: str) -> None:
        self._skipped += 1
        self._warnings.warn(kind, "skipped slot %d (%d so far): %s", slot, self._skipped, cause)
