"""Reads a sensor on a steady clock, against thresholds that it steers itself, and sends blocks.

The sensor's thread keeps the pace, and the caller's talks to the broker, so neither holds up the
other. A slot whose read fails, ends late or never starts is marked as a skip.
"""

import logging
import threading
import time

from broker.blocks import COLD, Block, format_block, pack_bits
from nodes.clock import BlockClock
from nodes.outbox import Outbox
from nodes.sensors.sensor import Comparator, read_failure
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.2  # how soon a stop is noticed


class Sampler:
    def __init__(
        self,
        outbox: Outbox,
        topic: str,
        compare: Comparator,
        period: float,
        block: int,
        timeout: float,
    ) -> None:
        self._outbox = outbox
        self._topic = topic
        self._compare = compare
        self._clock = BlockClock[bool](period, block, self._end_block)
        self._timeout = timeout
        self._state = self._block_start = COLD
        self._skipped = 0
        self._lock = threading.Lock()
        self._warnings = Throttle(log, seconds=10)

    def run(self, stop: threading.Event) -> None:
        ended = threading.Event()
        threading.Thread(target=self._sample, args=[ended], name="sensor", daemon=True).start()
        try:
            while not stop.is_set():
                self._outbox.connection.poll(_IDLE_SECONDS)
                with self._lock:  # a driver that hangs must not hold back the readings before it
                    self._skip_to(time.monotonic() - self._timeout)
                self._outbox.send()
        finally:
            ended.set()
            with self._lock:
                self._clock.end_block()

    def _sample(self, ended: threading.Event) -> None:
        while not ended.wait(self._clock.due - time.monotonic()):
            with self._lock:
                self._skip_to(time.monotonic())
                slot, threshold = self._clock.slot, self._state.threshold
            bit = self._read(threshold)
            with self._lock:
                if slot == self._clock.slot:  # else the other thread has given it up
                    self._add(bit)

    def _read(self, threshold: float) -> bool | None:
        give_up = time.monotonic() + self._timeout
        try:
            bit = self._compare(threshold)
        except BaseException as error:  # some drivers even call sys.exit
            self._warn("failed", read_failure(error))
            return None
        if time.monotonic() > give_up:
            self._warn("slow", f"the read took longer than {self._timeout:g} s")
            return None
        return bit

    def _skip_to(self, moment: float) -> None:
        if missed := self._clock.skip_to(moment):
            self._warn("missed", "its time passed without a reading; is slot.period too short?")
            self._skipped += missed

    def _add(self, bit: bool | None) -> None:
        if bit is None:
            self._skipped += 1
        else:
            self._state = self._state.after(bit)
        self._clock.add(bit)

    def _end_block(self, first: int, began: float, bits: list[bool | None]) -> None:
        block = Block(first, len(bits), self._block_start, pack_bits(bits), began)
        self._block_start = self._state
        self._outbox.put(self._topic, format_block(block))
        self._outbox.connection.wake()

    def _warn(self, kind: str, cause: str) -> None:
        self._warnings.warn(kind, "skipped a reading (%d before it): %s", self._skipped, cause)
