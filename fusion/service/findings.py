"""What is wrong just now, for the log and the page alike."""

import logging
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 20.0  # between two lines of one kind, so that the log is not flooded


class Finding(NamedTuple):
    kind: str
    text: str
    """What was seen, with its nodes and its figure."""
    cure: str
    nodes: Sequence[str] = ()


class FindingLog:
    """Logs a finding when it begins, when it names other nodes, and when it ends."""

    def __init__(self) -> None:
        self._told: dict[str, Finding] = {}
        self._told_at: dict[str, float] = {}

    def tell(self, findings: Iterable[Finding], now: float) -> None:
        current = {finding.kind: finding for finding in findings}
        for kind in self._told.keys() - current.keys():
            log.info("resolved: %s", self._told.pop(kind).text)
        for kind, finding in current.items():
            news = kind not in self._told or not set(finding.nodes) <= set(self._told[kind].nodes)
            if news and now - self._told_at.get(kind, -math.inf) >= _REPEAT_SECONDS:
                self._told[kind], self._told_at[kind] = finding, now
                log.warning("%s. %s", finding.text, finding.cure)
