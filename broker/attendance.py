"""The states of whoever is sent thresholds: the centre's peers, or a gateway's members.

`TRANSITIONS` is the whole state machine. docs/protocol.md says it in words.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum, auto
from itertools import chain, islice

PATIENCE = 3
"""Slots that a live peer may miss in a row."""
PROBES_A_SLOT = 256
"""How many silent peers a slot may ask, and how many newcomers."""

_HEARD_SLOTS = 60  # a peer's answers are remembered this far back, to notice a second one
_HEARD_MASK = (1 << _HEARD_SLOTS) - 1


class State(IntEnum):
    JOINING = auto()  # it has said hello, and never answered
    UNCONFIRMED = auto()  # it has missed its first slot too, so its id may be made up
    WITHDRAWN = auto()  # it said goodbye without ever answering
    LIVE = auto()
    SILENT = auto()
    RETURNING = auto()  # it was silent or offline, and has said hello
    OFFLINE = auto()


class Event(IntEnum):
    HELLO = auto()
    ANSWER = auto()  # within the slot's deadline
    LAPSE = auto()  # a missed slot; for a live peer, `PATIENCE` of them in a row
    GOODBYE = auto()
    # We have reconnected. A goodbye may have been the will that a stopping broker sent for a
    # peer that is still there.
    RECONNECT = auto()


TRANSITIONS = {
    State.JOINING: {
        Event.ANSWER: State.LIVE,
        Event.LAPSE: State.UNCONFIRMED,
        Event.GOODBYE: State.WITHDRAWN,
    },
    State.UNCONFIRMED: {
        Event.ANSWER: State.LIVE,
        Event.HELLO: State.JOINING,
        Event.GOODBYE: State.WITHDRAWN,
    },
    State.WITHDRAWN: {Event.HELLO: State.JOINING, Event.RECONNECT: State.UNCONFIRMED},
    State.LIVE: {Event.LAPSE: State.SILENT, Event.GOODBYE: State.OFFLINE},
    State.SILENT: {
        Event.ANSWER: State.LIVE,
        Event.HELLO: State.RETURNING,
        Event.GOODBYE: State.OFFLINE,
    },
    State.RETURNING: {
        Event.ANSWER: State.LIVE,
        Event.LAPSE: State.SILENT,
        Event.GOODBYE: State.OFFLINE,
    },
    State.OFFLINE: {Event.HELLO: State.RETURNING, Event.RECONNECT: State.SILENT},
}
"""An event that a state does not list leaves it as it is."""

AWAITED = frozenset((State.LIVE, State.JOINING, State.RETURNING))
GONE = (State.WITHDRAWN, State.OFFLINE)


@dataclass(eq=False, slots=True)
class Peer:
    name: str
    state: State = State.JOINING
    misses: int = 0
    asked_slot: int = -1
    asked_at: float = -math.inf
    answered_slot: int = -1
    left_slot: int = -1
    took: float = 1.0
    """Seconds from the threshold to its last answer; a guess until it has given one."""
    heard_slot: int = -1
    heard: int = 0
    """Bit n is set if it has answered `heard_slot` - n, in time or not."""

    def hear(self, slot: int) -> bool:
        """Note an answer. True if it has answered that slot before."""
        age = self.heard_slot - slot
        if not -_HEARD_SLOTS < age < _HEARD_SLOTS:
            self.heard_slot, self.heard, age = slot, 0, 0
        elif age < 0:
            self.heard_slot, self.heard, age = slot, (self.heard << -age) & _HEARD_MASK, 0
        before = self.heard
        self.heard |= 1 << age
        return self.heard == before


class Attendance:
    """The peers of each state, in the order in which they came to it or were last asked."""

    def __init__(self) -> None:
        self._queues: dict[State, OrderedDict[Peer, None]] = {s: OrderedDict() for s in State}

    def of(self, *states: State) -> Iterator[Peer]:
        return chain.from_iterable(self._queues[state] for state in states)

    def add(self, peer: Peer) -> None:
        self._queues[peer.state][peer] = None

    def remove(self, peer: Peer) -> None:
        del self._queues[peer.state][peer]

    def note(self, peer: Peer, event: Event) -> None:
        state = TRANSITIONS[peer.state].get(event)
        if state and peer in self._queues[peer.state]:
            self.remove(peer)
            peer.state = state
            if event is not Event.LAPSE:
                peer.misses = 0
            self.add(peer)

    def choose(self, now: float, rest_after: int, rest: float) -> list[Peer]:
        """Whom to ask. One who has missed `rest_after` slots is asked once in `rest` seconds.

        All live peers are asked. The silent take turns for a limited number of places, and so do
        those that have never answered. A flood of made-up ids thus costs a slot only so many
        messages, and delays no peer that has ever answered.
        """
        queues = self._queues
        chosen = list(queues[State.LIVE])
        share = max(PROBES_A_SLOT, len(chosen))
        for greeted, others in (
            (State.RETURNING, State.SILENT),
            (State.JOINING, State.UNCONFIRMED),
        ):
            if not (queues[greeted] or queues[others]):
                continue
            for peer in list(islice(chain(reversed(queues[greeted]), queues[others]), share)):
                if peer.state is others:
                    queues[others].move_to_end(peer)
                if peer.misses < rest_after or now - peer.asked_at >= rest:
                    chosen.append(peer)
        return chosen
