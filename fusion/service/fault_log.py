"""Logs which nodes are flagged as faulty and which recover, and keeps since when."""

import logging
import time
from typing import NamedTuple

import numpy as np

from fusion.core.roster import NodeState, NodeTable
from fusion.estimators.protocol import Calibration, Fault
from onebit_base.logs import Throttle
from onebit_base.wording import some

log = logging.getLogger(__name__)


class Flag(NamedTuple):
    reason: str
    since: float
    """Unix seconds."""


class FaultLog:
    def __init__(self) -> None:
        self.flags: dict[str, Flag] = {}
        """Of the nodes that are faulty now. It is replaced and never changed."""
        self._resets = 0
        self._warnings = Throttle(log)

    def update(self, table: NodeTable) -> None:
        if table.calibration:
            self._note_faults(table, table.calibration)

    def _note_faults(self, table: NodeTable, calibration: Calibration) -> None:
        before = self.flags
        flags: dict[str, Flag] = {}
        for fault in filter(None, Fault):
            indices = np.flatnonzero(calibration.faults == fault)
            ids = [table.ids[index] for index in indices.tolist()]
            flags |= {name: before.get(name) or Flag(fault.reason, time.time()) for name in ids}
            if new := [name for name in ids if name not in before]:
                log.warning("faulty, and no longer used: %s (%s)", some(new), fault.reason)
        self.flags, cleared = flags, before.keys() - flags.keys()
        if calibration.resets > self._resets:
            self._resets = calibration.resets
            self._warnings.warn(
                "reset", "no node fits the calibration, so it is reset and learned anew"
            )
        elif cleared and (recovered := sorted(cleared.intersection(table.named(NodeState.LIVE)))):
            log.info("recovered, and used again: %s", some(recovered))
