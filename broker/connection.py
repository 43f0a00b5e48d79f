"""One MQTT connection that its owner drives by calling `poll`.

- No user code runs in a callback or on another thread, so a fault cannot kill a hidden loop.
- It waits for the broker, fails over, reconnects and subscribes again by itself.
- What is published while there is no connection is dropped: an old bit is worthless.
- Wrong credentials or certificates are an error at first; after one success they are retried.
- It can enter a persistent session, for which the broker keeps messages while it is away.
"""

import contextlib
import logging
import math
import selectors
import socket
import ssl
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from itertools import islice
from typing import Any, NamedTuple, Self

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, MQTTMessageInfo
from paho.mqtt.reasoncodes import ReasonCode

from broker import diagnosis
from broker.dialler import CONNECT_SECONDS, RETRY_SECONDS, Dialler
from broker.settings import Address, MqttSettings
from onebit_base.errors import InputError, OnebitError
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_BATCH_MESSAGES = 2000  # a flood must not keep the owner from its own work
_BATCH_BYTES = 8_000_000  # nor fill the memory
_BURST_MESSAGES = 25  # to a TCP segment; few, so that the first are answered while we send the rest
_BUSY_SECONDS = 120.0  # an owner that is away for longer has hung, and its will should fire
_PINGREQ = b"\xc0\x00"  # MQTT 3.1.1, section 3.12
_FILTERS_A_PACKET = 8  # the most that AWS IoT Core takes
_REFUSALS = ("Bad user name or password", "Not authorized")


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False


class Change(Enum):
    CONNECTED = auto()
    DISCONNECTED = auto()
    SESSION_BEGUN = auto()
    SESSION_RESUMED = auto()
    """What the broker has kept for the session comes next."""


class Session(NamedTuple):
    name: str
    filters: Sequence[str]
    """Subscribed to at QoS 1, and only in the session."""


