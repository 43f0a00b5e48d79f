"""The topics of one network, and the rule for the ids that go into them."""

import re
from dataclasses import dataclass

MAX_ID_BYTES = 64  # an id goes into every topic, label and trace

# MQTT's wildcards and separator, and what brokers refuse: controls, surrogates, noncharacters.
_PLANE_ENDS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_PLANE_ENDS}]")


def check_id(name: str) -> str:
    """Give back a name that can fill one topic level, or raise ValueError with the reason."""
    if not name:
        raise ValueError("an id cannot be empty")
    if found := _FORBIDDEN.search(name):
        raise ValueError(f"{name[:MAX_ID_BYTES]!r} cannot hold the character {found[0]!r}")
    if len(name.encode()) > MAX_ID_BYTES:
        raise ValueError(f"{name[:20]!r}… is longer than {MAX_ID_BYTES} bytes")
    return name


def check_topic(topic: str) -> str:
    """Give back a topic of one or more levels without wildcards, or raise ValueError."""
    if found := _FORBIDDEN.search(topic.replace("/", "")):
        raise ValueError(f"a topic cannot hold the character {found[0]!r}")
    if not 0 < len(topic.encode()) <= 1024:
        raise ValueError("a topic has 1 to 1024 bytes")
    return topic


@dataclass(frozen=True, slots=True)
class Topics:
    """Pass `+` for an id to get the filter that matches every id."""

    prefix: str

    @property
    def estimate(self) -> str:
        return f"{self.prefix}/estimate"

    @property
    def estimates(self) -> str:
        return f"{self.prefix}/estimates"

    @property
    def references(self) -> str:
        return f"{self.prefix}/references"

    @property
    def reference(self) -> str:
        return f"{self.prefix}/reference"

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    @property
    def claim(self) -> str:
        return f"{self.prefix}/claim"

    def node_status(self, node: str) -> str:
        return f"{self.prefix}/node/{node}/status"

    def threshold(self, node: str) -> str:
        return f"{self.prefix}/node/{node}/threshold"

    def bit(self, node: str) -> str:
        return f"{self.prefix}/node/{node}/bit"

    def block(self, node: str) -> str:
        return f"{self.prefix}/node/{node}/block"

    def members(self, gateway: str) -> str:
        return f"{self.prefix}/gateway/{gateway}/members"

    def thresholds(self, gateway: str) -> str:
        return f"{self.prefix}/gateway/{gateway}/thresholds"

    def bits(self, gateway: str) -> str:
        return f"{self.prefix}/gateway/{gateway}/bits"

    @staticmethod
    def split(topic: str) -> tuple[str, str]:
        """The id and the last level of a node's or a gateway's topic."""
        _, name, leaf = topic.rsplit("/", 2)
        return name, leaf
