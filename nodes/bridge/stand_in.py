"""Plays a one-bit node for each sensor that publishes readings, steered or in blocks.

The reference is the mean of the very readings that a slot's bits come from.
"""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable
from statistics import fmean

from broker import payloads
from broker.blocks import COLD, BlockEncoder, RuleState
from broker.connection import Connection, Message
from broker.settings import MqttSettings
from broker.topics import Topics
from nodes.bridge.bridge import log_changes
from nodes.bridge.readings import LatestReadings
from nodes.clock import BlockClock
from nodes.link import NodeLink
from nodes.outbox import Outbox

log = logging.getLogger(__name__)

SHORTEST_PERIOD = 0.01
"""With blocks, since every slot takes a turn of the loop."""
_MEMBERS_SECONDS = 0.1  # between looks at who has joined or left
_NO_READINGS_SECONDS = 20.0  # without any sensor, before the log says so
_REMINDER_SECONDS = 600.0  # before it says so again


class StandIn(ABC):
    def __init__(
        self, readings: LatestReadings, topics: Topics, reference: bool, period: float
    ) -> None:
        self._readings = readings
        self._topics = topics
        self._reference = reference
        self._period = period
        self._present: list[str] = []
        self._members_due = -math.inf
        self._complain_at = time.monotonic() + _NO_READINGS_SECONDS

    @abstractmethod
    def run(self, mqtt: MqttSettings, stop: threading.Event) -> None: ...

    def _hear(self, message: Message) -> None:
        topic, payload, retained = message
        if not topic.startswith(f"{self._topics.prefix}/"):
            self._readings.take(topic, payload, time.monotonic(), time.time(), retained=retained)

    def _note_members(self, now: float) -> None:
        if now < self._members_due:
            return
        self._members_due = now + _MEMBERS_SECONDS
        present = list(self._readings.current(now))
        log_changes(self._present, present)
        self._present = present
        if present:
            self._complain_at = now + _NO_READINGS_SECONDS
        elif now >= self._complain_at:
            self._complain_at = now + _REMINDER_SECONDS
            log.warning("no readings on %r: %s", self._readings.filter, self._why_none())

    def _why_none(self) -> str:
        if self._readings.passed_over:
            return f"the last message passed over was on {self._readings.passed_over}"
        return (
            "retained ones do not count, so wait for the sensors to report; "
            "if they do, check --topic, --hold and this account's right to read it"
        )


class _SharedLink(NodeLink):
    """One connection carries the readings too, since an account may have but one client id."""

    def __init__(self, mqtt: MqttSettings, topics: Topics, hear: Callable[[Message], None]) -> None:
        super().__init__(mqtt, topics, [])
        self._listener = hear

    def _hear(self, message: Message) -> None:
        self._listener(message)


class SteeredStandIn(StandIn):
    def run(self, mqtt: MqttSettings, stop: threading.Event) -> None:
        slot, values = None, dict[str, float]()
        with _SharedLink(mqtt, self._topics, self._hear) as link:
            link.period = self._period
            link.connection.subscribe(self._readings.filters)
            while not stop.is_set():
                for request in link.poll(_MEMBERS_SECONDS):
                    if request.slot != slot:  # a slot's thresholds may come as several requests
                        slot, values = request.slot, self._readings.current(time.monotonic())
                        if self._reference and values:
                            mean = payloads.format_value(slot, fmean(values.values()))
                            link.connection.publish(self._topics.reference, mean)
                    asked = (
                        values.get(link.ids[index], math.nan) for index in request.nodes.tolist()
                    )
                    link.answer(request, array("b", map(_sign, asked, request.thresholds.tolist())))
                self._note_members(time.monotonic())
                if self._present != link.ids:
                    link.set_members(self._present)
                link.retire(self._readings.pop_forgotten())


def _sign(reading: float, threshold: float) -> int:
    if math.isnan(reading) or math.isnan(threshold):
        return 0
    return 1 if reading >= threshold else -1


class BlockStandIn(StandIn):
    def __init__(
        self, readings: LatestReadings, topics: Topics, reference: bool, period: float, block: int
    ) -> None:
        super().__init__(readings, topics, reference, period)
        self._clock = BlockClock[dict[str, float]](period, block, self._end_block)
        self._states: dict[str, RuleState] = {}
        self._unsent: list[tuple[str, bytes]] = []

    def run(self, mqtt: MqttSettings, stop: threading.Event) -> None:
        with (
            Connection(mqtt, self._readings.filters) as connection,
            Outbox(connection, mqtt.qos) as outbox,
        ):
            while not stop.is_set():
                wait = min(self._clock.due - time.monotonic(), _MEMBERS_SECONDS)
                for event in connection.poll(wait):
                    if isinstance(event, Message):
                        self._hear(event)
                now = time.monotonic()
                self._note_members(now)
                self._sample(now)
                self._send(outbox)
            self._clock.end_block()
            self._send(outbox)

    def _sample(self, now: float) -> None:
        if now >= self._clock.due:
            self._clock.skip_to(now)  # the machine may have been busy, or asleep
            self._clock.add(self._readings.current(now))

    def _send(self, outbox: Outbox) -> None:
        for topic, payload in self._unsent:
            outbox.put(topic, payload)
        self._unsent = []
        outbox.send()

    def _end_block(self, first: int, began: float, slots: list[dict[str, float] | None]) -> None:
        rows = [row or {} for row in slots]
        if self._reference and any(rows):
            means = (fmean(row.values()) if row else math.nan for row in rows)
            self._unsent.append((self._topics.references, payloads.format_references(began, means)))
        for name in set().union(*rows):
            encoder = BlockEncoder(self._states.get(name, COLD), first)
            for row in rows:
                encoder.add(row[name] >= encoder.threshold if name in row else None)
            self._states[name] = encoder.state
            self._unsent.append((self._topics.block(name), encoder.take(began)))
        for name in self._readings.pop_forgotten():
            self._states.pop(name, None)
