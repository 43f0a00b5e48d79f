"""The nodes' side of the protocol: requests come in and bits go out, for any number of nodes.

A request is a slot's thresholds. It asks each node to compare its reading with its threshold.

`NodeLink` uses each node's own topics, and `GatewayLink` frames. Both announce their nodes at
every connect, and again when thresholds stop coming, in case the centre has not heard of them.
MQTT allows one will a connection, so only a link with one node or gateway has one; the centre
finds the others silent. A bridge's nodes come and go, so both links can change their members.

Only a gateway loads numpy, which an install for nodes alone does not have.
"""

from __future__ import annotations

import logging
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from broker import frames, payloads
from broker.connection import Change, Connection, Message
from broker.settings import MqttSettings
from broker.topics import Topics
from onebit_base.errors import InputError
from onebit_base.logs import Throttle
from onebit_base.wording import some

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Signs = NDArray[np.int8] | array[int]

log = logging.getLogger(__name__)

_QUIET_SECONDS = 2.0  # without a request, before the nodes announce themselves again
_LONGEST_QUIET_SECONDS = 120.0  # that wait doubles each time, up to this
_UNASKED_SECONDS = 12.0  # without a threshold for some node, before the log says so


@dataclass(frozen=True, slots=True)
class Request:
    """One slot's thresholds for some of a link's nodes."""

    slot: int
    nodes: NDArray[np.intp] | array[int]
    """Indices into the link's `ids`, as they were when the request came."""
    thresholds: NDArray[np.float64] | array[float]
    gateway: str = ""
    digest: int = 0


def compare(readings: NDArray[np.float64], thresholds: NDArray[np.float64]) -> NDArray[np.int8]:
    """+1 at or above the threshold, -1 below it, and 0 (no bit) for a reading of NaN."""
    signs: NDArray[np.int8] = (readings >= thresholds).astype("int8")
    signs[readings < thresholds] = -1
    return signs


class Link(ABC):
    period = 0.0
    """Seconds between slots, where the owner knows. A shorter silence is no fault."""

    def __init__(self, connection: Connection, topics: Topics) -> None:
        self.connection = connection
        self.topics = topics
        self.ids: list[str] = []
        self._warnings = Throttle(log)
        self._quiet_since = time.monotonic()
        self._quiet_limit = _QUIET_SECONDS
        self._gap = 0.0  # seconds between the last two requests
        self._checked_at = self._quiet_since
        self._asked: set[str] = set()  # the topics with a threshold since the last check
        self._unasked: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._announce(online=False)
        self.connection.close()

    def poll(self, timeout: float) -> list[Request]:
        """The requests that have come, oldest first, waiting up to `timeout` seconds for one."""
        messages = []
        for event in self.connection.poll(timeout):
            if event is Change.CONNECTED:
                self._quiet_since, self._quiet_limit = time.monotonic(), _QUIET_SECONDS
                self._checked_at = self._quiet_since
                self._announce(online=True)
            elif isinstance(event, Message):
                self._hear(event)
                if not event.retained:
                    messages.append(event)
        requests = self._requests(messages)
        now = time.monotonic()
        quiet = now - self._quiet_since
        if requests:
            # Slots that are minutes apart are no reason to keep announcing.
            self._quiet_since, self._quiet_limit = now, max(_QUIET_SECONDS, 3 * quiet)
            self._gap = quiet
        elif quiet > self._quiet_limit:
            self._quiet_limit = quiet + min(quiet, _LONGEST_QUIET_SECONDS)
            self._announce(online=True)
        if now - self._checked_at > max(_UNASKED_SECONDS, 3 * self.period, 3 * self._gap):
            self._check_asked(now)
        return requests

    @abstractmethod
    def answer(self, request: Request, signs: Signs) -> None:
        """Takes a sign for each node asked: +1 is sent as 1, -1 as 0, and 0 not at all."""

    @abstractmethod
    def _announce(self, online: bool) -> None: ...

    @abstractmethod
    def _requests(self, messages: Sequence[Message]) -> list[Request]: ...

    @abstractmethod
    def _listeners(self) -> dict[str, str]:
        """The id behind each topic on which thresholds should come."""

    def _hear(self, message: Message) -> None:  # noqa: B027
        """Sees every message, for a link whose connection carries other topics too."""

    def _check_asked(self, now: float) -> None:
        if self.connection.connected:
            unasked = [
                name for topic, name in self._listeners().items() if topic not in self._asked
            ]
            if not set(unasked) <= set(self._unasked):
                log.warning(
                    "no threshold for %s under %s in %.0f s. Check that a centre runs on this "
                    "broker, with the same `network` and `mqtt.prefix` and without `slot.block`; "
                    "that its `nodes` admits the id; and that this account has rights to the id",
                    *(some(unasked), self.topics.prefix, now - self._checked_at),
                )
            elif self._unasked and not unasked:
                log.info("thresholds are coming")
            self._unasked = unasked
        self._checked_at, self._asked = now, set()

    def _ignore(self, message: Message, error: ValueError) -> None:
        self._warnings.warn("request", "ignored a message on %r: %s", message.topic, error)


