"""The centre's loop: one thread that carries messages and the time to the core and back.

Any unexpected exception ends the loop and so the process.
"""

import contextlib
import logging
import math
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from broker.connection import Change, Connection, Message
from broker.payloads import OFFLINE, ONLINE
from broker.settings import Address, MqttSettings
from broker.topics import Topics
from fusion.core.rules import Rules
from fusion.estimators.protocol import Calibrating, Estimator
from fusion.service.claim import Claim, RivalError
from fusion.service.diagnosis import Diagnosis
from fusion.service.findings import Finding, FindingLog
from fusion.service.monitor.routes import routes
from fusion.service.monitor.web import serve
from fusion.service.outlet import Outlet
from fusion.service.settings import ReferenceSettings
from fusion.service.status import Status
from fusion.service.storage.record import Record
from fusion.service.storage.state import StateFile
from fusion.service.storage.trace import TraceFile
from fusion.service.watch import Watch
from fusion.service.ways import Blocks, Steered
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_CHORES_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class Site:
    """Where a centre meets the world."""

    network: str
    topics: Topics
    mqtt: MqttSettings
    http: Address
    reference: ReferenceSettings
    record: Path | None = None
    trace: Path | None = None
    state: Path | None = None
    estimator: str = ""
    unit: str | None = None
    """Both only for the page."""


class Service:
    def __init__(self, estimator: Estimator, rules: Rules, site: Site) -> None:
        self._site = site
        self._warnings = Throttle(log)
        self._way: Steered | Blocks = (Blocks if rules.block else Steered)(
            estimator, rules, site.topics, site.reference, self._report_drop
        )
        way = self._way
        self.status = Status(
            network=site.network,
            estimator=site.estimator,
            unit=site.unit,
            period=rules.period,
            block=rules.block,
            delay=way.delay,
            bits=way.centre.bits,
            blocks=way.wire.blocks,
            dropped=way.wire.dropped,
            accuracy=way.accuracy,
            nodes=way.centre.nodes(),
        )
        self._outlet = Outlet(self.status)
        self.listeners = self._outlet.listeners
        """Called on the loop's thread with every estimate on `P/estimate`."""
        self._claim = Claim(site.network)
        self._watch = Watch()
        self._diagnosis = Diagnosis(way.centre, self.status, site.topics.prefix)
        self._findings = FindingLog()
        self._own_topics = (site.topics.status, site.topics.claim)
        self._state: StateFile | None = None
        if site.state and isinstance(estimator, Calibrating):
            self._state = StateFile(site.state, estimator)
        self._running = False  # connected, and sure to be the only centre
        self._chores_at = self._save_at = -math.inf

    def run(self, stop: threading.Event) -> None:
        site, topics, outlet = self._site, self._site.topics, self._outlet
        subscriptions = [*self._way.wire.subscriptions, *self._own_topics]
        with contextlib.ExitStack() as resources:
            resources.enter_context(serve(site.http, routes(self.status, outlet.metrics)))
            log.info("serving http://%s/", site.http)
            if site.record:
                outlet.record = resources.enter_context(contextlib.closing(Record(site.record)))
            if site.trace:
                outlet.trace = resources.enter_context(contextlib.closing(TraceFile(site.trace)))
            if self._state:
                self._state.load()
            self._connection = Connection(site.mqtt, subscriptions, (topics.status, OFFLINE))
            outlet.connection = resources.enter_context(self._connection)
            try:
                while not stop.is_set():
                    self._turn()
                self._save()
            except RivalError:
                self._claim.leading = False
                raise
            finally:
                if self._claim.leading:
                    self._connection.publish(topics.status, OFFLINE, retain=True)

    def _turn(self) -> None:
        way = self._way
        due = min(way.centre.due if self._running or way.busy else math.inf, self._chores_at)
        events = self._connection.poll(due - time.monotonic())
        now = self.status.turned_at = time.monotonic()
        for event in events:
            if isinstance(event, Change):
                self._on_change(event, now)
            elif event.topic in self._own_topics:
                self._on_own_topic(event, now)
            else:
                way.wire.receive(*event, now)
        if self.status.connected and self._claim.take_lead(now):
            self._begin()
        if self._claim.leading:
            way.close(now, self._outlet)
            now = time.monotonic()
        if now >= self._chores_at:
            self._do_chores(now)
        if now >= self._save_at and not way.busy:
            self._save_and_reschedule()
        if self._running:
            way.open(time.monotonic(), self._outlet)
        self._diagnosis.worked += time.monotonic() - self.status.turned_at

    def _on_change(self, change: Change, now: float) -> None:
        self._running = False
        self.status.connected = change is Change.CONNECTED
        if self.status.connected:
            self._way.centre.peers.doubt_departures()
            self._claim.connected(now)
            self._connection.publish(self._site.topics.claim, self._claim.payload)

    def _on_own_topic(self, message: Message, now: float) -> None:
        topics = self._site.topics
        if message.topic == topics.claim:
            if not message.retained and self._claim.hear(message.payload, now):
                self._connection.publish(topics.claim, self._claim.payload)
        elif message.payload == ONLINE:
            if message.retained and not self._claim.leading:
                self._claim.suspect_rival(now)
        elif self._running:  # the will of a rival, or of our own earlier connection
            self._connection.publish(topics.status, ONLINE, retain=True)

    def _begin(self) -> None:
        self._running = True
        self._connection.publish(self._site.topics.status, ONLINE, retain=True)
        log.info("running the network %r under %s", self._site.network, self._site.topics.prefix)
        if (status := self.status).block:
            text = "taking blocks of %d readings, %g s apart; a slot's estimate may take %.3g s"
            log.info(text, status.block, status.period, status.delay)

    def _do_chores(self, now: float) -> None:
        self.status.nodes, self.status.delay = self._way.centre.nodes(), self._way.delay
        self._watch.look(self.status.nodes)
        self.status.flags = self._watch.flags
        self.status.findings = self._diagnose(now)
        self._chores_at = _next_turn(now, _CHORES_SECONDS)

    def _diagnose(self, now: float) -> list[Finding]:
        if self._running:
            findings = self._diagnosis.look(now)
            self._findings.tell(findings, now)
            return findings
        self._diagnosis.pause()
        trouble = self._connection.trouble  # the connection logs it itself
        return [Finding("broker", trouble, "")] if trouble else []

    def _save_and_reschedule(self) -> None:
        now = time.monotonic()
        self._save()
        # Often while there is much to learn, then rarely enough to spare an SD card.
        pause = min(max((now - self.status.started_at) / 4, 1), 60)
        self._save_at = _next_turn(now, pause)

    def _save(self) -> None:
        if self._state and self._claim.leading:  # a second centre must leave the first's file alone
            with self._outlet.writing("state"):
                self._state.save()

    def _report_drop(self, kind: str, cause: str) -> None:
        self._warnings.warn(kind, "dropped a message on %s", cause)


def _next_turn(started: float, pause: float) -> float:
    """When to repeat a task that has just ended. A slow one gets at most 2% of the loop's time."""
    return started + max(pause, 50 * (time.monotonic() - started))
