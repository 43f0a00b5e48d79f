"""Nodes with a connection each: `python -m onebit.bench.crowd PORT NODES`.

It prints how many the broker took, and then answers thresholds.
"""

import random
import selectors
import sys
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from broker import payloads
from broker.server.capacity import make_room
from broker.topics import Topics

_TOPICS = Topics("onebit/lab")
_JOIN_SECONDS = 60  # a broker that has not taken them all by then is full


def _answer(client: Client, node: str, message: MQTTMessage) -> None:
    slot, threshold = payloads.parse_threshold(bytes(message.payload))
    client.publish(_TOPICS.bit(node), payloads.format_bit(slot, random.gauss(0, 1) >= threshold))


def _announce(client: Client, node: str, *_: Any) -> None:
    client.subscribe(_TOPICS.threshold(node))
    client.publish(_TOPICS.node_status(node), payloads.ONLINE, retain=True)


def _serve(selector: selectors.BaseSelector) -> None:
    for key, _ in selector.select(1):
        if key.data.loop_read() or key.data.loop_write():
            selector.unregister(key.fd)


def _run(port: int, nodes: int) -> None:
    random.seed(0)
    make_room()
    selector, give_up = selectors.DefaultSelector(), time.monotonic() + _JOIN_SECONDS
    joined = 0
    while joined < nodes:
        client = Client(CallbackAPIVersion.VERSION2, f"n{joined}", userdata=f"n{joined}")
        client.on_connect, client.on_message = _announce, _answer
        client.connect("127.0.0.1", port, keepalive=3600)
        selector.register(client.socket().fileno(), selectors.EVENT_READ, client)  # type: ignore[union-attr]
        while client.socket() and not client.is_connected() and time.monotonic() < give_up:
            _serve(selector)
        if not client.is_connected():
            break
        joined += 1
    print(joined, flush=True)
    while True:
        _serve(selector)


if __name__ == "__main__":
    _run(int(sys.argv[1]), int(sys.argv[2]))