class NodeLink(Link):
    def __init__(self, mqtt: MqttSettings, topics: Topics, ids: Sequence[str]) -> None:
        will = (topics.node_status(ids[0]), payloads.OFFLINE) if len(ids) == 1 else None
        self._indices = {topics.threshold(node): index for index, node in enumerate(ids)}
        super().__init__(Connection(mqtt, self._indices, will), topics)
        self.ids = list(ids)

    def answer(self, request: Request, signs: Signs) -> None:
        one = payloads.format_bit(request.slot, True)
        zero = payloads.format_bit(request.slot, False)
        self.connection.publish_all(
            (self.topics.bit(self.ids[node]), one if sign > 0 else zero)
            for node, sign in zip(request.nodes.tolist(), signs.tolist(), strict=True)
            if sign
        )

    def set_members(self, ids: Sequence[str]) -> None:
        """Speak for these nodes from now on. Earlier requests can no longer be answered."""
        before, after = set(self.ids), set(ids)
        self._indices = {self.topics.threshold(node): index for index, node in enumerate(ids)}
        self.connection.subscribe(self._indices)
        self.announce((node for node in self.ids if node not in after), online=False)
        self.announce((node for node in ids if node not in before), online=True)
        self._asked.update(map(self.topics.threshold, after - before))  # not yet overdue
        self.ids = list(ids)

    def retire(self, ids: Iterable[str]) -> None:
        """Leave nothing on the broker, or in the centre, of those that are no longer members."""
        for node in ids:
            if (topic := self.topics.threshold(node)) not in self._indices:
                self.connection.unsubscribe([topic])
                self.connection.publish(self.topics.node_status(node), b"", retain=True)

    def announce(self, ids: Iterable[str], online: bool) -> None:
        status = payloads.ONLINE if online else payloads.OFFLINE
        messages = ((self.topics.node_status(node), status) for node in ids)
        self.connection.publish_all(messages, retain=True)

    def _announce(self, online: bool) -> None:
        self.announce(self.ids, online)

    def _listeners(self) -> dict[str, str]:
        return {topic: self.ids[index] for topic, index in self._indices.items()}

    def _requests(self, messages: Sequence[Message]) -> list[Request]:
        slots: dict[int, dict[int, float]] = {}
        for message in messages:
            try:
                index = self._indices[message.topic]
                slot, threshold = payloads.parse_threshold(message.payload)
            except KeyError:
                continue  # the node has left, and its subscription stays for its return
            except ValueError as error:
                self._ignore(message, error)
            else:
                slots.setdefault(slot, {})[index] = threshold
                self._asked.add(message.topic)
        return [
            Request(slot, array("q", asked), array("d", asked.values()))
            for slot, asked in slots.items()
        ]


@dataclass(frozen=True, slots=True)
class _Members:
    frame: bytes
    digest: int
    nodes: NDArray[np.intp]


class GatewayLink(Link):
    def __init__(
        self, mqtt: MqttSettings, topics: Topics, members: Mapping[str, Sequence[str]]
    ) -> None:
        """`members` lists each gateway's nodes."""
        ids, self._gateways = self._arrange(members)
        will = (topics.members(next(iter(members))), b"") if len(members) == 1 else None
        super().__init__(Connection(mqtt, map(topics.thresholds, members), will), topics)
        self.ids = ids

    def answer(self, request: Request, signs: Signs) -> None:
        import numpy as np

        from broker.arrays.masks import pack_signs

        frame = frames.Frame(
            request.slot, request.digest, len(signs), pack_signs(np.asarray(signs))
        )
        self.connection.publish(self.topics.bits(request.gateway), frames.format_bits(frame))

    def set_members(self, ids: Sequence[str]) -> None:
        """Give a link's only gateway these nodes. With none, the gateway leaves the network."""
        (name,) = self._gateways
        self.ids, self._gateways = self._arrange({name: ids})
        self._asked.add(self.topics.thresholds(name))  # not yet overdue
        self._announce(online=True)

    @staticmethod
    def _arrange(members: Mapping[str, Sequence[str]]) -> tuple[list[str], dict[str, _Members]]:
        import numpy as np

        ids: list[str] = []
        gateways = {}
        for name, nodes in members.items():
            try:
                frame = frames.format_members(nodes)
            except ValueError as error:
                raise InputError(f"gateway {name!r}: {error}; use more gateways") from None
            gateways[name] = _Members(frame, frames.digest(frame), len(ids) + np.arange(len(nodes)))
            ids += nodes
        return ids, gateways

    def _announce(self, online: bool) -> None:
        for name, members in self._gateways.items():
            frame = members.frame if online else b""
            self.connection.publish(self.topics.members(name), frame, retain=True)

    def _listeners(self) -> dict[str, str]:
        gateways = self._gateways.items()
        return {self.topics.thresholds(name): name for name, own in gateways if len(own.nodes)}

    def _requests(self, messages: Sequence[Message]) -> list[Request]:
        import numpy as np

        requests = []
        for message in messages:
            name, _ = Topics.split(message.topic)
            members = self._gateways[name]
            try:
                frame = frames.parse_thresholds(message.payload)
            except ValueError as error:
                self._ignore(message, error)
                continue
            # Until the centre has our latest list, its thresholds are for other nodes.
            if (frame.digest, frame.members) == (members.digest, len(members.nodes)):
                thresholds = np.frombuffer(frame.body, "<f8")
                requests.append(Request(frame.slot, members.nodes, thresholds, name, frame.digest))
                self._asked.add(message.topic)
        return requests