class Connection:
    def __init__(
        self,
        settings: MqttSettings,
        subscriptions: Iterable[str] = (),
        will: tuple[str, bytes] | None = None,
        session: Session | None = None,
    ) -> None:
        self.connected = False
        self.batch = _BATCH_MESSAGES
        """The most messages that one `poll` reads."""
        self._settings = settings
        self._subscriptions = dict.fromkeys(subscriptions)
        self._will = will
        self._session = session
        self._entering = False  # between two connections, which the owner sees as one
        self._dialler = Dialler(settings, session.name if session else "")
        self._client: Client
        self._socket: socket.socket | None = None
        self._events: list[Message | Change] = []
        self._event_bytes = 0
        self._cause: str | None = None  # why this call or connection ends, where that is known
        self._pinged_at = -math.inf
        self._ping_due = False
        self._silent_since = math.inf
        self._polled_at = time.monotonic()
        self._was_connected = False
        self._failure: OnebitError | None = None
        self._warnings = Throttle(log, seconds=10)
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._wake_in, self._wake_out = socket.socketpair()
        self._wake_out.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._wake_in, selectors.EVENT_READ)
        threading.Thread(target=self._keep_alive, name="keepalive", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def address(self) -> Address:
        return self._dialler.address

    @property
    def trouble(self) -> str | None:
        """Why there is no connection, and the cure; None while there is one. For any thread."""
        return None if self.connected else self._dialler.trouble

    def poll(self, timeout: float) -> list[Message | Change]:
        """What has happened, waiting up to `timeout` seconds (and at most one) for something."""
        with self._lock:
            if self._socket is None and not self._events and self._dialler.next_call():
                self._connect()
            self._exchange(0 if self._events else min(max(timeout, 0), 1))
            self._polled_at = time.monotonic()
            if self._failure:
                raise self._failure
            events, self._events, self._event_bytes = self._events, [], 0
            return events

    def wake(self) -> None:
        """Make `poll` return now. This alone may be called from any thread."""
        with contextlib.suppress(OSError):
            self._wake_out.send(b"!")

    def publish(
        self, topic: str, payload: bytes, *, retain: bool = False, qos: int = 0
    ) -> MQTTMessageInfo | None:
        """Gives the message's receipt, or None if it was dropped. Nothing is sent twice."""
        with self._lock:
            return self._client.publish(topic, payload, qos, retain) if self.connected else None

    def publish_all(self, messages: Iterable[tuple[str, bytes]], *, retain: bool = False) -> None:
        """Like `publish`, but several messages share a TCP segment, which spares both ends."""
        pending = iter(messages)
        with self._lock:
            while self.connected and (burst := list(islice(pending, _BURST_MESSAGES))):
                if several := len(burst) > 1:
                    self._cork(True)
                for topic, payload in burst:
                    self._client.publish(topic, payload, retain=retain)
                if several:
                    self._cork(False)

    def subscribe(self, filters: Iterable[str]) -> None:
        with self._lock:
            new = [name for name in filters if name not in self._subscriptions]
            self._subscriptions.update(dict.fromkeys(new))
            if self.connected:
                self._send_subscriptions(new)

    def unsubscribe(self, filters: Iterable[str]) -> None:
        with self._lock:
            for name in filters:
                self._subscriptions.pop(name, None)
                if self.connected:
                    self._client.unsubscribe(name)

    def enter_session(self) -> None:
        """Connect again under the session's client id, until that connection is lost.

        The broker then drops any other client with that id, so first make sure that there is none.
        """
        with self._lock:
            if not self.connected or self._dialler.in_session:
                return
            self._entering = True
            self._leave()
            if self._socket:  # it has not answered, and counts as lost
                self._entering = False
                self._drop()
            else:
                self._dialler.in_session, self._dialler.called_at = True, time.monotonic()
                self._connect()

    def stop_acknowledging(self) -> list[Message | Change]:
        """Gives what has come so far. The broker keeps any later message of the session."""
        with self._lock:
            if self.connected:
                self._client.manual_ack_set(True)
            events, self._events = self._events, []
            return events

    def close(self) -> None:
        """Send what is queued and leave politely, so that the will does not fire."""
        with self._lock:
            if self._closed.is_set():
                return
            self._closed.set()
            self._leave()
            self.connected = False
            self._dialler.close()
            for resource in (self._socket, self._selector, self._wake_in, self._wake_out):
                if resource is not None:
                    resource.close()

    def _leave(self) -> None:
        give_up = time.monotonic() + 2
        if self.connected:
            # Closing with unread input resets the connection, and the broker may then drop
            # our last messages. A round trip shows that it has read them.
            self._client.on_unsubscribe = self._on_flushed
            self._client.unsubscribe(list(self._subscriptions)[:1] or "onebit")
        while self.connected and time.monotonic() < give_up:
            if self._closed.is_set() or len(self._events) >= _BATCH_MESSAGES:
                self._events, self._event_bytes = [], 0
            self._exchange(0.05)

    def _connect(self) -> None:
        self._cause, self._ping_due = None, False
        try:
            self._client = client = self._dialler.new_client()
            if self._will:
                client.will_set(*self._will, qos=1, retain=True)
            client.on_socket_open = self._on_socket_open
            client.on_socket_close = self._on_socket_close
            client.on_log = self._on_log
            client.on_connect = self._on_connect
            client.on_subscribe = self._on_subscribe
            client.on_message = self._on_message
            client.connect(*self.address, keepalive=self._settings.keepalive)
        except InputError as error:  # a file is being replaced
            self._cause = str(error)
        except ssl.SSLCertVerificationError as error:
            self._cause = diagnosis.too_early(error)
            if not self._cause:
                self._refused(f"has a certificate that fails mqtt.tls: {error.verify_message}")
        except (OSError, ValueError) as error:
            self._on_log(None, None, 0, str(error))
            self._cause = self._cause or diagnosis.unreachable(error)
        else:
            return
        self._call_failed()

    def _exchange(self, timeout: float) -> None:
        if (sock := self._socket) is None:
            timeout = min(timeout, RETRY_SECONDS)
        else:
            writing = selectors.EVENT_WRITE if self._ping_due or self._client.want_write() else 0
            self._selector.modify(sock, selectors.EVENT_READ | writing)
            if isinstance(sock, ssl.SSLSocket) and sock.pending():
                timeout, self._silent_since = 0, math.inf
        for key, ready in self._selector.select(timeout):
            if key.fileobj is self._wake_in:
                self._wake_in.recv(4096)
                continue
            if ready & selectors.EVENT_READ:
                self._silent_since = math.inf
            if ready & selectors.EVENT_WRITE and self._ping_due:
                self._ping()
        if sock is None:
            return
        read = -1
        while read < len(self._events) < self.batch and self._event_bytes < _BATCH_BYTES:
            read = len(self._events)
            try:
                self._client.loop_read()
            except (OSError, ValueError, LookupError):  # not MQTT, or cut off mid-packet
                self._drop()
        if self._client.want_write():
            self._client.loop_write()
        self._check_pulse()

    def _check_pulse(self) -> None:
        """Ping, and drop a connection on which nothing at all arrives.

        paho's own check waits for the answer to its ping. In a flood that queues at the broker
        behind other messages, so paho would drop a connection that works.
        """
        now, keepalive = time.monotonic(), self._settings.keepalive
        if not self.connected:
            if now - self._dialler.called_at > 2 * CONNECT_SECONDS:
                self._drop()
        elif now - self._silent_since > keepalive:
            self._cause = diagnosis.FROZEN
            self._drop()
        elif now - self._pinged_at >= keepalive / 2:
            self._pinged_at, self._silent_since = now, min(now, self._silent_since)
            self._ping_due = True

    def _ping(self) -> None:
        """paho has no public call for this, so it goes out between two of its packets."""
        if not self._client.want_write() and (sock := self._client.socket()):
            self._ping_due = False
            try:
                sock.send(_PINGREQ)
            except OSError:
                self._drop()

    def _keep_alive(self) -> None:
        """Keep pinging while the owner is busy with a long solve or a slow sensor."""
        while not self._closed.wait(0.25):
            if 0.5 < time.monotonic() - self._polled_at < _BUSY_SECONDS:
                with self._lock:
                    if self.connected:
                        self._exchange(0)

    def _drop(self) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def _cork(self, hold: bool) -> None:
        if sys.platform == "linux" and self._socket:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, hold)

    def _send_subscriptions(self, filters: Sequence[str], qos: int = 0) -> None:
        pending = iter(filters)
        while batch := [(name, qos) for name in islice(pending, _FILTERS_A_PACKET)]:
            self._client.subscribe(batch)

    def _refused(self, cause: str) -> None:
        self._cause = f"it {cause}"
        if not self._was_connected:
            self._failure = OnebitError(f"the broker at {self.address} {cause}")

    def _call_failed(self) -> None:
        if self._entering:
            self._entering = False
            self._events.append(Change.DISCONNECTED)
        if self._failure:
            return
        if self._cause:
            self._dialler.failed(self._cause)
        else:
            slow = time.monotonic() - self._dialler.called_at >= CONNECT_SECONDS
            self._dialler.unanswered(diagnosis.FROZEN if slow else diagnosis.HUNG_UP)

    def _on_socket_open(self, _client: Client, _data: Any, sock: Any) -> None:
        sock = self._socket = getattr(sock, "_socket", sock)  # from inside a WebSocket
        # Nagle's algorithm would add 40 ms to every round.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(sock, selectors.EVENT_READ)

    def _on_socket_close(self, *_: Any) -> None:
        sock, self._socket = self._socket, None
        if sock is not None and not self._closed.is_set():
            if not self.connected:
                self._call_failed()
            elif not self._entering:
                self._dialler.lost(self._cause or diagnosis.HUNG_UP)
                self._events.append(Change.DISCONNECTED)
        self.connected = False
        if sock is not None and sock.fileno() >= 0:
            self._selector.unregister(sock)

    def _on_log(self, _client: Any, _data: Any, _level: int, text: str) -> None:
        # Under TLS 1.3 a rejected client certificate shows only in paho's log, after the handshake.
        if "alert bad certificate" in text:  # what OpenSSL says of one that is not yet valid
            self._cause = "it rejects mqtt.tls.cert. Check that file, and the broker's clock"
        elif "alert" in text and any(word in text for word in ("certificate", "unknown ca")):
            self._refused(f"wants a valid client certificate (mqtt.tls.cert): {text}")

    def _on_connect(
        self, _client: Client, _data: Any, flags: ConnectFlags, code: ReasonCode, _: Any
    ) -> None:
        self._client.on_log = None  # it would format a line for every message
        if str(code) in _REFUSALS:
            self._refused(f"refused the login: {code}. Check mqtt.username and mqtt.password")
        elif code.is_failure:
            self._cause = diagnosis.declined(str(code))
        else:
            self.connected = self._was_connected = True
            self._pinged_at, self._silent_since = time.monotonic(), math.inf
            self._dialler.succeeded()
            self._send_subscriptions(list(self._subscriptions))
            if not self._entering:
                self._events.append(Change.CONNECTED)
            self._entering = False
            if self._session and self._dialler.in_session:
                self._send_subscriptions(self._session.filters, qos=1)
                kept = flags.session_present
                self._events.append(Change.SESSION_RESUMED if kept else Change.SESSION_BEGUN)

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, codes: Any, _: Any) -> None:
        if any(code.is_failure for code in codes):
            self._warnings.warn("denied", "the broker denied a subscription: see its ACL or quota")

    def _on_flushed(self, client: Client, *_: Any) -> None:
        client.disconnect()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._event_bytes += len(message.payload)
        self._events.append(Message(message.topic, bytes(message.payload), message.retain))
