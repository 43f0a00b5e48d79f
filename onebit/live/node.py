"""`onebit.Node`: one real sensor, joined by the settings file or by a host and a port."""

import logging
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import SupportsFloat

from broker.connection import Connection
from broker.pace import LONGEST_WAIT
from broker.topics import check_id
from nodes.link import NodeLink
from nodes.outbox import Outbox
from nodes.sensors.sampler import Sampler
from nodes.sensors.sensor import Sensor, hardware_comparator, reading_comparator
from onebit.settings import Settings, load_settings
from onebit_base.errors import InputError, blaming

log = logging.getLogger(__name__)

_BLOCK_TIMEOUT = 1.0  # seconds for a read where no setting gives a pace; a DS18B20 takes 0.75
_SHORTEST_PERIOD = 2e-5  # below this, Python would do little but mark skips


class Node:
    """A sensor that answers the centre's thresholds or, with `slot.block`, sends blocks.

    Give `read`, which returns a raw reading, or `compare`, which takes a raw threshold and says
    whether the sensor is at or above it. The quantity is `raw * scale + offset`. A call that
    raises, returns None or NaN, or outlasts `timeout` seconds skips its slot and is logged.

    `config` is the settings file; `host`, `port` and `network` override it.
    """

    def __init__(
        self,
        id: str,
        read: Callable[[], SupportsFloat | None] | None = None,
        *,
        compare: Callable[[float], bool | int | None] | None = None,
        scale: float = 1.0,
        offset: float = 0.0,
        timeout: float | None = None,
        config: str | os.PathLike[str] | None = None,
        host: str | None = None,
        port: int | None = None,
        network: str | None = None,
    ) -> None:
        with blaming("id"):
            self.id = check_id(str(id))
        if not (scale and math.isfinite(scale) and math.isfinite(offset)):
            raise InputError("scale and offset must be finite, and scale cannot be 0")
        if callable(read) and compare is None:
            self._compare = reading_comparator(read, scale, offset)
        elif callable(compare) and read is None:
            self._compare = hardware_comparator(compare, scale, offset)
        else:
            raise InputError("give one function: `read` or `compare`")
        overrides: dict[str, object] = {"mqtt.host": host, "mqtt.port": port, "network": network}
        if host is not None or port is not None:
            overrides["mqtt.brokers"] = ()
        self._settings = load_settings(None if config is None else Path(config), overrides)
        self.timeout = _usual_timeout(self._settings) if timeout is None else timeout
        if not 0 < self.timeout <= 86_400:
            raise InputError("timeout: expected seconds above 0, up to a day")
        if self._settings.slot.block and not self._settings.slot.period >= _SHORTEST_PERIOD:
            raise InputError(
                f"slot.period: a node that sends blocks needs {_SHORTEST_PERIOD:g} s or more"
            )

    def run(self, stop: threading.Event | None = None) -> None:
        """Join, and run until `stop` is set or Ctrl-C. It waits for the broker, and rejoins."""
        settings, stop = self._settings, stop or threading.Event()
        if settings.nodes and self.id not in settings.nodes:
            log.warning("%r is not in `nodes`, so a centre with these settings ignores it", self.id)
        slot, topics = settings.slot, settings.topics
        if slot.block:
            log.info("sending blocks of %d as %r under %s", slot.block, self.id, topics.prefix)
            mqtt, timing = settings.mqtt, (slot.period, slot.block, self.timeout)
            with Connection(mqtt) as connection, Outbox(connection, mqtt.qos) as outbox:
                Sampler(outbox, topics.block(self.id), self._compare, *timing).run(stop)
        else:
            log.info("answering as %r under %s", self.id, topics.prefix)
            with NodeLink(settings.mqtt, topics, [self.id]) as link:
                link.period = slot.period
                Sensor(link, self._compare, self.timeout).run(stop)


def _usual_timeout(settings: Settings) -> float:
    slot = settings.slot
    if not slot.block:
        # Even a late bit is worth sending: from it the centre paces itself, or names the fault.
        return max(slot.deadline or slot.period, 2 * LONGEST_WAIT)
    period = slot.period if "period" in slot.model_fields_set else None
    return slot.deadline or period or _BLOCK_TIMEOUT
