"""Publishes the blocks that reach a bridge, and dates those that could not be placed otherwise."""

import time

from broker.blocks import COUNTER_WRAP, Block, format_block
from broker.topics import Topics
from nodes.bridge.readings import MAX_NODES
from nodes.outbox import Outbox


class Forwarder:
    def __init__(self, outbox: Outbox, topics: Topics, period: float, size: int) -> None:
        """`size` is the number of readings in a whole block."""
        self.outbox = outbox
        self._topics = topics
        self._period = period
        self._size = size
        self._expected: dict[str, tuple[int, float]] = {}
        """The counter and the time at which each node's next block should begin."""

    def forward(self, node: str, block: Block, received: float | None = None) -> None:
        """`received` is the Unix time at which a server got the block, if it says so."""
        if received is None and not self.outbox.connection.connected:
            received = time.time()  # it will have to wait, so its arrival will say nothing
        if block.time is None and received is not None:
            block = block._replace(time=self._began(node, block, received))
        self.outbox.put(self._topics.block(node), format_block(block))

    def _began(self, node: str, block: Block, received: float) -> float:
        """When the block's first reading was taken, given that it was sent right after its last.

        There is one exception. A skip needs a mask, and if that would pass the node's limit in
        bytes, the node ends the block before the skip, and so sends it one slot late. Such a block
        is dated by the end of the block before it, but at most one slot earlier.
        """
        began = received - (block.readings - 1) * self._period
        first, expected = self._expected.pop(node, (None, began))
        if first == block.first and block.readings < self._size and not block.has_skips:
            began = min(began, max(expected, began - self._period))
        following = (block.first + block.readings) % COUNTER_WRAP
        self._expected[node] = following, began + block.readings * self._period
        if len(self._expected) > MAX_NODES:
            del self._expected[next(iter(self._expected))]  # the one unheard for longest
        return began
