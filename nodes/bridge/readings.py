"""The latest reading of each sensor that publishes its own, as zigbee2mqtt, Tasmota and ESPHome do.

This touches no socket and no clock.
"""

import logging
import math
import re
from dataclasses import dataclass

from broker.topics import check_id, check_topic
from nodes.bridge import messages
from nodes.bridge.availability import parse_status, scopes, status_filters
from nodes.bridge.mixups import Mixups
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

MAX_NODES = 10_000  # as many as a centre takes by default
_MOST_GATEWAYS = 8  # remembered for a sensor that several of them hear
_SWEEP_SECONDS = 1.0  # between searches for expired ids, while there is no room
_WILDCARDS = {"+": "([^/]*)", "#": "(.*)"}
_NO_READINGS = {"availability", "get", "set"}  # levels under a zigbee2mqtt device


def check_filter(text: str) -> str:
    """Give back an MQTT topic filter, or raise ValueError."""
    levels = text.split("/")
    if "#" in levels[:-1] or any(re.search(".[+#]|[+#].", level) for level in levels):
        raise ValueError("a wildcard fills a whole level, and # comes last, as in tele/+/SENSOR")
    check_topic(re.sub("[+#]", "x", text))
    return text


@dataclass(slots=True)
class _Reading:
    value: float
    time: float
    """When it was measured; -inf once its sensor has failed or gone offline."""
    topics: list[str]
    """The topics on which the sensor has been heard, the latest last."""
    withheld: bool = False
    """It came while its sensor was offline, so it may be a replay. It counts once it is online."""


class LatestReadings:
    def __init__(
        self, topic_filter: str, field: str | None, hold: float, id_field: str | None = None
    ) -> None:
        self.filter = topic_filter
        self.filters = [topic_filter, *status_filters(topic_filter)]
        """The sensors' topics and their status topics, to subscribe to."""
        self.passed_over = ""
        """The last message that was no reading, and why."""
        levels = (_WILDCARDS.get(level) or re.escape(level) for level in topic_filter.split("/"))
        self._pattern = re.compile("/".join(levels))
        self._field = field
        self._id_field = id_field
        self._hold = hold
        self._latest: dict[str, _Reading] = {}
        self._offline: dict[str, float] = {}
        """The scopes that have said `offline`, and when."""
        self._forgotten: list[str] = []
        self._swept_at = -math.inf
        self._mixups = Mixups(field or "", id_field)
        self._warnings = Throttle(log)

    def current(self, now: float) -> dict[str, float]:
        """The readings that are no older than the hold, by their sensors' ids."""
        oldest = now - self._hold
        return {
            name: last.value
            for name, last in self._latest.items()
            if last.time >= oldest and not last.withheld
        }

    def pop_forgotten(self) -> list[str]:
        """The expired ids that have made room for others since the last call."""
        forgotten, self._forgotten = self._forgotten, []
        return forgotten

    def take(
        self, topic: str, payload: bytes, now: float, unix_time: float, *, retained: bool = False
    ) -> None:
        """Take any message. A retained one is never a reading, since its age is unknown."""
        if not retained and (levels := self._sensor_levels(topic)):
            try:
                self._take_message(topic, levels, payload, now, unix_time)
            except ValueError as error:  # most homes also have lamps and switches
                self._pass_over(topic, error)
        if status := parse_status(topic, payload):
            self._take_status(*status, now)

    def _sensor_levels(self, topic: str) -> list[str]:
        """What the filter's wildcards match; nothing for a topic that is no sensor's."""
        if not (found := self._pattern.fullmatch(topic)):
            return []
        levels = "/".join(found.groups() or [topic]).split("/")
        if (levels[0] == "bridge" and levels[1:]) or _NO_READINGS.intersection(levels[1:]):
            return []
        return levels

    def _take_message(
        self, topic: str, levels: list[str], payload: bytes, now: float, unix_time: float
    ) -> None:
        message = messages.decode(payload, self._field)
        self._mixups.check_probes(topic, message)
        probes = messages.probes(message, self._field, self._id_field)
        self._mixups.check_reading(topic, message)
        seen = messages.last_seen(message)
        measured = None if seen is None else now - max(unix_time - seen, 0)
        if measured is not None and measured < now - self._hold:
            raise ValueError("its last_seen is older than the hold")
        for device, probe, value in probes:
            name = "-".join([*(levels if device is None else [device]), *probe])
            try:
                self._take_value(name, topic, value, measured, now)
            except ValueError as error:
                self._warnings.warn("name", "passed over the sensor on %.200r: %s", topic, error)

    def _take_value(
        self, name: str, topic: str, value: float, measured: float | None, now: float
    ) -> None:
        known = self._latest.get(name)
        if known and topic not in known.topics and not self._id_field:
            if known.time >= now - self._hold:
                raise ValueError(f"{known.topics[-1]!r} already has the id {name!r}")
            known.topics = []
        if math.isnan(value):
            self._pass_over(topic, "the sensor says that it has no value")
            if known:
                known.time = -math.inf
            return
        if not known:
            check_id(name)
            self._make_room(now)
        # A replay repeats the last value and its time. Anything newer shows that the sensor lives.
        for scope in self._offline.keys() & scopes(topic):
            is_newer = measured is not None and measured > self._offline[scope]
            if is_newer or (known and known.value != value):
                self._take_status(scope, True, now)
        if withheld := self._is_offline(topic):
            self._pass_over(topic, "its availability, LWT or status topic says offline")
        others = [other for other in known.topics if other != topic] if known else []
        topics = [*others, topic][-_MOST_GATEWAYS:]
        withheld = withheld and all(map(self._is_offline, others))
        self._latest[name] = _Reading(
            value, now if measured is None else measured, topics, withheld
        )

    def _take_status(self, scope: str, online: bool, now: float) -> None:
        if online == (scope not in self._offline):
            return
        if online:
            del self._offline[scope]
        else:
            self._offline[scope] = now
            if len(self._offline) > MAX_NODES:
                del self._offline[next(iter(self._offline))]
        for last in self._latest.values():
            if any(f"{topic}/".startswith(f"{scope}/") for topic in last.topics):
                if not all(map(self._is_offline, last.topics)):
                    last.withheld = False
                elif not online:
                    last.time = -math.inf

    def _is_offline(self, topic: str) -> bool:
        return any(scope in self._offline for scope in scopes(topic))

    def _make_room(self, now: float) -> None:
        if len(self._latest) >= MAX_NODES and now - self._swept_at >= _SWEEP_SECONDS:
            self._swept_at, oldest = now, now - self._hold
            for name in [name for name, last in self._latest.items() if last.time < oldest]:
                del self._latest[name]
                self._forgotten.append(name)
        if len(self._latest) >= MAX_NODES:
            raise ValueError(f"a bridge is limited to {MAX_NODES} nodes")

    def _pass_over(self, topic: str, reason: object) -> None:
        self.passed_over = f"{topic[:200]!r}: {reason}"
        log.debug("passed over %s", self.passed_over)
