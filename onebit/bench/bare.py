"""The ceiling for per-node topics: plain paho at both ends, our messages, and no computing.

`python -m onebit.bench.bare centre|nodes PORT NODES SECONDS`
"""

import json
import socket
import sys
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from broker.topics import Topics

_TOPICS = Topics("onebit/lab")
_WARM_UP_SLOTS = 5  # the first slots pay for starting up
_ESTIMATE = b'{"slot": %d, "time": 1797731047.123456, "value": 6.106821234567891, "nodes": 100}'


def _connect(port: int) -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    if isinstance(sock := client.socket(), socket.socket):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


def _nodes(client: Client, ids: list[str]) -> None:
    replies = {_TOPICS.threshold(name): _TOPICS.bit(name) for name in ids}
    first = _TOPICS.threshold(ids[0])

    def answer(_client: Client, _data: Any, message: MQTTMessage) -> None:
        if (topic := message.topic) == first:
            client.publish(_TOPICS.reference, message.payload)
        client.publish(replies[topic], message.payload[:14] + b"1")

    client.on_message = answer
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.subscribe([(topic, 0) for topic in replies])
    client.loop_forever()


def _centre(client: Client, ids: list[str], seconds: float) -> None:
    topics = [_TOPICS.threshold(name) for name in ids]
    first_slot, waiting = time.time_ns() // 1_000_000, 0
    opened: list[float] = []

    def open_slot(*_: Any) -> None:
        nonlocal waiting
        opened.append(time.monotonic())
        waiting, payload = len(ids) + 1, b"%d 6.106821234567891" % (first_slot + len(opened))
        for topic in topics:
            client.publish(topic, payload)

    def count(*_: Any) -> None:
        nonlocal waiting
        waiting -= 1
        if waiting:
            return
        client.publish(_TOPICS.estimate, _ESTIMATE % (first_slot + len(opened)))
        measured = len(opened) - _WARM_UP_SLOTS
        if measured > 0 and (taken := time.monotonic() - opened[_WARM_UP_SLOTS]) >= seconds:
            print(json.dumps({"slots_per_second": measured / taken}))
            client.disconnect()
        else:
            open_slot()

    client.on_message, client.on_subscribe = count, open_slot
    client.subscribe([(_TOPICS.bit("+"), 0), (_TOPICS.reference, 0)])
    client.loop_forever()


if __name__ == "__main__":
    role, port, count, duration = sys.argv[1:]
    names = [f"sim-{number}" for number in range(1, int(count) + 1)]
    if role == "nodes":
        _nodes(_connect(int(port)), names)
    else:
        _centre(_connect(int(port)), names, float(duration))
