"""What the service's loop shows to its HTTP threads. The loop writes; they only read."""

import time
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from broker.rollcall import Outcome
from fusion.core.accuracy import Accuracy
from fusion.core.bits import Bits
from fusion.core.blocks.placing import BlockOutcome
from fusion.core.roster import NodeState, NodeTable
from fusion.estimators.protocol import Estimate, Estimates
from fusion.service.fault_log import Flag
from fusion.service.findings import Finding

MAX_SHOWN = 100
"""Nodes that the page and the metrics name."""
RECENT_SLOTS = 300
"""Estimates that the page draws."""
HUNG_SECONDS = 30.0
"""The loop turns at least once a second, unless it waits for a long solve."""


@dataclass(frozen=True, slots=True)
class Report:
    """A published estimate."""

    slot: int
    time: float
    """Unix seconds."""
    estimate: Estimate
    reference: float | None
    latency: float
    """Seconds from reading the slot's last bit, or from its deadline, to publishing."""
    count: int = 1
    """The estimates that were published together with it, itself included."""


class SlotSample(NamedTuple):
    """The latest batch, and the row of its last estimate."""

    found: Estimates
    bits: Bits
    row: int


@dataclass(slots=True)
class Status:
    network: str
    estimator: str
    unit: str | None
    period: float
    block: int | None
    delay: float
    """The longest that a slot waits for its bits, in seconds."""
    bits: dict[Outcome, int]
    blocks: dict[BlockOutcome, int]
    dropped: dict[str, int]
    accuracy: Accuracy
    nodes: NodeTable
    sample: SlotSample | None = None
    flags: dict[str, Flag] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    connected: bool = False
    slots: int = 0
    empty_slots: int = 0
    shed_slots: int = 0
    saturated_slots: int = 0
    unsettled_slots: int = 0
    solver_failures: int = 0
    solver_failed: bool = False
    write_failures: int = 0
    history: deque[tuple[float, Report]] = field(default_factory=lambda: deque(maxlen=RECENT_SLOTS))
    """The last reports, each with its monotonic time."""
    published: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=RECENT_SLOTS))
    """When estimates last went out, and how many."""
    started_at: float = field(default_factory=time.monotonic)
    turned_at: float = field(default_factory=time.monotonic)

    @property
    def stale_after(self) -> float:
        """Seconds after which an estimate no longer counts as current."""
        return 10 + 3 * max(self.period, self.delay)

    @property
    def warming_up(self) -> bool:
        """The first blocks are not yet due, so there cannot have been an estimate."""
        young = time.monotonic() - self.started_at < 2 * self.delay
        return bool(self.block) and young and not self.history

    @property
    def latest(self) -> Report | None:
        return self.history[-1][1] if self.history else None

    @property
    def current(self) -> Report | None:
        """The latest estimate, unless it has gone stale."""
        if not self.history:
            return None
        published_at, report = self.history[-1]
        return report if time.monotonic() - published_at <= self.stale_after else None

    @property
    def known_nodes(self) -> NodeTable:
        """`nodes`, with the live ones shown as silent while the centre cannot hear them."""
        table = self.nodes
        states = table.states.copy()
        if self.hung or not self.connected:
            states[states == NodeState.LIVE] = NodeState.SILENT
        asked = (states != NodeState.OFFLINE) & (self.connected and not self.hung)
        return replace(table, states=states, answer_rates=np.where(asked, table.answer_rates, 0))

    @property
    def hung(self) -> bool:
        return time.monotonic() - self.turned_at > HUNG_SECONDS
