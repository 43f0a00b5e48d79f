"""Warns of sensors that would be mixed up: several behind one node, or in different units."""

import logging
from typing import Any

from nodes.bridge.fields import paths_matching
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_ID_KEYS = ("id", "ID", "Id", "sensor_id", "device_id", "device", "mac")
_MOST_TOPICS = 10_000  # whose last id is remembered
_REMINDER_SECONDS = 3600.0  # before a warning is given again


class Mixups:
    def __init__(self, field: str, id_field: str | None) -> None:
        self._field = field
        self._id_field = id_field
        self._ids: dict[str, str] = {}
        self._unit: tuple[str, str] | None = None
        """The first `TempUnit`, and its topic."""
        self._warnings = Throttle(log, _REMINDER_SECONDS)

    def check_probes(self, topic: str, message: Any) -> None:
        """For any message: Tasmota renames a lone probe when a second one is added."""
        *parents, quantity = self._field.split(".")
        if "*" in self._field or not parents:
            return
        pattern = ".".join([*parents[:-1], "*", quantity])
        if (count := len(paths_matching(message, pattern))) > 1:
            advice = "%.200r carries %d probes: for a node each, give --field %r"
            self._warnings.warn("probes", advice, topic, count, pattern)

    def check_reading(self, topic: str, message: Any) -> None:
        """For a message that has given a reading."""
        if not isinstance(message, dict):
            return
        key = next((key for key in _ID_KEYS if type(message.get(key)) in (str, int)), None)
        if key and not self._id_field:
            self._check_id(topic, key, str(message[key])[:64])
        if "TempUnit" in message and "temp" in self._field.lower():
            self._check_unit(topic, str(message["TempUnit"])[:8])

    def _check_id(self, topic: str, key: str, name: str) -> None:
        if len(self._ids) >= _MOST_TOPICS:
            self._ids.clear()
        if (other := self._ids.setdefault(topic, name)) != name:
            advice = "%.200r carries several sensors (%r, %r): for a node each, give --id-field %s"
            self._warnings.warn("ids", advice, topic, other, name, key)

    def _check_unit(self, topic: str, unit: str) -> None:
        self._unit = self._unit or (unit, topic)
        if unit != self._unit[0]:
            advice = "TempUnit is %r on %.200r, but %r on %.200r: give all devices one SetOption8"
            self._warnings.warn("unit", advice, *self._unit, unit, topic)
