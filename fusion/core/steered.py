"""The centre of a steered network: it sends the thresholds, and each slot is a round trip.

- A slot opens when its period has come and there is someone to ask.
- It closes when everyone awaited has answered, or at its deadline. Where the rules are
  `paced`, that deadline follows the answers.
- Only a node's first bit for the open slot reaches the estimator; the rest are only counted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from broker.attendance import AWAITED, Peer
from broker.rollcall import Outcome, RollCall
from fusion.core.bits import Bits
from fusion.core.centre import Centre
from fusion.core.estimation import estimate, never
from fusion.core.peers import DirectNode, Gateway
from fusion.core.rules import Rules
from fusion.estimators.protocol import Estimates, Estimator
from fusion.maths.arrays import Floats, Signs

_IDLE_SECONDS = 0.02  # between looks for someone to ask
_NAMED_TWINS = 100  # of the ids that two routes answered for, in one frame
_REST_AFTER_MISSES = 50  # a peer that has missed this many slots is no longer asked in every one
_REST_SECONDS = 1.0  # it is then asked this often, so that its return is soon seen


@dataclass(frozen=True, slots=True)
class Opened:
    slot: int
    thresholds: Floats
    nodes: Sequence[DirectNode]
    gateways: Sequence[Gateway]


class SteeredCentre(Centre):
    def __init__(self, estimator: Estimator, rules: Rules, first_slot: int = 0) -> None:
        super().__init__(estimator, rules)
        self._call = RollCall(self.peers, first_slot - 1, self.pace)
        self.late, self.twice = self._call.late, self._call.twice
        self._thresholds: Floats = np.empty(0)
        self._signs: Signs = np.empty(0, np.int8)
        self._next_opening = -math.inf

    @property
    def slot(self) -> int:
        """The open slot, or else the last one."""
        return self._call.slot

    @property
    def is_open(self) -> bool:
        return self._call.is_open

    @property
    def due(self) -> float:
        """When to call `close` if a slot is open, or else `open`."""
        return self._call.due if self._call.is_open else self._next_opening

    @property
    def delay(self) -> float:
        messages = len(self.peers.nodes) + len(self.peers.gateways)
        least = self.rules.deadline_for(messages, len(self.roster.ids))
        return max(least, self.pace.need if self.pace else 0)

    def slot_at(self, now: float) -> float:
        return self.slot

    def open(self, now: float) -> Opened | None:
        """Start the next slot, unless there is nobody to ask."""
        assert not self.is_open
        self.peers.forget_departed(self.slot)
        self.update_roster()
        chosen = self._call.ready(self.peers.choose(now, _REST_AFTER_MISSES, _REST_SECONDS), now)
        asked = [peer for peer in chosen if not self._retire_if_relayed(peer)]
        if not asked:
            self._next_opening = now + _IDLE_SECONDS
            return None
        self._thresholds = self.estimator.thresholds()
        self._signs = np.zeros(len(self.roster.ids), np.int8)
        deadline = self.rules.deadline_for(len(asked), len(self._signs))
        self._call.open(self.slot + 1, asked, now, deadline)
        # Keep to the grid, but after a stall start afresh rather than rush to catch up.
        on_grid = self._next_opening + self.rules.period
        self._next_opening = on_grid if on_grid > now else now + self.rules.period
        nodes = [peer for peer in asked if isinstance(peer, DirectNode)]
        gateways = [peer for peer in asked if isinstance(peer, Gateway)]
        return Opened(self.slot, self._thresholds, nodes, gateways)

    def close(
        self, now: float, out_of_time: Callable[[], bool] = never
    ) -> tuple[Bits, Estimates] | None:
        if not self.is_open:
            return None
        self._call.close()
        self.roster.record(self._signs != 0)
        bits = Bits(self.slot, self.roster.ids, self._thresholds[None], self._signs[None])
        self._recent.append((bits, estimate(self.estimator, bits, asked=True)))
        return self._recent[-1]

    def take_bit(self, name: str, slot: int, bit: bool, now: float) -> None:
        node = self.peers.nodes.get(name)
        outcome = self._call.judge(node, slot, now)
        if node and outcome is Outcome.ACCEPTED:
            if self._signs[node.index]:  # a gateway spoke for it first
                outcome = Outcome.REPEATED
                self.twice.note(name, now)
            else:
                self._signs[node.index] = 1 if bit else -1
        self.bits[outcome] += 1

    def take_bits(self, name: str, slot: int, digest: int, signs: Signs, now: float) -> None:
        """A gateway's answer. Raises ValueError if it is not for the members that were asked."""
        gateway = self.peers.gateways.get(name)
        current = gateway and gateway.asked_slot == slot == self.slot
        if (
            gateway
            and current
            and (digest, len(signs)) != (gateway.asked_digest, len(gateway.indices))
        ):
            raise ValueError("its digest or count is not that of the thresholds")
        outcome = self._call.judge(gateway, slot, now)
        sent = int(np.count_nonzero(signs))
        if gateway is None or outcome is not Outcome.ACCEPTED:
            self.bits[outcome] += sent
            return
        if gateway.all_admitted and not np.count_nonzero(self._signs[gateway.indices]):
            self._signs[gateway.indices] = signs
            self.bits[Outcome.ACCEPTED] += sent
            return
        known = (signs != 0) & (gateway.indices >= 0)
        fresh = known & (self._signs[gateway.indices] == 0)
        self._signs[gateway.indices[fresh]] = signs[fresh]
        for index in gateway.indices[known & ~fresh][:_NAMED_TWINS].tolist():
            self.twice.note(self.roster.ids[index], now)
        admitted, accepted = int(np.count_nonzero(known)), int(np.count_nonzero(fresh))
        self.bits[Outcome.ACCEPTED] += accepted
        self.bits[Outcome.REPEATED] += admitted - accepted
        self.bits[Outcome.UNKNOWN] += sent - admitted

    def leave(self, peer: Peer) -> None:
        self._call.leave(peer)

    def _retire_if_relayed(self, peer: Peer) -> bool:
        """Stop trying a node's own topic while its bits come through a gateway."""
        if peer.state in AWAITED or not isinstance(peer, DirectNode):
            return False
        relayed = bool(self.roster.unanswered[peer.index] == 0)
        if relayed:
            self.leave(peer)
        return relayed
