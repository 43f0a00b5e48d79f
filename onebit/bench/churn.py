"""Nodes that come and go under ever new ids: `python -m onebit.bench.churn PORT`."""

import random
import sys
from collections import deque

from broker import payloads
from broker.connection import Change, Connection, Message
from broker.settings import MqttSettings
from broker.topics import Topics

NODES = 8  # few, so that the slots pass quickly
SLOTS_A_CHANGE = 10  # so that 100,000 slots see 10,000 ids


def _run(port: int) -> None:
    topics, rng = Topics("onebit/lab"), random.Random(0)
    present = deque(f"n{number}" for number in range(NODES))
    changed = 0
    with Connection(MqttSettings(port=port), [topics.threshold("+")]) as connection:
        while True:
            for event in connection.poll(1):
                if event is Change.CONNECTED:
                    online = ((topics.node_status(name), payloads.ONLINE) for name in present)
                    connection.publish_all(online, retain=True)
                if not isinstance(event, Message):
                    continue
                slot, threshold = payloads.parse_threshold(event.payload)
                bit = payloads.format_bit(slot, rng.gauss(21, 1) >= threshold)
                connection.publish(topics.bit(Topics.split(event.topic)[0]), bit)
                if slot >= changed + SLOTS_A_CHANGE:
                    changed = slot
                    connection.publish(topics.reference, b"21")
                    connection.publish(topics.node_status(present.popleft()), payloads.OFFLINE)
                    present.append(f"n{slot}")
                    connection.publish(topics.node_status(present[-1]), payloads.ONLINE)


if __name__ == "__main__":
    _run(int(sys.argv[1]))
