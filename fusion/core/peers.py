"""Who the centre talks to: nodes on their own topics, and gateways. It admits and forgets them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from broker.attendance import GONE, Attendance, Event, Peer, State
from fusion.maths.arrays import Indices

_FORGET_AFTER_SLOTS = 1000  # until then, a node that has left is still shown as offline
_GATEWAY_CHANCES = 200  # slots that a gateway may miss without ever answering
_PRESENT = [state for state in State if state not in GONE]
_FIRST_TO_GO = (State.WITHDRAWN, State.UNCONFIRMED, State.JOINING, State.OFFLINE, State.SILENT)


@dataclass(eq=False, slots=True)
class DirectNode(Peer):
    """A node on its own topics."""

    index: int = -1
    """In the roster."""


@dataclass(eq=False, slots=True)
class Gateway(Peer):
    ids: tuple[str, ...] = ()
    digest: int = 0
    indices: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """One a member, as of the open slot; -1 for a member that the roster shuts out."""
    asked_digest: int = 0
    """The digest of the members that `indices` is for."""
    all_admitted: bool = False


class Peers(Attendance):
    def __init__(self, roster: Sequence[str] | None, max_peers: int, max_members: int) -> None:
        super().__init__()
        # A roster's nodes are tried at once: the broker may have lost their announcements.
        self.nodes = {name: DirectNode(name, State.SILENT) for name in roster or ()}
        for node in self.nodes.values():
            self.add(node)
        self.gateways: dict[str, Gateway] = {}
        self.changed = True
        """Whether the roster must be worked out again."""
        self._open = roster is None
        self._max_peers = max_peers + len(self.nodes)
        self._max_members = max_members
        self._members = 0

    def present(self) -> Iterator[Peer]:
        return self.of(*_PRESENT)

    def join_node(self, name: str) -> bool:
        """False where the roster or a limit shuts the node out."""
        if name not in self.nodes:
            if not (self._open and self._make_room()):
                return False
            self.add(self.nodes.setdefault(name, DirectNode(name)))
            self.changed = True
        self.note(self.nodes[name], Event.HELLO)
        return True

    def join_gateway(self, name: str, ids: tuple[str, ...], digest: int) -> bool:
        gateway = self.gateways.get(name) or Gateway(name)
        growth = len(ids) - len(gateway.ids)
        if self._members + growth > self._max_members:
            for other in list(self.gateways.values()):
                if other is not gateway and other.state is not State.LIVE:
                    self._forget(other)
        if self._members + growth > self._max_members:
            return False
        if name not in self.gateways:
            if not self._make_room():
                return False
            self.add(self.gateways.setdefault(name, gateway))
        if (ids, digest) != (gateway.ids, gateway.digest):
            self._members += growth
            gateway.ids, gateway.digest = ids, digest
            self.changed = True
        self.note(gateway, Event.HELLO)
        return True

    def doubt_departures(self) -> None:
        """After a reconnect, ask those that left once more."""
        for peer in list(self.of(*GONE)):
            self.note(peer, Event.RECONNECT)

    def forget_departed(self, slot: int) -> None:
        # A made-up gateway may claim many members, and a real one announces itself again.
        for gateway in list(self.gateways.values()):
            if gateway.state is State.UNCONFIRMED and gateway.misses >= _GATEWAY_CHANCES:
                self._forget(gateway)
        for queue in filter(None, map(self._queues.get, GONE)):
            for peer in list(takewhile(lambda p: slot - p.left_slot >= _FORGET_AFTER_SLOTS, queue)):
                if self._is_removable(peer):
                    self._forget(peer)
                else:
                    peer.left_slot = slot
                    queue.move_to_end(peer)

    def forget(self, peer: Peer) -> None:
        """Unless the roster names it."""
        if self._is_removable(peer):
            self._forget(peer)

    def retire(self, name: str) -> None:
        """Forget a node now, also as the member of a gateway that has left."""
        if node := self.nodes.get(name):
            self.forget(node)
        for gateway in list(self.gateways.values()):
            if gateway.state in GONE and name in gateway.ids:
                gateway.ids = tuple(member for member in gateway.ids if member != name)
                self._members -= 1
                self.changed = True
                if not gateway.ids:
                    self._forget(gateway)

    def _is_removable(self, peer: Peer) -> bool:
        return self._open or isinstance(peer, Gateway)

    def _make_room(self) -> bool:
        if len(self.nodes) + len(self.gateways) < self._max_peers:
            return True
        for peer in filter(self._is_removable, self.of(*_FIRST_TO_GO)):
            self._forget(peer)
            return True
        return False

    def _forget(self, peer: Peer) -> None:
        self.remove(peer)
        if isinstance(peer, Gateway):
            del self.gateways[peer.name]
            self._members -= len(peer.ids)
        else:
            del self.nodes[peer.name]
        self.changed = True
