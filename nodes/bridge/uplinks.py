"""Finds the block in a LoRaWAN server's uplink message. This touches no socket and no clock."""

import base64
import contextlib
import json
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from broker.blocks import Block, parse_block
from broker.payloads import MAX_JSON_BYTES
from broker.topics import check_id
from nodes.bridge.fields import value_at


class Server(NamedTuple):
    """Where a server publishes its uplinks, and the dotted paths to their fields."""

    topic: str
    device: str
    payload: str
    times: Sequence[str]
    """Of reception, the best first. Any may be missing."""


SERVERS = {
    "ttn": Server(
        "v3/+/devices/+/up",
        "end_device_ids.device_id",
        "uplink_message.frm_payload",
        ("uplink_message.received_at", "received_at"),
    ),
    "chirpstack": Server(
        "application/+/device/+/event/up",
        "deviceInfo.devEui",  # deviceName is free text, and need not be unique
        "data",
        ("rxInfo.0.nsTime", "time"),  # `time` may come from a gateway whose clock is wrong
    ),
}


class Uplink(NamedTuple):
    node: str
    block: Block
    received: float | None
    """Unix time."""


class NoBlockError(ValueError):
    def __init__(self, kind: str, detail: object) -> None:
        super().__init__(str(detail))
        self.kind = kind
        """One of a few phrases that follow "uplinks", for counting."""


def parse_uplink(server: Server, message: bytes) -> Uplink:
    try:
        if len(message) > MAX_JSON_BYTES:
            raise ValueError
        event = json.loads(message)
    except (ValueError, RecursionError):
        raise NoBlockError(
            "that are not JSON", "set the server's MQTT integration to JSON"
        ) from None
    try:
        node = check_id(_text(event, server.device))
    except ValueError as error:
        raise NoBlockError("without a device id", f"{server.device}: {error}") from None
    if not (payload := _text(event, server.payload)):
        raise NoBlockError("without a payload", "it may hold only MAC commands")
    try:
        block = parse_block(base64.b64decode(payload, validate=True))
    except ValueError as error:
        raise NoBlockError("with another payload", error) from None
    return Uplink(node, block, _time(event, server.times))


def _text(event: object, path: str) -> str:
    """Both servers may leave out a field that is empty."""
    try:
        value = value_at(event, path.split("."))
    except LookupError:
        return ""
    return value if isinstance(value, str) else ""


def _time(event: object, paths: Sequence[str]) -> float | None:
    for path in paths:
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(_text(event, path))
            if moment.tzinfo and moment.timestamp() > 0:  # Go writes an unset time as the year 1
                return moment.timestamp()
    return None
