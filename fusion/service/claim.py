"""Keeps a network to one centre.

Each centre publishes `<waiting> <start> <token>` on connecting, and the lowest claim wins: one
that is already leading, then the one started first. The winner repeats its claim and the loser
stops. A newcomer sends nothing else until it has given a rival the time to answer.
"""

import math
import re
import secrets
import time

from onebit_base.errors import OnebitError

_CLAIM = re.compile(rb"([01]) (\d{1,20}) ([0-9a-f]{16})")
_ECHO_SECONDS = 1.0  # in case the broker's ACL swallows the claim
_RIVAL_SECONDS = 2.0  # the wait for the answer of a centre whose status says that it is online


class RivalError(OnebitError):
    """Another centre runs this network."""


class Claim:
    def __init__(self, network: str) -> None:
        self.leading = False
        self._network = network
        self._identity = (time.time_ns(), secrets.token_hex(8).encode())
        self._rival_suspected = False
        self._lead_at = math.inf

    @property
    def payload(self) -> bytes:
        return b"%d %d %s" % (not self.leading, *self._identity)

    def connected(self, now: float) -> None:
        self._lead_at = now + _ECHO_SECONDS

    def suspect_rival(self, now: float) -> None:
        """The retained status says `online`: a rival, or a centre that lost its power."""
        self._rival_suspected = True
        self._lead_at = now + _RIVAL_SECONDS

    def hear(self, payload: bytes, now: float) -> bool:
        """True where our claim should be repeated. Raises where the other one wins."""
        if not (found := _CLAIM.fullmatch(payload)):
            return False
        waiting, identity = found[1] == b"1", (int(found[2]), found[3])
        if identity == self._identity:
            # Our own echo follows the retained messages, so there is no more to wait for.
            if not self._rival_suspected and self._lead_at < math.inf:
                self._lead_at = now
            return False
        if (waiting, identity) < (not self.leading, self._identity):
            raise RivalError(
                f"another centre is already running the network {self._network!r}, so this one "
                "stops. Stop the other first, or choose another `network`"
            )
        return True

    def take_lead(self, now: float) -> bool:
        """True once after each connect, when the centre may begin."""
        if now < self._lead_at:
            return False
        self.leading, self._rival_suspected, self._lead_at = True, False, math.inf
        return True
