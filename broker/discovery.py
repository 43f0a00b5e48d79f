"""The topics and the announcements of Home Assistant's MQTT discovery."""

import json
import re
import zlib
from dataclasses import dataclass

from broker.topics import Topics

ANNOUNCEMENTS = "homeassistant/#"
"""All that Home Assistant listens to for discovery."""
BIRTH = "homeassistant/status"
"""Home Assistant says `online` here when it has started."""
EXPIRY_SECONDS = 35
"""An entity that has had no value for this long shows as unavailable."""


@dataclass(frozen=True, slots=True)
class Discovery:
    """Pass `+` for an entity to get the filter that matches every entity."""

    topics: Topics

    @property
    def device(self) -> str:
        """Only these characters are allowed, so a checksum keeps similar prefixes apart."""
        prefix = self.topics.prefix
        return f"{re.sub('[^A-Za-z0-9]+', '_', prefix)[:64]}_{zlib.crc32(prefix.encode()):08x}"

    def config(self, entity: str) -> str:
        return f"homeassistant/sensor/{self.device}/{entity}/config"

    def state(self, entity: str) -> str:
        return f"{self.topics.prefix}/homeassistant/{entity}"

    def announcements(self, network: str, unit: str | None) -> list[tuple[str, bytes]]:
        measured = {"unit_of_measurement": unit} if unit else {}
        # Not for the uncertainty: Home Assistant would add 32 to it on the way to °F.
        kind = {"device_class": "temperature"} if unit in ("°C", "°F") else {}
        diagnostic = {"entity_category": "diagnostic"}
        precision = "suggested_display_precision"  # in decimals; a user can change it there
        entities = {
            "estimate": {"name": "Estimate", **measured, **kind, precision: 2},
            "uncertainty": {"name": "Uncertainty", **measured, **diagnostic, precision: 3},
            "faulty_nodes": {"name": "Faulty nodes", **diagnostic, precision: 0},
        }
        shared = {
            "device": {"identifiers": [self.device], "name": f"onebit {network}"},
            "availability_topic": self.topics.status,
            "expire_after": EXPIRY_SECONDS,
            "state_class": "measurement",
        }
        messages = []
        for entity, own in entities.items():
            names = {"unique_id": f"{self.device}_{entity}", "state_topic": self.state(entity)}
            messages.append((self.config(entity), json.dumps(own | names | shared).encode()))
        return messages
