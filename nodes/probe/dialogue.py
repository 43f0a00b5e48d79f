"""Puts questions to one node over MQTT, and notes every departure from the protocol.

Our slots are as long as a centre's but centuries ahead of them, so no centre uses our bits and
we use none of its. They go up in tens, so that a slot that is off by one is not one of ours.
"""

import logging
import math
import secrets
import time

from broker import frames, payloads
from broker.connection import Change, Connection, Message
from broker.settings import MqttSettings
from broker.topics import Topics
from onebit_base.errors import OnebitError

log = logging.getLogger(__name__)

_FIRST_SLOT = 9_000_000_000_000  # as many digits as a centre's slots, but far ahead of them
_LONG_SLOT = 123_456 * 10**12  # added to a slot, it gives the 18 digits that the protocol allows
_CONNECT_SECONDS = 10.0  # before the broker counts as out of reach
_LISTEN_SECONDS = 1.0  # enough for retained messages, and for a running centre to show itself
_BACKLOG_SLOTS = 10_000  # a node may still be answering a centre's slots from this far back


class Dialogue:
    def __init__(
        self, mqtt: MqttSettings, topics: Topics, node: str, timeout: float, live: bool
    ) -> None:
        """`live` allows questions while a centre runs the network."""
        self.departures: dict[str, str] = {}
        """The first example of each kind."""
        self.seconds: list[float] = []
        self.asked = 0
        self.centre_seen = False
        self.timeout = timeout
        self._mqtt, self._topics, self._node, self._live = mqtt, topics, node, live
        self._slot = _FIRST_SLOT + 10 * secrets.randbelow(10**10) + 1
        self._open: int | None = None
        self._bit: bool | None = None
        self._answered: dict[int, bool] = {}
        self._centre_slots = (math.inf, -math.inf)
        self._sees_thresholds = False
        self._gateway: str | None = None
        own = [topics.threshold(node), topics.bit(node)]
        self.connection = Connection(mqtt, [topics.status, topics.members("+"), *own])

    def begin(self) -> None:
        """Connect, and listen for a centre before saying anything."""
        self._take(_connect(self.connection))
        until = time.monotonic() + _LISTEN_SECONDS
        while (left := until - time.monotonic()) > 0:
            self._hear(left)

    def ask(self, threshold: str, long_slot: bool = False) -> bool | None:
        """The node's bit, or None where none came in time."""
        self._slot += 10
        slot = self._slot + _LONG_SLOT if long_slot else self._slot
        self._open, self._bit, self._answered[slot] = slot, None, False
        self.asked += 1
        sent = time.monotonic()
        self.connection.publish(self._topics.threshold(self._node), f"{slot} {threshold}".encode())
        while self._open and (left := sent + self.timeout - time.monotonic()) > 0:
            self._hear(left)
        if self._open is None:
            self.seconds.append(time.monotonic() - sent)
        self._open = None
        return self._bit

    def end(self) -> None:
        """Look at what the node has left on the broker, which only a new subscriber is shown."""
        bit, status = self._topics.bit(self._node), self._topics.node_status(self._node)
        retained: dict[str, bytes] = {}
        with Connection(self._mqtt, [bit, status]) as fresh:
            events = _connect(fresh)
            until = time.monotonic() + max(self.timeout, _LISTEN_SECONDS)
            while True:
                for event in events:
                    if isinstance(event, Message) and event.retained:
                        retained[event.topic] = event.payload
                if status in retained or time.monotonic() > until:
                    break
                events = fresh.poll(until - time.monotonic())
        self._hear(0)
        if bit in retained:
            self.note("retained", "a bit is retained; only the status should be")
        if (found := retained.get(status, b"").strip()) != payloads.ONLINE:
            shown = f"{found[:40].decode(errors='replace')!r}" if found else "missing"
            self.note("status", f"its retained status is {shown}, not `online`, so it cannot join")

    def note(self, kind: str, text: str) -> None:
        self.departures.setdefault(kind, text)

    def explain_silence(self) -> str:
        if self._gateway:
            return f"it is behind the gateway {self._gateway!r}: bridge it without --gateway"
        login = "" if self._sees_thresholds else ", and that the probe has a centre's login"
        return f"check that it runs and listens to {self._topics.threshold(self._node)}{login}"

    def _hear(self, timeout: float) -> None:
        self._take(self.connection.poll(timeout))

    def _take(self, events: list[Message | Change]) -> None:
        topics = self._topics
        for event in events:
            if isinstance(event, Change):
                raise OnebitError(f"lost the broker at {self.connection.address} during the probe")
            if event.topic == topics.status:
                if event.payload == payloads.ONLINE:
                    self._meet_centre()
            elif event.topic == topics.threshold(self._node):
                self._hear_threshold(event)
            elif event.topic == topics.bit(self._node):
                if not event.retained:
                    self._hear_bit(event.payload)
            elif self._node in _members(event.payload):
                self._gateway = Topics.split(event.topic)[0]

    def _meet_centre(self) -> None:
        if not self._live:
            raise OnebitError(
                f"a centre is running under {self._topics.prefix}, and a probe may cost it some "
                "of this node's bits. Stop it, or pass --live to probe all the same"
            )
        if not self.centre_seen:
            log.warning(
                "a centre is running: it will count the probe's bits as `unasked`, "
                "and may miss some of this node's own"
            )
        self.centre_seen = True

    def _hear_threshold(self, message: Message) -> None:
        try:
            slot, _ = payloads.parse_threshold(message.payload)
        except ValueError:
            return
        self._sees_thresholds = True
        if slot not in self._answered and not message.retained:
            self._meet_centre()
            self._centre_slots = min(self._centre_slots[0], slot), max(self._centre_slots[1], slot)

    def _hear_bit(self, payload: bytes) -> None:
        try:
            slot, bit = payloads.parse_bit(payload)
        except ValueError:
            self.note("malformed", f"it answered {payload[:60]!r}, not `<slot> <0 or 1>`")
            if not self.centre_seen:
                self._open = None
            return
        if self._answered.get(slot):
            self.note("repeated", f"it answered slot {slot} more than once")
        elif slot in self._answered:
            self._answered[slot] = True
            if slot == self._open:
                self._open, self._bit = None, bit
            else:
                self.note("late", f"it answered slot {slot} after more than {self.timeout:g} s")
        elif not self._is_centres(slot):
            self._hear_stray(slot, bit)

    def _is_centres(self, slot: int) -> bool:
        if not self._sees_thresholds:  # the ACL hides them, so there is no telling
            return self.centre_seen
        first, last = self._centre_slots
        return first - _BACKLOG_SLOTS <= slot <= last

    def _hear_stray(self, slot: int, bit: bool) -> None:
        if self._open is None:
            self.note("unasked", f"it sent a bit for slot {slot}, which nobody asked for")
            return
        hint = " (cut to 32 bits?)" if slot < 2**32 else ""
        self.note(
            "slot", f"wrong slot: asked {self._open}, it answered {slot}{hint}; echo it as text"
        )
        if not self.centre_seen:  # it can only be meant for the open question
            self._open, self._bit = None, bit


def _connect(connection: Connection) -> list[Message | Change]:
    """Wait for the connection, and give the events that came right after it."""
    give_up = time.monotonic() + _CONNECT_SECONDS
    while Change.CONNECTED not in (events := connection.poll(0.2)):
        if time.monotonic() > give_up:
            raise OnebitError(f"cannot reach the broker at {connection.address}")
    return events[events.index(Change.CONNECTED) + 1 :]


def _members(payload: bytes) -> tuple[str, ...]:
    try:
        return frames.parse_members(payload)
    except ValueError:
        return ()
