"""How slots are timed and who may join. Nodes use it too, so it loads no maths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

MAX_ALIGN = 20_000  # slots, which is 2 s at 10 kHz; the search and what is held grow with it

_SECONDS_A_MESSAGE = 3e-4  # for a threshold and its answer, about three times what they need
_SECONDS_A_NODE = 5e-6  # the same for each node's share of a gateway's frames
_UNPACED_DEADLINE = 0.08  # at a period of 0


@dataclass(frozen=True, slots=True)
class Rules:
    period: float = 0.0
    deadline: float | None = None
    roster: Sequence[str] | None = None
    max_peers: int = 10_000
    max_members: int = 1_000_000
    block: int | None = None
    paced: bool = False
    """Whether slots wait longer where the nodes need it."""
    align: float = 0.0
    """Seconds that the nodes' clocks may be apart, if the centre is to align them."""

    @property
    def align_slots(self) -> int:
        return math.ceil(round(self.align / self.period, 6)) if self.align else 0

    @property
    def block_deadline(self) -> float:
        """How long after its last reading a block may come. The default allows for a poor clock."""
        return self.deadline or 1 + 0.1 * (self.block or 0) * self.period

    def deadline_for(self, messages: int, nodes: int) -> float:
        """Unless it is set: most of the period, but never less than a large network needs."""
        needed = _SECONDS_A_MESSAGE * messages + _SECONDS_A_NODE * nodes
        return self.deadline or max(0.8 * self.period or _UNPACED_DEADLINE, needed)
