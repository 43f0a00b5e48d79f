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
from fusion.core.blocks.centre import BlockCentre
from fusion.core.messages import threshold_messages
from fusion.core.rules import Rules
from fusion.core.wire import Wire
from fusion.estimators.protocol import Calibrating, Estimator
from fusion.service.assembly import assemble, follow_wall_clock
from fusion.service.claim import Claim, RivalError
from fusion.service.diagnosis import Diagnosis
from fusion.service.fault_log import FaultLog
from fusion.service.findings import Finding, FindingLog
from fusion.service.monitor.routes import routes
from fusion.service.monitor.web import serve
from fusion.service.outputs import Outputs
from fusion.service.settings import ReferenceSettings
from fusion.service.status import Status
from fusion.service.storage.record import Record
from fusion.service.storage.state import StateFile
from fusion.service.storage.trace import TraceFile
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_REFRESH_SECONDS = 0.2  # how often the node table and the findings are brought up to date
_FEW_PEERS = 4  # thresholds for so few go out too quickly to hold an estimate up
_BUSY_SECONDS = 0.1  # of estimating slot by slot, before messages are read again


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
    trusted: tuple[str, ...] = ()
    estimator: str = ""
    unit: str | None = None
    """Both only for the page."""


class Service:
    def __init__(self, estimator: Estimator, rules: Rules, site: Site) -> None:
        self._site = site
        self._warnings = Throttle(log)
        centre, accuracy = assemble(estimator, rules, site.reference)
        self._centre = centre
        self._wire = Wire(centre, accuracy, site.topics, self._report_drop, site.reference.sensor)
        self.status = Status(
            network=site.network,
            estimator=site.estimator,
            unit=site.unit,
            period=rules.period,
            block=rules.block,
            delay=centre.delay,
            bits=centre.bits,
            blocks=centre.blocks,
            dropped=self._wire.dropped,
            accuracy=accuracy,
            nodes=centre.nodes(),
        )
        self._outputs = Outputs(self.status, site.topics)
        self.listeners = self._outputs.listeners
        """Called on the loop's thread with every estimate on `P/estimate`."""
        self._claim = Claim(site.network)
        self._faults = FaultLog()
        self._diagnosis = Diagnosis(centre, self.status, site.topics.prefix, site.trusted)
        self._findings = FindingLog()
        self._own_topics = (site.topics.status, site.topics.claim)
        self._state: StateFile | None = None
        if site.state and isinstance(estimator, Calibrating):
            self._state = StateFile(site.state, estimator)
        self._running = False  # connected, and sure to be the only centre
        self._refresh_at = self._save_at = -math.inf

    def run(self, stop: threading.Event) -> None:
        site, topics, outputs = self._site, self._site.topics, self._outputs
        subscriptions = [*self._wire.subscriptions, *self._own_topics]
        with contextlib.ExitStack() as resources:
            resources.enter_context(serve(site.http, routes(self.status, outputs.metrics)))
            log.info("serving http://%s/", site.http)
            if site.record:
                outputs.record = resources.enter_context(contextlib.closing(Record(site.record)))
            if site.trace:
                outputs.trace = resources.enter_context(contextlib.closing(TraceFile(site.trace)))
            if self._state:
                self._state.load()
            self._connection = Connection(site.mqtt, subscriptions, (topics.status, OFFLINE))
            outputs.connection = resources.enter_context(self._connection)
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
        centre = self._centre
        # An open slot must be closed even without a broker.
        due = min(centre.due if self._running or centre.is_open else math.inf, self._refresh_at)
        events = self._connection.poll(due - time.monotonic())
        now = self.status.turned_at = time.monotonic()
        for event in events:
            if isinstance(event, Change):
                self._on_change(event, now)
            elif event.topic in self._own_topics:
                self._on_own_topic(event, now)
            else:
                self._wire.receive(*event, now)
        if self.status.connected and self._claim.take_lead(now):
            self._begin()
        if self._claim.leading and now >= centre.due:
            self._close(now)
            now = time.monotonic()
        if now >= self._refresh_at:
            self._refresh_status(now)
        if now >= self._save_at and not centre.is_open:
            self._save_and_reschedule()
        if self._running:
            self._open(time.monotonic())
        self._diagnosis.worked += time.monotonic() - self.status.turned_at

    def _close(self, now: float) -> None:
        started = time.monotonic()
        closed = self._centre.close(now, lambda: time.monotonic() - started > _BUSY_SECONDS)
        self.status.shed_slots = self._centre.shed
        if not closed:
            return
        ended, peers = time.monotonic(), self._centre.peers
        try:
            # If the next slot is due already, the nodes can answer while this one is written out.
            few = len(peers.nodes) + len(peers.gateways) <= _FEW_PEERS
            if few and self._running and now < self._save_at:
                self._open(ended)
        finally:
            self._outputs.send(*closed, now, ended - started)

    def _open(self, now: float) -> None:
        centre = self._centre
        if isinstance(centre, BlockCentre):  # it sends nothing down
            follow_wall_clock(centre)
        elif not centre.is_open and now >= centre.due and (opened := centre.open(now)):
            self._connection.publish_all(threshold_messages(self._site.topics, opened))

    def _on_change(self, change: Change, now: float) -> None:
        self._running = False
        self.status.connected = change is Change.CONNECTED
        if self.status.connected:
            self._centre.peers.doubt_departures()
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

    def _refresh_status(self, now: float) -> None:
        started = time.thread_time()  # so that a stall of the machine does not count as work
        self.status.nodes, self.status.delay = self._centre.nodes(), self._centre.delay
        self._faults.update(self.status.nodes)
        self.status.flags = self._faults.flags
        self.status.findings = self._diagnose(now)
        self._refresh_at = now + _pause(_REFRESH_SECONDS, time.thread_time() - started)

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
        self._save_at = now + _pause(pause, time.monotonic() - now)

    def _save(self) -> None:
        if self._state and self._claim.leading:  # a second centre must leave the first's file alone
            with self._outputs.writing("state"):
                self._state.save()

    def _report_drop(self, kind: str, cause: str) -> None:
        self._warnings.warn(kind, "dropped a message on %s", cause)


def _pause(least: float, took: float) -> float:
    """The seconds before a task is repeated. A slow one gets at most 2% of the loop's time."""
    return max(least, 50 * took)
