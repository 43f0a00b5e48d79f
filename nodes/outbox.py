"""Keeps blocks until the broker has them, so that an outage delays them and loses none."""

import logging
import threading
import time
from collections import deque
from typing import Self

from paho.mqtt.client import MQTTMessageInfo

from broker.connection import Connection
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

MAX_BYTES = 8_000_000
"""Little even for a Raspberry Pi Zero, and room for some 35,000 small blocks."""
_OVERHEAD_BYTES = 200  # what Python itself needs to hold a message
_IN_FLIGHT = 20  # unacknowledged messages, as many as paho and mosquitto allow by default
_CLOSING_SECONDS = 2.0  # for what is left, when the owner stops

_Message = tuple[str, bytes]


class Outbox:
    """Its owner calls `send` after every `poll` of the connection.

    A message that was on its way when the link broke is sent again, so it may arrive twice.
    """

    def __init__(self, connection: Connection, qos: int | None) -> None:
        self.connection = connection
        self._qos = 1 if qos is None else qos
        self._waiting: deque[_Message] = deque()
        self._in_flight: deque[tuple[_Message, MQTTMessageInfo]] = deque()
        self._bytes = 0  # of the waiting messages
        self._dropped = self._reported = 0
        self._lock = threading.Lock()
        self._warnings = Throttle(log)

    def __len__(self) -> int:
        return len(self._waiting) + len(self._in_flight)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        give_up = time.monotonic() + _CLOSING_SECONDS
        self.send()
        while len(self) and self.connection.connected and time.monotonic() < give_up:
            self.connection.poll(0.05)
            self.send()
        if lost := len(self) + self._dropped - self._reported:
            log.warning("stopping: %d blocks did not reach the broker, and are lost", lost)

    def put(self, topic: str, payload: bytes) -> None:
        """The only method that another thread may call."""
        with self._lock:
            self._waiting.append((topic, payload))
            self._bytes += _size(payload)
            while self._bytes > MAX_BYTES:
                self._bytes -= _size(self._waiting.popleft()[1])
                self._dropped += 1
                self._warnings.warn(
                    "full",
                    "the broker is away or slow, and the queue of %d blocks is full: "
                    "dropping the oldest (%d so far)",
                    len(self._waiting),
                    self._dropped,
                )

    def send(self) -> None:
        with self._lock:
            self._forget_delivered()
            if not self.connection.connected:
                while self._in_flight:
                    message, _ = self._in_flight.pop()
                    self._waiting.appendleft(message)
                    self._bytes += _size(message[1])
            while self._waiting and len(self._in_flight) < _IN_FLIGHT:
                if (receipt := self.connection.publish(*self._waiting[0], qos=self._qos)) is None:
                    return
                message = self._waiting.popleft()
                self._bytes -= _size(message[1])
                self._in_flight.append((message, receipt))
                self._forget_delivered()
            if self._dropped > self._reported and not self._waiting:
                lost, self._reported = self._dropped - self._reported, self._dropped
                log.warning("the queue is sent; %d blocks were lost while it was full", lost)

    def _forget_delivered(self) -> None:
        while self._in_flight:
            _, receipt = self._in_flight[0]
            if receipt.rc or not receipt.is_published():
                return
            self._in_flight.popleft()


def _size(payload: bytes) -> int:
    return len(payload) + _OVERHEAD_BYTES
