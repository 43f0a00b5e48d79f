"""One slot's roll call: who was asked, who is waited for, and what becomes of each answer.

The centre holds one with its peers, and a bridge's gateway one with its members. Times are seconds
on any steady clock, and always come from the caller.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from enum import StrEnum, auto
from typing import NamedTuple

from broker.attendance import AWAITED, GONE, PATIENCE, Attendance, Event, Peer, State
from broker.pace import Pace
from broker.symptoms import Symptom

_REMEMBERED_SLOTS = 10_000  # an answer for an older slot can no longer be timed


class Outcome(StrEnum):
    """What became of a bit."""

    ACCEPTED = auto()
    LATE = auto()
    REPEATED = auto()
    RETAINED = auto()
    UNKNOWN = auto()
    UNASKED = auto()
    MALFORMED = auto()

    __hash__ = str.__hash__  # far quicker than an enum's own, and every bit is counted by it


class Timing(NamedTuple):
    opened: float
    deadline: float


class RollCall:
    def __init__(self, attendance: Attendance, slot: int = -1, pace: Pace | None = None) -> None:
        """With a `pace`, slots wait longer where the answers need it."""
        self.pace = pace
        self.late, self.twice = Symptom(), Symptom()
        """Who answers after the deadline, and whose slots are answered twice."""
        self.slot = slot
        """The open slot, or else the last one."""
        self.is_open = False
        self.timings: OrderedDict[int, Timing] = OrderedDict()
        self._attendance = attendance
        self._pending: dict[Peer, None] = {}
        self._awaited: set[Peer] = set()

    @property
    def due(self) -> float:
        """When the open slot should close."""
        return self.timings[self.slot].deadline if self._awaited else -math.inf

    def ready(self, peers: list[Peer], now: float) -> list[Peer]:
        """Leave out those that still owe an answer, until their usual time for it has passed.

        A slow peer that is asked faster than it answers never catches up.
        """
        if not self.pace:
            return peers
        rest = 2 * self.pace.longest
        return [
            peer
            for peer in peers
            if peer.heard_slot == peer.asked_slot
            or now - peer.asked_at >= min(peer.took, rest)
            or (peer.misses < PATIENCE and (not peer.heard or peer.state is State.RETURNING))
        ]

    def open(self, slot: int, asked: Sequence[Peer], now: float, wait: float) -> None:
        self.slot, self.is_open = slot, True
        for peer in asked:
            peer.asked_slot, peer.asked_at = slot, now
        self._pending = dict.fromkeys(asked)
        # If nobody is live, wait for the silent: slots would otherwise close as soon as they open.
        self._awaited = {peer for peer in asked if peer.state in AWAITED} or set(asked)
        self.timings[slot] = Timing(now, now + (self.pace.wait(wait, now) if self.pace else wait))
        self.timings.move_to_end(slot)
        if len(self.timings) > _REMEMBERED_SLOTS:
            self.timings.popitem(last=False)

    def judge(self, peer: Peer | None, slot: int, now: float) -> Outcome:
        """Take an answer. Only the first one for the open slot is accepted."""
        if peer is None:
            return Outcome.UNKNOWN
        if slot == peer.answered_slot:
            self.twice.note(peer.name, now)
            return Outcome.REPEATED
        if slot > self.slot or (slot == self.slot and slot != peer.asked_slot):
            return Outcome.UNASKED
        in_time = slot == self.slot and self.is_open
        if in_time:
            peer.answered_slot = slot
            self._pending.pop(peer, None)
            self._awaited.discard(peer)
        if asked := self.timings.get(slot):
            if peer.hear(slot) and not in_time:
                self.twice.note(peer.name, now)
            else:
                self._time(peer, asked, in_time, now)
        return Outcome.ACCEPTED if in_time else Outcome.LATE

    def leave(self, peer: Peer) -> None:
        if peer.state not in GONE:
            peer.left_slot = self.slot
        self._attendance.note(peer, Event.GOODBYE)
        self._awaited.discard(peer)

    def close(self) -> None:
        self.is_open = False
        for peer in self._pending:
            peer.misses += 1
            if peer.misses >= PATIENCE or peer.state is not State.LIVE:
                self._attendance.note(peer, Event.LAPSE)

    def _time(self, peer: Peer, asked: Timing, in_time: bool, now: float) -> None:
        took = peer.took = now - asked.opened
        if self.pace and took <= self.pace.longest:
            self.pace.slowest = max(self.pace.slowest, took)
        # A slot may close before a silent peer answers. That peer is late only past the deadline.
        elif not in_time and now > asked.deadline:
            self.late.note(peer.name, now, took)
            return
        peer.misses = 0
        if self.late.cases:
            self.late.relieve(peer.name)
        if peer.state is not State.LIVE:
            self._attendance.note(peer, Event.ANSWER)
