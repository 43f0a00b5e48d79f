"""What every centre does. Its two kinds differ only in how they gather bits.

The service and the offline driver both drive these classes. Times are seconds on any steady
clock, and always come from the caller.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from broker.pace import Pace
from broker.rollcall import Outcome
from broker.symptoms import Symptom
from fusion.core.bits import Bits
from fusion.core.blocks.lag_check import Lagging
from fusion.core.blocks.placing import BlockOutcome
from fusion.core.estimation import never, recover_readings
from fusion.core.peers import Peers
from fusion.core.roster import NodeTable, Roster
from fusion.core.rules import Rules
from fusion.estimators.protocol import Calibrating, Calibration, Estimates, Estimator

# Readings are recovered only when someone looks, from this many of the last batches. One would
# miss a node that answers every other slot.
_KEPT_BATCHES = 4


class Centre(ABC):
    def __init__(self, estimator: Estimator, rules: Rules) -> None:
        self.estimator = estimator
        self.rules = rules
        self.peers = Peers(rules.roster, rules.max_peers, rules.max_members)
        self.roster = Roster(rules.roster)
        self.pace = Pace() if rules.paced else None
        self.bits = dict.fromkeys(Outcome, 0)
        self.blocks = dict.fromkeys(BlockOutcome, 0)
        self.late = Symptom()
        """Who answers after the deadline."""
        self.twice = Symptom()
        """Whose slots are answered twice."""
        self.mismatch = Symptom()
        """Who runs by other `slot` settings than the centre."""
        self.early = Symptom()
        """Whose undated blocks come faster than their readings can have been taken."""
        self.restarting = Symptom()
        """Who starts cold again at every block."""
        self.present_from = 0
        """An estimate of an earlier slot makes up for an absence, and is not the present value."""
        self.lagging: Lagging | None = None
        """Without `slot.align`: the nodes whose blocks plainly lag the others'."""
        self.hurried = False
        """The centre has fallen behind, and asks the estimator to trade accuracy for time."""
        self.shed = 0
        """Slots given up because the estimator is too slow."""
        self._judge = estimator if isinstance(estimator, Calibrating) else None
        self._recent: deque[tuple[Bits, Estimates]] = deque(maxlen=_KEPT_BATCHES)

    @property
    @abstractmethod
    def due(self) -> float:
        """When the centre next has something to do."""

    @property
    @abstractmethod
    def delay(self) -> float:
        """The longest that a slot waits for its bits, in seconds."""

    @property
    def is_open(self) -> bool:
        """Thresholds have gone out for a slot that has not been closed."""
        return False

    @abstractmethod
    def slot_at(self, now: float) -> float:
        """The slot that a reading taken now belongs to."""

    @abstractmethod
    def close(
        self, now: float, out_of_time: Callable[[], bool] = never
    ) -> tuple[Bits, Estimates] | None:
        """Estimate the next slots, if there are any. See `estimate` for `out_of_time`."""

    def update_roster(self) -> None:
        """Bring the roster, and the estimator's, up to date with the peers."""
        if self.peers.changed:
            self._note_readings()
            if self.roster.update(self.peers):
                self.estimator.enrol(self.roster.ids)

    def nodes(self) -> NodeTable:
        self._note_readings()
        return self.roster.table(self.peers, self.calibration())

    def calibration(self) -> Calibration | None:
        return self._judge.calibration() if self._judge and self.roster.ids else None

    def _note_readings(self) -> None:
        calibration = self.calibration() if self._recent else None
        while self._recent:
            self.roster.note_readings(recover_readings(*self._recent.popleft(), calibration))
