"""Shows the estimate in Home Assistant.

Values go out at a steady rate and are never retained. So a recorder is spared, a Home Assistant
that has restarted has them again within one interval, and a value that stops coming expires there.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator

from broker.connection import Change, Connection, Message
from broker.discovery import BIRTH, Discovery
from broker.payloads import ONLINE
from fusion.estimators.protocol import Estimate
from fusion.service.service import Service
from fusion.service.status import Report, Status
from onebit.settings import Settings
from onebit_base.errors import OnebitError

log = logging.getLogger(__name__)

INTERVAL_SECONDS = 10.0  # between values; two may be lost before an entity expires


class Entities:
    """The values to show. The centre's loop calls `hear`, and any thread may call `values`."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._heard_at = -math.inf
        self._settled: tuple[float, Estimate] | None = None

    def hear(self, report: Report) -> None:
        self._heard_at = now = time.monotonic()
        if report.estimate.settled:
            self._settled = now, report.estimate

    def values(self, now: float) -> dict[str, str]:
        """The newest settled estimate stands in for unsettled ones for one interval at most."""
        heard_at, settled = self._heard_at, self._settled
        if now - heard_at > self._status.stale_after:
            return {}
        values = {"faulty_nodes": str(len(self._status.flags))}
        if settled and (settled[0] >= heard_at or now - settled[0] < INTERVAL_SECONDS):
            value, std = settled[1].value, settled[1].std
            values["estimate"] = f"{value:.7g}"
            if std and math.isfinite(std):
                # Digits far below the uncertainty would only fill the recorder.
                values["estimate"] = repr(round(float(value), 1 - math.floor(math.log10(std))))
                values["uncertainty"] = f"{std:.2g}"
        return values


@contextlib.contextmanager
def announcing(service: Service, settings: Settings) -> Iterator[None]:
    """On a thread and a connection of its own, since slots may be minutes apart."""
    entities, stop = Entities(service.status), threading.Event()
    service.listeners.append(entities.hear)

    def run() -> None:
        # The centre connects first, so that it gets the exact `mqtt.client_id` and logs any fault.
        while not service.status.connected:
            if stop.wait(0.1):
                return
        try:
            with Connection(settings.mqtt, [BIRTH]) as connection:
                _publish(connection, entities, settings, stop)
        except OnebitError as error:
            log.error("homeassistant: nothing is announced, since %s", error)

    thread = threading.Thread(target=run, name="homeassistant", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(5)


def _publish(
    connection: Connection, entities: Entities, settings: Settings, stop: threading.Event
) -> None:
    discovery, due = Discovery(settings.topics), -math.inf
    while not stop.is_set():
        events = connection.poll(0.2)
        if Change.CONNECTED in events or Message(BIRTH, ONLINE) in events:
            announcements = discovery.announcements(settings.network, settings.unit)
            connection.publish_all(announcements, retain=True)
        now = time.monotonic()
        if connection.connected and now >= due and (values := entities.values(now)):
            due = now + INTERVAL_SECONDS
            connection.publish_all((discovery.state(key), values[key].encode()) for key in values)
