"""The latest reading of each sensor that publishes its own, as zigbee2mqtt, Tasmota and ESPHome do.

This touches no socket and no clock.
"""

import logging
import re
from typing import NamedTuple

from broker.payloads import parse_measurement
from broker.topics import check_id, check_topic
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

MAX_NODES = 10_000  # as many as a centre takes by default
_WILDCARDS = {"+": "([^/]*)", "#": "(.*)"}
_NO_READINGS = {"availability", "get", "set"}  # levels under a zigbee2mqtt device


def check_filter(text: str) -> str:
    """Give back an MQTT topic filter, or raise ValueError."""
    levels = text.split("/")
    if "#" in levels[:-1] or any(re.search(".[+#]|[+#].", level) for level in levels):
        raise ValueError("a wildcard fills a whole level, and # comes last, as in tele/+/SENSOR")
    check_topic(re.sub("[+#]", "x", text))
    return text


class _Reading(NamedTuple):
    topic: str
    value: float
    time: float


class LatestReadings:
    def __init__(self, topic_filter: str, field: str | None, hold: float) -> None:
        self.filter = topic_filter
        self.passed_over = ""
        """The last message that was no reading, and why."""
        levels = (_WILDCARDS.get(level) or re.escape(level) for level in topic_filter.split("/"))
        self._pattern = re.compile("/".join(levels))
        self._field = field
        self._hold = hold
        self._latest: dict[str, _Reading] = {}
        self._warnings = Throttle(log)

    def current(self, now: float) -> dict[str, float]:
        """The readings that are no older than the hold, by their sensors' ids."""
        oldest = now - self._hold
        return {name: last.value for name, last in self._latest.items() if last.time >= oldest}

    def take(self, topic: str, payload: bytes, now: float) -> None:
        """Take any message. One that is no sensor's reading is passed over."""
        if not (found := self._pattern.fullmatch(topic)):
            return
        levels = "/".join(found.groups() or [topic]).split("/")
        if (levels[0] == "bridge" and levels[1:]) or _NO_READINGS.intersection(levels[1:]):
            return
        try:
            value = self._parse(payload)
        except ValueError as error:  # most homes also have lamps and switches
            self.passed_over = f"{topic[:200]!r}: {error}"
            log.debug("passed over %s", self.passed_over)
            return
        try:
            self._latest[self._name(levels, topic)] = _Reading(topic, value, now)
        except ValueError as error:
            self._warnings.warn("name", "passed over the sensor on %.200r: %s", topic, error)

    def _parse(self, payload: bytes) -> float:
        is_json = payload.lstrip().startswith((b"{", b"["))
        if is_json and not self._field:
            raise ValueError("it is JSON, so give --field")
        if self._field and not is_json:  # a bare number beside JSON is some other quantity
            raise ValueError("it is not JSON; for bare numbers, leave --field out")
        return parse_measurement(payload, self._field)

    def _name(self, levels: list[str], topic: str) -> str:
        name = check_id("-".join(levels))
        if (known := self._latest.get(name)) and known.topic != topic:
            raise ValueError(f"{known.topic!r} already has the id {name!r}")
        if not known and len(self._latest) >= MAX_NODES:
            raise ValueError(f"a bridge is limited to {MAX_NODES} nodes")
        return name
