"""Carries thresholds down to serial nodes and their bits or blocks up to the broker.

- A node joins by speaking the protocol, and leaves when its line is lost.
- When a line has been open for a moment, the nodes known on it are asked even if they have not
  spoken: their `H` may have come while nobody listened.
- Each line is read on its own thread. Everything else happens on the one that calls `run`.
"""

import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from broker.blocks import parse_block
from broker.topics import check_id
from nodes.bridge import protocol
from nodes.bridge.forwarder import Forwarder
from nodes.bridge.line import Line
from nodes.bridge.readings import MAX_NODES
from nodes.bridge.relays import Relay
from nodes.link import Request
from onebit_base.logs import Throttle
from onebit_base.wording import listing

log = logging.getLogger(__name__)

_MEMBERS_SECONDS = 0.1  # between looks at who has joined or left
_CLOSING_SECONDS = 8.0  # for the lines' threads to end, and any command that they run
_BOOT_SECONDS = 3.0  # opening its port resets an Arduino, whose bootloader must be left in peace


@dataclass(slots=True)
class _Known:
    line: Line
    heard_at: float = -math.inf

    def is_present(self, now: float) -> bool:
        since = self.line.open_since
        return since is not None and (self.heard_at >= since or now - since > _BOOT_SECONDS)


def log_changes(before: Sequence[str], present: Sequence[str]) -> None:
    for verb, changed in (("joined", {*present} - {*before}), ("left", {*before} - {*present})):
        if changed:
            log.info("%s: %s (%d present)", verb, listing(sorted(changed)), len(present))


class Bridge:
    def __init__(
        self, relay: Relay, lines: Sequence[Line], forwarder: Forwarder | None = None
    ) -> None:
        """`forwarder` is for a network whose nodes send blocks."""
        self._forwarder = forwarder
        self._relay = relay
        self._lines = lines
        self._known = {node: _Known(line) for line in lines for node in line.nodes}
        self._greeted: set[str] = set()
        self._heard: queue.Queue[tuple[Line, str, protocol.Said]]
        self._heard = queue.Queue(4 * MAX_NODES)
        self._failure: Exception | None = None
        self._members_due = -math.inf
        self._warnings = Throttle(log)

    def run(self, stop: threading.Event) -> None:
        ended = threading.Event()
        threads = [
            threading.Thread(target=self._listen, args=(line, ended), name=line.name, daemon=True)
            for line in self._lines
        ]
        for thread in threads:
            thread.start()
        try:
            while not stop.is_set():
                if self._failure:
                    raise self._failure
                self._turn()
        finally:
            ended.set()
            give_up = time.monotonic() + _CLOSING_SECONDS
            for thread in threads:
                thread.join(give_up - time.monotonic())

    def _turn(self) -> None:
        relay = self._relay
        requests = relay.link.poll(min(relay.due, self._members_due) - time.monotonic())
        now = time.monotonic()
        for _ in range(self._heard.qsize()):
            self._take(*self._heard.get(), now)
        relay.flush(now)
        if self._forwarder:
            self._forwarder.outbox.send()
        self._ask(requests, now)
        if now >= self._members_due:
            self._update_members(now)
            self._members_due = now + _MEMBERS_SECONDS

    def _ask(self, requests: Sequence[Request], now: float) -> None:
        newest = {}
        for request in requests:
            nodes = [self._relay.link.ids[index] for index in request.nodes.tolist()]
            asked = self._relay.open(request, nodes, now)
            for node, threshold in zip(nodes, request.thresholds.tolist(), strict=True):
                if node in asked and math.isfinite(threshold):
                    newest[node] = request.slot, threshold
        for node, (slot, threshold) in newest.items():
            self._known[node].line.send(node, protocol.format_threshold(slot, threshold))

    def _take(self, line: Line, node: str, said: protocol.Said, now: float) -> None:
        sends_blocks = isinstance(said, protocol.BlockLine)
        if sends_blocks != (self._forwarder is not None):
            fault = "sends blocks, but no" if sends_blocks else "waits for thresholds, but"
            self._warnings.warn("mode", "%.70r %s slot.block is set", node, fault)
            return
        known = self._known.get(node)
        if known is None or known.line is not line:
            try:
                known = self._admit(line, node)
            except ValueError as error:
                self._warnings.warn(line, "passed over %.70r on %s: %s", node, line.name, error)
                return
        known.heard_at = now
        if self._forwarder and isinstance(said, protocol.BlockLine):
            self._forwarder.forward(node, parse_block(said.payload))
        elif isinstance(said, protocol.Bit):
            self._relay.take(node, *said, now)
        else:
            self._greeted.add(node)

    def _admit(self, line: Line, node: str) -> _Known:
        if not line.reaches(check_id(node)):
            raise ValueError("a line to that name would go to every node; expected one like m3-101")
        if (other := self._known.get(node)) and other.line.open_since is not None:
            raise ValueError(f"{other.line.name} has a node of that name")
        if other is None and len(self._known) >= MAX_NODES:
            raise ValueError(f"a bridge is limited to {MAX_NODES} nodes")
        self._known[node] = _Known(line)
        return self._known[node]

    def _update_members(self, now: float) -> None:
        link = self._relay.link
        present = [node for node, known in self._known.items() if known.is_present(now)]
        if self._greeted:
            self._relay.greet(self._greeted.intersection(link.ids, present))
            self._greeted.clear()
        if present != link.ids:
            log_changes(link.ids, present)
            link.set_members(present)

    def _listen(self, line: Line, ended: threading.Event) -> None:
        try:
            line.run(partial(self._hear, line), ended)
        except Exception as error:  # for `run` to raise, so that no thread dies unseen
            self._failure = error

    def _hear(self, line: Line, node: str, text: bytes) -> None:
        if said := protocol.parse_line(text):
            with contextlib.suppress(queue.Full):
                self._heard.put_nowait((line, node, said))
            self._relay.link.connection.wake()
        elif text.startswith(b"B "):
            self._warnings.warn("bit", "%.70r said %.60r, not `B <slot> <bit>`", node, text)
        elif text.startswith(b"K "):
            self._warnings.warn("block", "%.70r said %.60r, a damaged block", node, text)
        elif text.strip():
            log.debug("%.70r: %r", node, text.rstrip().decode(errors="replace"))
