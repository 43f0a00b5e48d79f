"""Tells the block centre which blocks have waited in the broker's queue.

MQTT does not mark the end of a session's queue. So the centre sends itself a message at QoS 1,
which the broker puts behind all that it has kept.
"""

import math
from collections.abc import Callable

from fusion.core.blocks.centre import BlockCentre

_REPEAT_SECONDS = 1.0  # a full queue has no room for the marker
_LONGEST_SECONDS = 30.0  # in case the broker's ACL swallows it; a full queue takes a third of this


class CatchUp:
    def __init__(self, centre: BlockCentre, send_marker: Callable[[], object]) -> None:
        self.last_stored: float | None = None
        """The Unix time of the last slot that an earlier run has written to a file."""
        self._centre, self._send_marker = centre, send_marker
        self._first = True
        self._marker_at = self._give_up_at = math.inf

    def begin(self, now: float, *, queued: bool) -> None:
        """Blocks come from now on; if `queued`, first those that the broker has kept."""
        if self._first and (queued or self.last_stored is not None):
            self._centre.begin_after(self.last_stored)
        self._centre.queued = queued
        if queued:
            self._marker_at, self._give_up_at = now, now + _LONGEST_SECONDS
        elif not self._first:  # the nodes may have lost the broker too, and have their own queues
            self._centre.resume(now)
        self._first = False

    def tend(self, now: float) -> None:
        if self._centre.queued and now >= self._give_up_at:
            self.end(now)
        elif self._centre.queued and now >= self._marker_at:
            self._marker_at = now + _REPEAT_SECONDS
            self._send_marker()

    def end(self, now: float) -> None:
        self._centre.queued = False
        self._centre.resume(now)
