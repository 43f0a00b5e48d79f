"""Looks for the reasons why a network gives fewer bits than it should. Each check is a method."""

import time
from collections.abc import Collection, Iterator
from typing import NamedTuple

from broker.attendance import PATIENCE, State
from fusion.core.centre import Centre
from fusion.core.roster import NodeState, natural_order
from fusion.maths.arrays import Mask
from fusion.service.findings import Finding
from fusion.service.status import Status
from onebit_base.wording import some

_PATIENCE_SECONDS = 10.0  # nodes are given this long to start, or to come back
_BRIEF_SECONDS = 2.0  # what concerns the whole network is told after this long
_LOAD_SECONDS = 5.0  # the load is a mean over this long, so that one slow slot is no overload
_MISMATCH_SECONDS = 60.0  # such a node is heard only now and then
_SAME_NETWORK = "the same broker, `network` and `mqtt.prefix`, and an account with rights there"


class _Load(NamedTuple):
    """Running totals."""

    seconds: float
    worked: float
    processor: float
    slots: int
    shed: int


class Diagnosis:
    def __init__(
        self, centre: Centre, status: Status, prefix: str, trusted: Collection[str] = ()
    ) -> None:
        self.worked = 0.0
        """Seconds that the service's loop has spent working and not waiting. The loop adds here."""
        self._centre = centre
        self._status = status
        self._prefix = prefix
        self._trusted = sorted(trusted, key=natural_order)
        self._load: _Load | None = None
        self._overload: Finding | None = None
        self._since: dict[str, float] = {}

    def look(self, now: float) -> list[Finding]:
        memory = self._status.stale_after
        late, twice = (s.lasting(now, memory) for s in (self._centre.late, self._centre.twice))
        self._measure_load(now)
        # An overloaded centre reads answers late, which is not the nodes' fault.
        timing = [self._overload] if self._overload else [*self._late(late), *self._paced(now)]
        absent = [*self._mismatch(now), *self._silent(now), *self._empty(now)]
        faulty = [*self._restarting(now), *self._outvoted(now), *self._untrusted(now)]
        timing += self._lagging()
        return [*timing, *self._hurried(), *self._twins(twice), *faulty, *absent]

    def pause(self) -> None:
        """Nothing can be said of the time without a broker."""
        self._load, self._overload, self._since = None, None, {}

    def _late(self, late: dict[str, float]) -> Iterator[Finding]:
        if not late:
            return
        rules, names = self._centre.rules, sorted(late, key=natural_order)
        took, waits = max(late.values()), self._status.delay
        if rules.block:
            waits = rules.block_deadline
        elif self._centre.pace:
            waits = self._centre.pace.longest
        cure = f"Set `slot.deadline` to {1.5 * took:.2g} or more"
        if rules.block:
            cure += ", and give the nodes the centre's `slot.period`"
        elif not rules.paced:
            cure += ", or unset `slot` so that the network paces itself"
        text = f"late answers from {some(names)}: they take {took:.2g} s or more"
        text += f", and a slot waits {waits:.2g} s"
        yield Finding("late", text, f"{cure}.", self._with_members(names))

    def _paced(self, now: float) -> Iterator[Finding]:
        centre, pace, names = self._centre, self._centre.pace, []
        slow = 1.5 * centre.rules.period
        if pace and pace.need > slow:
            names = [peer.name for peer in centre.peers.of(State.LIVE) if peer.took > slow]
        if self._lasts("paced", bool(names), now, _BRIEF_SECONDS) and pace:
            names.sort(key=natural_order)
            yield Finding(
                "paced",
                f"the network is paced to its slowest nodes, {some(names)}: a slot waits up to "
                f"{pace.need:.2g} s for them, and never over {pace.longest:g} s",
                "To keep a pace of your own, set `slot.period`.",
                names,
            )

    def _hurried(self) -> Iterator[Finding]:
        if self._centre.hurried:
            yield Finding(
                "hurried",
                "the centre fell behind, so it hurries the estimator, which may cost accuracy",
                "It goes back to full effort once it keeps up. If this lasts, free the machine of "
                "other work, or use a longer `slot.period` or fewer nodes.",
            )

    def _lagging(self) -> Iterator[Finding]:
        if lagging := self._centre.lagging:
            names, apart = (
                sorted(lagging.nodes, key=natural_order),
                lagging.apart * self._status.period,
            )
            yield Finding(
                "lagging",
                f"the nodes show the signal up to {apart:.2g} s apart, which blurs the estimate: "
                f"{some(names)}",
                f"If their clocks differ, set `slot.align` to {3 * apart:.2g} or more.",
                names,
            )

    def _twins(self, twice: dict[str, float]) -> Iterator[Finding]:
        if names := sorted(twice, key=natural_order):
            text = f"two nodes share an id: slots are answered twice as {some(names)}"
            yield Finding("shared-id", text, "Give each node an id of its own.", names)

    def _restarting(self, now: float) -> Iterator[Finding]:
        cases = self._centre.restarting.lasting(now, self._status.stale_after)
        if names := sorted(cases, key=natural_order):
            yield Finding(
                "restarting",
                f"a node restarts at every block, and so loses its threshold: {some(names)}",
                "Check its battery, which may sag when it transmits, and that it keeps its state "
                "while it sleeps.",
                names,
            )

    def _outvoted(self, now: float) -> Iterator[Finding]:
        table, answering = self._status.nodes, self._answering()
        only_faulty = answering.any() and (table.states[answering] == NodeState.FAULTY).all()
        if self._lasts("outvoted", bool(only_faulty), now, _BRIEF_SECONDS):
            names = [table.ids[index] for index in answering.nonzero()[0].tolist()]
            yield Finding(
                "outvoted",
                f"only nodes that are flagged as faulty still answer: {some(names)}",
                "If these are the new fleet, stop the centre, delete its `state` file, and start "
                "it again.",
                names,
            )

    def _untrusted(self, now: float) -> Iterator[Finding]:
        table = self._status.nodes
        if not (self._trusted and table.calibration):
            return
        indices = self._centre.roster.indices(self._trusted)
        live = table.states == NodeState.LIVE
        only_others = live.any() and not live[indices[indices >= 0]].any()
        if self._lasts("untrusted", bool(only_others) and not self._status.warming_up, now):
            yield Finding(
                "untrusted",
                f"every trusted node is away or flagged as faulty ({some(self._trusted)}): the "
                "estimate keeps the zero that was learned from them, and its std grows",
                "Bring one back, or name another in `trusted`.",
                self._trusted,
            )

    def _mismatch(self, now: float) -> Iterator[Finding]:
        symptom, status = self._centre.mismatch, self._status
        symptom.forget(now, max(_MISMATCH_SECONDS, status.stale_after))
        if symptom.cases and not status.block:
            for peer in self._centre.peers.of(State.LIVE):  # it has been set right since
                symptom.clear(peer.name)
        early = self._centre.early.lasting(now, status.stale_after)
        if names := sorted({*symptom.cases, *early}, key=natural_order):
            settings = "sends thresholds, and takes no blocks"
            if status.block:
                settings = f"takes blocks of {status.block} readings, {status.period:g} s apart"
            text = f"other slot settings at {some(names)}: this centre {settings}"
            cure = "Give nodes and centre the same `slot.block` and `slot.period`."
            yield Finding("mismatch", text, cure, names)

    def _silent(self, now: float) -> Iterator[Finding]:
        table, centre = self._status.nodes, self._centre
        silent, wait = table.states == NodeState.SILENT, _PATIENCE_SECONDS
        if table.answer_rates.any() and not self._answering().any():
            # With blocks, a node has been waited for by the time that it counts as silent.
            silent[:], wait = True, 0 if self._status.block else _BRIEF_SECONDS
        elif not self._status.block:
            silent &= table.answer_rates < 0.5
        explained = {*self._with_members(centre.late.cases), *centre.mismatch.cases}
        explained.update(centre.early.cases)
        ids = (table.ids[index] for index in silent.nonzero()[0].tolist())
        names = [name for name in ids if name not in explained]
        if self._lasts("silent", bool(names) and not self._status.warming_up, now, wait):
            yield Finding(
                "silent",
                f"no bits from {some(names)} under {self._prefix}",
                f"Check their power and their own logs. They need {_SAME_NETWORK}.",
                names,
            )

    def _empty(self, now: float) -> Iterator[Finding]:
        heard = self._status.nodes.ids or self._centre.mismatch.cases
        if self._lasts("no-nodes", not heard, now):
            waited = now - self._since["no-nodes"]
            cure = f"Start one. It needs {_SAME_NETWORK}."
            if block := self._status.block:
                cure += f" It joins with its first block, after {block * self._status.period:g} s."
            text = f"no node has joined under {self._prefix} in {waited:.0f} s"
            yield Finding("no-nodes", text, cure)

    def _measure_load(self, now: float) -> None:
        status = self._status
        load = _Load(now, self.worked, time.thread_time(), status.slots, status.shed_slots)
        before = self._load = self._load or load
        if now - before.seconds < _LOAD_SECONDS:
            return
        seconds, worked, processor, slots, shed = (a - b for a, b in zip(load, before, strict=True))
        self._load, self._overload = load, None
        busy = min(max(worked, processor) / seconds, 1)
        behind = slots * status.period < 0.8 * seconds
        if shed or (status.period and busy > (0.5 if behind and not status.block else 0.95)):
            cure = "Use a longer `slot.period`, or fewer nodes"
            if not status.block:
                cure += ", or put them behind gateways"
            if status.estimator == "cqp":
                cure += ". If it runs PIQP, `solver: exact` or `estimator: track` is far quicker"
            self._overload = Finding(
                "overloaded",
                f"the centre is overloaded: it is busy {busy:.0%} of the time, "
                f"and closes {slots / seconds:,.1f} of {1 / status.period:,.6g} slots a second",
                f"{cure}.",
            )

    def _answering(self) -> Mask:
        """Flagged nodes too, whose state does not show it."""
        present = self._status.nodes.states != NodeState.OFFLINE
        answering: Mask = present & (self._centre.roster.unanswered < PATIENCE)
        return answering

    def _with_members(self, names: Collection[str]) -> list[str]:
        """These peers, and the members of those that are gateways."""
        gateways = filter(None, map(self._centre.peers.gateways.get, names))
        return [*names, *(member for gateway in gateways for member in gateway.ids)]

    def _lasts(self, kind: str, holds: bool, now: float, wait: float = _PATIENCE_SECONDS) -> bool:
        """Whether a condition has held for `wait` seconds without a break."""
        if not holds:
            self._since.pop(kind, None)
        return holds and now - self._since.setdefault(kind, now) >= wait
