"""Drives the centre's own slot logic on a simulated clock. The caller plays the nodes.

`Loop`, `simulate`, `replay` and `paper` all run through here. Steered or in blocks, what comes out
is each batch's bits and estimates, which `collect` joins into those of the whole run.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from broker.blocks import parse_block
from fusion.core.bits import Bits
from fusion.core.blocks.centre import BlockCentre
from fusion.core.rules import Rules
from fusion.core.steered import Opened, SteeredCentre
from fusion.estimators.protocol import Estimates, Estimator
from fusion.maths.arrays import Floats, Signs
from nodes.link import compare
from nodes.simulated.blocks import BlockFleet
from nodes.simulated.delay import Delay
from nodes.simulated.samples import Stretch

Answer = tuple[str, int, int | Signs]
"""A node's or a gateway's name, the slot, and its sign or signs."""

_NO_DELAY = Rules(deadline=1.0)  # any deadline will do where every answer comes at once
_EPOCH = 1e9  # any Unix time that a block can carry


class Driver:
    def __init__(
        self,
        estimator: Estimator,
        ids: Sequence[str],
        rules: Rules = _NO_DELAY,
        gateways: Mapping[str, Sequence[str]] | None = None,
        delay: Delay[Answer] | None = None,
    ) -> None:
        """Arrays are in the order of `ids`, which `gateways` share out if there are any."""
        self._delay = delay if delay and delay.longest else None
        if not self._delay:
            # No answer can be late, so the routes do not matter, and one gateway is the quickest.
            gateways, rules = {"all": ids}, replace(_NO_DELAY, roster=rules.roster)
        self.centre = SteeredCentre(
            estimator, replace(rules, max_peers=len(ids), max_members=len(ids))
        )
        self._ids, self._now = list(ids), 0.0
        self._opened: Opened | None = None
        self._places = {name: place for place, name in enumerate(ids)}
        self._shares = {}
        for name, members in (gateways or {}).items():
            self.centre.peers.join_gateway(name, tuple(members), digest=0)
            self._shares[name] = np.array([self._places[member] for member in members])
        for name in () if gateways else ids:
            self.centre.peers.join_node(name)
        self.centre.update_roster()
        self._indices = self.centre.roster.indices(ids)

    def thresholds(self) -> Floats:
        """The open slot's thresholds; this opens a slot if none is open."""
        while self._opened is None:
            self._wait()
            self._opened = self.centre.open(self._now)
        return self._opened.thresholds[self._indices]

    def update(self, signs: Signs, thresholds: Floats | None = None) -> tuple[Bits, Estimates]:
        """End the slot with these bits, which answer `thresholds` if others chose them."""
        if self._opened is None:
            self.thresholds()
        assert self._opened
        opened, self._opened = self._opened, None
        answers: list[Answer] = [
            (gateway.name, opened.slot, signs[self._shares[gateway.name]])
            for gateway in opened.gateways
        ]
        if self._delay:
            sent = dict(zip(self._ids, signs.tolist(), strict=True)) if not self._shares else {}
            answers += [(n.name, opened.slot, s) for n in opened.nodes if (s := sent.get(n.name))]
            self._delay.hold(answers, self._now)
            self._wait()
        else:
            self._deliver(*answers[0])
        if thresholds is not None:
            opened.thresholds[self._indices] = thresholds
        closed = self.centre.close(self._now)
        assert closed
        return closed

    def step(self, readings: Floats) -> tuple[Bits, Estimates]:
        """One whole slot. The readings stop here: the centre gets their bits. NaN gives no bit."""
        return self.update(compare(readings, self.thresholds()))

    def _wait(self) -> None:
        """Let the time pass, and the answers arrive, until the centre has something to do."""
        centre = self.centre
        for arrival, _, answer in self._delay.release(centre.due) if self._delay else ():
            self._now = arrival
            self._deliver(*answer)
            if centre.due <= self._now:
                break
        self._now = max(self._now, centre.due)

    def _deliver(self, name: str, slot: int, signs: int | Signs) -> None:
        if isinstance(signs, int):
            self.centre.take_bit(name, slot, signs > 0, self._now)
        else:
            self.centre.take_bits(name, slot, 0, signs, self._now)


def play_blocks(
    estimator: Estimator,
    ids: Sequence[str],
    rules: Rules,
    fleet: BlockFleet,
    samples: Iterator[Stretch],
) -> Iterator[tuple[Bits, Estimates]]:
    """The fleet's own messages through a centre. A slot that no block reached may be missing.

    The estimates' `slots` count from the first sample.
    """
    period, zero = rules.period, math.ceil(_EPOCH / rules.period)
    centre = BlockCentre(estimator, replace(rules, max_peers=len(ids)), 0.0, zero * period)

    def close(now: float) -> Iterator[tuple[Bits, Estimates]]:
        while now >= centre.due:
            if closed := centre.close(now):
                bits, found = closed
                yield bits, replace(found, slots=found.slots - zero)

    now = 0.0
    for first, references, sent in fleet.rounds(samples, zero * period):
        for arrival, node, payload in sent:
            now = max(now, arrival * period)
            # If no block can be late, one batch a round sees the same bits, and is quicker.
            if fleet.delayed:
                yield from close(now)
            centre.take_block(ids[node], parse_block(payload), now)
        now = max(now, (first + len(references) - 1) * period)
        yield from close(now)
    finish = now + 2 * centre.delay
    while now < finish:
        now += centre.backlog * period / 2
        yield from close(now)
