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

from broker.connection import Change, Connection, Message, Session
from broker.payloads import OFFLINE, ONLINE
from broker.settings import Address, MqttSettings
from broker.topics import Topics
from fusion.core.blocks.centre import BlockCentre
from fusion.core.messages import threshold_messages
from fusion.core.rules import Rules
from fusion.core.wire import Wire
from fusion.estimators.protocol import Calibrating, Estimator
from fusion.service.assembly import assemble, follow_wall_clock
from fusion.service.catch_up import CatchUp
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
_FINISH_SECONDS = 5.0  # for the slots that wait when the centre stops; systemd and Docker allow 10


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
        self._catch_up: CatchUp | None = None
        self._session: Session | None = None
        if isinstance(centre, BlockCentre):
            self._catch_up = CatchUp(centre, lambda: self._send_claim(qos=1))
            centre.on_late = lambda placed: self._outputs.keep_late(placed, centre)
            if site.mqtt.qos != 0:
                kept = site.topics.block("+"), site.topics.claim
                self._session = Session(site.topics.prefix, kept)
        self._taking_blocks = False  # they may come only once the session has been entered
        self._running = False  # connected, and sure to be the only centre
        self._refresh_at = self._save_at = -math.inf

    def run(self, stop: threading.Event) -> None:
        site, topics, outputs = self._site, self._site.topics, self._outputs
        subscriptions = [*self._wire.subscriptions, *self._own_topics]
        if self._session:
            subscriptions.remove(topics.block("+"))
        with contextlib.ExitStack() as resources:
            resources.enter_context(serve(site.http, routes(self.status, outputs.metrics)))
            log.info("serving http://%s/", site.http)
            if site.record:
                outputs.record = resources.enter_context(contextlib.closing(Record(site.record)))
            if site.trace:
                outputs.trace = resources.enter_context(contextlib.closing(TraceFile(site.trace)))
            if self._state:
                self._state.load()
            if self._catch_up:
                self._catch_up.last_stored = outputs.last_stored()
            will = topics.status, OFFLINE
            self._connection = Connection(site.mqtt, subscriptions, will, self._session)
            outputs.connection = resources.enter_context(self._connection)
            try:
                while not stop.is_set():
                    self._turn()
                self._finish()
                self._save()
            except RivalError:
                self._claim.leading = False
                raise
            finally:
                if self._claim.leading:
                    self._connection.publish(topics.status, OFFLINE, retain=True)

    def _turn(self) -> None:
        centre = self._centre
        due = min(centre.due if self._may_close else math.inf, self._refresh_at)
        events = self._connection.poll(due - time.monotonic())
        now = self.status.turned_at = time.monotonic()
        self._take(events, now)
        if self.status.connected and self._claim.take_lead(now):
            self._begin()
        if self._catch_up and self._running:
            self._catch_up.tend(now)
        if now >= centre.due and self._may_close:
            self._close(now)
            now = time.monotonic()
        if now >= self._refresh_at:
            self._refresh_status(now)
        if now >= self._save_at and not centre.is_open:
            self._save_and_reschedule()
        if self._running:
            self._open(time.monotonic())
        self._diagnosis.worked += time.monotonic() - self.status.turned_at

    @property
    def _may_close(self) -> bool:
        """An open slot must be closed even without a broker. Blocks may yet come for theirs."""
        if isinstance(self._centre, BlockCentre):
            return self._running and self._taking_blocks and not self._centre.queued
        return self._running or self._centre.is_open

    def _take(self, events: list[Message | Change], now: float) -> None:
        for event in events:
            if isinstance(event, Change):
                self._on_change(event, now)
            elif event.topic in self._own_topics:
                self._on_own_topic(event, now)
            else:
                self._wire.receive(*event, now)

    def _finish(self) -> None:
        """The broker will not send again the blocks that have come, so their slots end now."""
        centre, now = self._centre, time.monotonic()
        if not (isinstance(centre, BlockCentre) and self._claim.leading):
            return
        self._take(self._connection.stop_acknowledging(), now)
        started = now
        while closed := centre.finish(now, lambda: time.monotonic() > now + _FINISH_SECONDS):
            self._outputs.send(*closed, now, time.monotonic() - started, centre.present_from)
            started = time.monotonic()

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
            self._outputs.send(*closed, now, ended - started, self._centre.present_from)

    def _open(self, now: float) -> None:
        centre = self._centre
        if isinstance(centre, BlockCentre):  # it sends nothing down
            follow_wall_clock(centre)
        elif not centre.is_open and now >= centre.due and (opened := centre.open(now)):
            self._connection.publish_all(threshold_messages(self._site.topics, opened))

    def _on_change(self, change: Change, now: float) -> None:
        if change in (Change.CONNECTED, Change.DISCONNECTED):
            self._running = self._taking_blocks = False
            self.status.connected = change is Change.CONNECTED
        if change is Change.CONNECTED:
            self._centre.peers.doubt_departures()
            self._claim.connected(now)
            self._send_claim()
        if self._catch_up and change is not Change.DISCONNECTED:
            self._taking_blocks = not self._session or change is not Change.CONNECTED
            if self._taking_blocks:
                self._catch_up.begin(now, queued=change is Change.SESSION_RESUMED)

    def _send_claim(self, qos: int = 0) -> None:
        self._connection.publish(self._site.topics.claim, self._claim.payload, qos=qos)

    def _on_own_topic(self, message: Message, now: float) -> None:
        topics, centre = self._site.topics, self._centre
        if message.topic == topics.claim:
            if self._catch_up and isinstance(centre, BlockCentre) and centre.queued:
                # Any other claim in the queue may be from a centre that has stopped since.
                if self._claim.leading and message.payload == self._claim.payload:
                    self._catch_up.end(now)
            elif not message.retained and self._claim.hear(message.payload, now):
                self._send_claim()
        elif message.payload == ONLINE:
            if message.retained and not self._claim.leading:
                self._claim.suspect_rival(now)
        elif self._running:  # the will of a rival, or of our own earlier connection
            self._connection.publish(topics.status, ONLINE, retain=True)

    def _begin(self) -> None:
        self._running = True
        self._connection.publish(self._site.topics.status, ONLINE, retain=True)
        if self._session:
            self._connection.enter_session()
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
