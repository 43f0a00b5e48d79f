"""Takes blocks from a LoRaWAN server's MQTT uplinks. It only listens there, and sets no will."""

import logging
import threading
from collections import Counter

from broker.connection import Connection, Message
from nodes.bridge.forwarder import Forwarder
from nodes.bridge.readings import MAX_NODES
from nodes.bridge.uplinks import NoBlockError, Server, parse_uplink
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05  # on the server's broker, before a look at the network's
_WARNING_SECONDS = 600.0  # an application's other devices send all day


class LorawanBridge:
    def __init__(self, server: Server, topic: str, forwarder: Forwarder) -> None:
        self._server = server
        self._topic = topic
        self._forwarder = forwarder
        self._nodes: set[str] = set()
        self._forwarded = 0
        self._passed_over = Counter[str]()
        self._warnings = Throttle(log, _WARNING_SECONDS)

    def run(self, source: Connection, stop: threading.Event) -> None:
        """`source` leads to the server's broker. It may be the forwarder's own connection."""
        outbox = self._forwarder.outbox
        source.subscribe([self._topic])
        while not stop.is_set():
            for event in source.poll(_POLL_SECONDS):
                if isinstance(event, Message) and not event.retained:
                    self._take(event)
            if outbox.connection is not source:
                outbox.connection.poll(0)
            outbox.send()
        counts = "".join(f"; passed over {n} {kind}" for kind, n in self._passed_over.items())
        log.info("took blocks from %d uplinks%s", self._forwarded, counts)

    def _take(self, message: Message) -> None:
        try:
            uplink = parse_uplink(self._server, message.payload)
        except NoBlockError as error:
            self._passed_over[error.kind] += 1
            counted = (error.kind, self._passed_over[error.kind], message.topic, error)
            log.debug("passed over an uplink on %.200r: %s", message.topic, error)
            self._warnings.warn(
                error.kind, "passing over uplinks %s (%d so far), as on %.200r: %s", *counted
            )
            return
        if uplink.node not in self._nodes and len(self._nodes) < MAX_NODES:
            self._nodes.add(uplink.node)
            log.info("first block from %r", uplink.node)
        self._forwarder.forward(*uplink)
        self._forwarded += 1
