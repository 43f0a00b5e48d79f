"""How a bridge passes bits on: each on its node's topic, or a slot's bits in a gateway's frame."""

import logging
import math
from array import array
from collections.abc import Collection, Container, Iterable, Sequence
from typing import Protocol

from broker.attendance import PATIENCE, Attendance, Event, Peer, State
from broker.pace import LONGEST_WAIT, Pace
from broker.payloads import format_bit
from broker.rollcall import Outcome, RollCall
from nodes.link import GatewayLink, NodeLink, Request
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_LONGEST_WAIT = 0.75 * LONGEST_WAIT  # the rest is for the frames' way down and up
# A frame is overtaken if the next slot's thresholds come while it still waits for slow nodes.
_OVERTAKEN_FRAMES = 8  # this many in a row show a centre that will not wait
_UNPACED_SECONDS = 300.0  # after that, before the gateway tries waiting again


class Relay(Protocol):
    @property
    def link(self) -> NodeLink | GatewayLink: ...

    @property
    def due(self) -> float:
        """When `flush` must be called at the latest."""

    def greet(self, nodes: Collection[str]) -> None:
        """These members said `H` again: they have restarted, or hear no thresholds."""

    def open(self, request: Request, nodes: Sequence[str], now: float) -> Container[str]:
        """Start on a request for these nodes, and say which of them to ask."""

    def take(self, node: str, slot: int, bit: bool, now: float) -> None: ...

    def flush(self, now: float) -> None: ...


class BlockLink(NodeLink):
    """For nodes that send blocks: they have no status, and nothing comes down to them."""

    def set_members(self, ids: Sequence[str]) -> None:
        self.ids = list(ids)

    def announce(self, ids: Iterable[str], online: bool) -> None:
        pass


class NodeRelay:
    """Passes each bit on as it came: the centre, or a probe, is the judge of its slot."""

    due = math.inf

    def __init__(self, link: NodeLink) -> None:
        self.link = link

    def greet(self, nodes: Collection[str]) -> None:
        self.link.announce(nodes, online=True)

    def open(self, request: Request, nodes: Sequence[str], now: float) -> Container[str]:
        return set(nodes)

    def take(self, node: str, slot: int, bit: bool, now: float) -> None:
        self.link.connection.publish(self.link.topics.bit(node), format_bit(slot, bit))

    def flush(self, now: float) -> None:
        pass


class GatewayRelay:
    """Collects its members' bits for a slot, and sends one frame once all are in or time is up.

    A silent member is asked at most once a `wait`, or fast slots would bury it in thresholds and
    it could never catch up.

    If it is `paced`, a frame waits for slow members, and the centre learns to wait for the frame.
    A centre that keeps sending meanwhile has a pace of its own, so the gateway goes back to `wait`.
    """

    def __init__(self, link: GatewayLink, wait: float, paced: bool = False) -> None:
        self.link = link
        self._wait = wait
        self._request: Request | None = None
        self._signs: dict[str, int] = {}
        self._members: dict[str, Peer] = {}
        self._attendance = Attendance()
        self._call = RollCall(self._attendance)
        self._pace = Pace(_LONGEST_WAIT) if paced else None
        self._unpaced_until = -math.inf
        self._overtaken = 0  # frames in a row
        self._missed_request = False
        self._warnings = Throttle(log)

    @property
    def due(self) -> float:
        return self._call.due if self._request else math.inf

    def greet(self, nodes: Collection[str]) -> None:
        for node in self._members.keys() & nodes:
            self._attendance.note(self._members[node], Event.HELLO)

    def open(self, request: Request, nodes: Sequence[str], now: float) -> Container[str]:
        if self._request and self._call.pace and self._call.pace.need and now < self.due:
            self._missed_request = True
            return ()
        self._review_pace(now)
        self._send()  # late, but then the centre counts its bits as such
        self._request, self._signs = request, dict.fromkeys(nodes, 0)
        for node in self._members.keys() - self._signs:
            self._attendance.remove(self._members.pop(node))
        for node in self._signs.keys() - self._members:
            self._attendance.add(self._members.setdefault(node, Peer(node, State.LIVE)))
        choose = self._attendance.choose
        asked = choose(now, PATIENCE, self._wait) or choose(now, PATIENCE, 0)
        asked = self._call.ready(asked, now)
        self._call.open(request.slot, asked, now, self._wait)
        return {peer.name for peer in asked}

    def take(self, node: str, slot: int, bit: bool, now: float) -> None:
        if self._call.judge(self._members.get(node), slot, now) is Outcome.ACCEPTED:
            self._signs[node] = 1 if bit else -1
        if (asked := self._call.timings.get(slot)) is None:
            self._warnings.warn("slot", "%r answered slot %d, which was not asked", node, slot)
            return
        took, wait = now - asked.opened, _LONGEST_WAIT if self._call.pace else self._wait
        if took > wait:
            advice = "raise `slot.deadline`, or `bridge.wait`"
            self._warnings.warn(
                "late", "%r took %.3g s and a frame waits %g s: %s", node, took, wait, advice
            )

    def flush(self, now: float) -> None:
        if now >= self.due:
            self._send()

    def _review_pace(self, now: float) -> None:
        self._overtaken = self._overtaken + 1 if self._missed_request else 0
        self._missed_request = False
        if self._overtaken >= _OVERTAKEN_FRAMES:
            self._unpaced_until = now + _UNPACED_SECONDS
            log.warning("the centre does not wait for slow nodes: give the bridge its `slot`")
        self._call.pace = self._pace if now >= self._unpaced_until else None

    def _send(self) -> None:
        if self._request:
            self.link.answer(self._request, array("b", self._signs.values()))
            self._call.close()
        self._request = None
