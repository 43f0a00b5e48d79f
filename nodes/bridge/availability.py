"""The topics on which a sensor, or the gateway in front of it, says that it is online or offline.

A status topic speaks for every sensor below it. That is its scope:

    zigbee2mqtt/hall/availability    zigbee2mqtt/hall
    zigbee2mqtt/bridge/state         zigbee2mqtt
    tele/shed/LWT                    tele/shed
    loft/status                      loft, and so loft/sensor/temperature/state
"""

import json
import re

_LEAVES = ("availability", "LWT", "status")
_GATEWAY_LEAF = "bridge/state"
_STATUS = re.compile(f"(.+)/(?:{'|'.join([*_LEAVES, _GATEWAY_LEAF])})")
_KEYS = ("state", "status", "availability")  # under which JSON holds the word
_MAX_BYTES = 1024  # a longer message is no status


def scopes(topic: str) -> list[str]:
    """The scopes that cover a topic: the topic itself, and each of its parents."""
    levels = topic.split("/")
    return ["/".join(levels[:depth]) for depth in range(1, len(levels) + 1)]


def status_filters(topic_filter: str) -> list[str]:
    """Where the sensors that match this filter may give their status, beyond the filter itself."""
    above = [scope for scope in scopes(topic_filter) if scope and not scope.endswith("#")]
    if topic_filter.endswith("#"):
        above = above[:-1]  # the filter itself matches all that lies under the last of them
    leaves = [f"{scope}/{leaf}" for scope in above for leaf in _LEAVES]
    return leaves + [f"{scope}/{_GATEWAY_LEAF}" for scope in above if "+" not in scope]


def parse_status(topic: str, payload: bytes) -> tuple[str, bool] | None:
    """The scope and whether it is online; None for any other message."""
    if not (found := _STATUS.fullmatch(topic)) or len(payload) > _MAX_BYTES:
        return None
    try:
        said = json.loads(payload)
    except (ValueError, RecursionError):
        said = payload.decode(errors="replace")
    if isinstance(said, dict):
        said = next((said[key] for key in _KEYS if key in said), None)
    word = str(said).strip().lower()
    return (found[1], word == "online") if word in ("online", "offline") else None
