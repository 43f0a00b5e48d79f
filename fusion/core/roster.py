"""The roster: which entry of the estimator's arrays belongs to which node, and how each answers."""

import bisect
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from broker.attendance import PATIENCE
from fusion.core.peers import DirectNode, Gateway, Peers
from fusion.estimators.protocol import Calibration
from fusion.maths.arrays import Floats, Indices, Mask

_DIGITS = re.compile(r"[0-9]+")
_RATE_MEMORY = 0.02  # the newest slot's weight in a node's share of answers


class NodeState(IntEnum):
    LIVE = 0
    SILENT = 1
    OFFLINE = 2
    FAULTY = 3


@dataclass(frozen=True, slots=True)
class NodeTable:
    """A copy of what is known of every node, safe to read from another thread."""

    ids: Sequence[str]
    states: NDArray[np.int8]
    answer_rates: Floats
    """The share of about the last 50 slots that each node answered."""
    calibration: Calibration | None
    readings: Floats
    """Each node's newest recovered reading; NaN before its first."""
    clock_errors: Floats | None = None
    """With `slot.align`: by how many seconds each clock is ahead of the mean; NaN until known."""

    @property
    def offsets(self) -> Floats | None:
        return self.calibration.offsets if self.calibration else None

    def named(self, state: NodeState) -> list[str]:
        return [self.ids[index] for index in np.flatnonzero(self.states == state).tolist()]


def natural_order(name: str) -> tuple[str, str]:
    """Sorts n2 before n10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), name), name


class Roster:
    """A configured roster is fixed. Otherwise it holds every known node, in natural order."""

    def __init__(self, fixed: Sequence[str] | None) -> None:
        self.ids: tuple[str, ...] = ()
        self.unanswered = np.empty(0)
        """For each node, the slots since its last bit."""
        self._fixed = fixed
        self._index_of: dict[str, int] = {}
        self._readings = np.empty(0)
        self._answers = np.empty((2, 0))  # fading counts of bits and of slots

    def update(self, peers: Peers) -> bool:
        """Give every peer its indices. True where `ids` has changed."""
        ids = tuple(self._fixed or self._known(peers))
        changed = ids != self.ids
        if changed:
            before = self.indices(ids)  # -1 picks the newcomer's column, appended here
            self.unanswered = np.append(self.unanswered, PATIENCE)[before]
            self._answers = np.append(self._answers, [[0], [0]], axis=1)[:, before]
            self._readings = np.append(self._readings, np.nan)[before]
            self.ids = ids
            self._index_of = dict(zip(ids, range(len(ids)), strict=True))
        for node in peers.nodes.values():
            node.index = self._index_of[node.name]
        for gateway in peers.gateways.values():
            gateway.indices, gateway.asked_digest = self.indices(gateway.ids), gateway.digest
            gateway.all_admitted = bool((gateway.indices >= 0).all())
        peers.changed = False
        return changed

    def record(self, answered: Mask) -> None:
        self.unanswered += 1
        self.unanswered[answered] = 0
        self._answers *= 1 - _RATE_MEMORY
        self._answers[0] += answered
        self._answers[1] += 1

    def record_many(self, answered: Mask, memory: int) -> None:
        """For a run of slots. The rates fade over `memory` slots; `unanswered` is left alone."""
        self._answers *= (1 - 1 / memory) ** len(answered)
        self._answers[0] += answered.sum(axis=0)
        self._answers[1] += len(answered)

    def note_readings(self, readings: Floats) -> None:
        """Keep each node's last reading among these slots by nodes."""
        last_rows = len(readings) - 1 - np.isnan(readings[::-1]).argmin(axis=0)
        newest = readings[last_rows, np.arange(len(self.ids))]
        self._readings = np.where(np.isnan(newest), self._readings, newest)

    def table(self, peers: Peers, calibration: Calibration | None) -> NodeTable:
        states = np.where(self.unanswered < PATIENCE, NodeState.LIVE, NodeState.SILENT)
        if calibration:
            states[calibration.faulty] = NodeState.FAULTY
        present = np.zeros(len(self.ids) + 1, bool)  # the last entry takes the index -1
        for peer in peers.present():
            if isinstance(peer, Gateway):
                present[peer.indices] = True
            elif isinstance(peer, DirectNode):
                present[peer.index] = True
        states[~present[:-1]] = NodeState.OFFLINE
        rates = self._answers[0] / np.maximum(self._answers[1], 1)
        return NodeTable(self.ids, states.astype(np.int8), rates, calibration, self._readings)

    def indices(self, ids: Sequence[str]) -> Indices:
        return np.fromiter(map(self._index_of.get, ids, repeat(-1)), np.intp, len(ids))

    def _known(self, peers: Peers) -> list[str]:
        known = set(peers.nodes).union(*(gateway.ids for gateway in peers.gateways.values()))
        new = known.difference(self._index_of)
        if len(new) > len(known) // 20:
            return sorted(known, key=natural_order)
        # One node joining a large network should not cost a sort of it all.
        ids = list(filter(known.__contains__, self.ids))
        for name in new:
            bisect.insort(ids, name, key=natural_order)
        return ids
