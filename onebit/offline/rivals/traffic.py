"""The bytes that a run takes over MQTT, and how much a rival must thin its readings to match.

A rival is treated like our nodes: the same MQTT overhead, the same header, and at most a block's
slots in a message, so the same delay unless it sends less than one number a block.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from broker.payloads import format_bit, format_value
from broker.topics import Topics
from fusion.maths.arrays import Floats, Mask

_TOPICS, _NODE, _SLOT = Topics("onebit/lab"), "n01", 1_800_000_000_000  # typical lengths
_HEADER_BYTES = 13  # a block's version, count, counter and time


def publish_bytes(topic: str, payload: float) -> float:
    """The size of an MQTT 3.1.1 PUBLISH at QoS 0, without TCP/IP."""
    rest = 2 + len(topic.encode()) + payload
    return 2 + (rest >= 1 << 7) + (rest >= 1 << 14) + rest


@dataclass(slots=True)
class Traffic:
    """What the nodes sent and received."""

    blocks: int = 0
    block_bytes: int = 0
    steered_bytes: float = 0

    @property
    def total(self) -> int:
        each = publish_bytes(_TOPICS.block(_NODE), self.block_bytes / (self.blocks or 1))
        return round(self.steered_bytes + self.blocks * each)

    def count_slot(self, thresholds: Floats, answered: Mask) -> None:
        """A steered slot. Thresholds differ little in length, so one stands for all."""
        down = publish_bytes(_TOPICS.threshold(_NODE), len(format_value(_SLOT, thresholds[0])))
        up = publish_bytes(_TOPICS.bit(_NODE), len(format_bit(_SLOT, True)))
        self.steered_bytes += down * len(thresholds) + up * int(np.count_nonzero(answered))


def rival_bytes(slots: int, m: int, block: int, bits: int) -> float:
    """For one node that sends a number of `bits` bits for every m readings."""
    numbers = math.ceil(slots / m)
    messages = min(math.ceil(slots / block), numbers)
    payload = _HEADER_BYTES + max(1, bits / 8 * numbers / messages)
    return messages * publish_bytes(_TOPICS.block(_NODE), payload)


def least_thinning(budget: int, slots: int, nodes: int, block: int, bits: int) -> int:
    """The least m at which such nodes take no more than `budget` bytes."""

    def fits(m: int) -> bool:
        return nodes * rival_bytes(slots, m, block, bits) <= budget

    return 1 + bisect.bisect_left(range(1, slots), True, key=fits)
