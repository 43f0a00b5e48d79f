"""Translates incoming MQTT messages into the centre's events. `messages` is the other direction.

Each kind of centre also hears the other kind's topics, to name a node with the wrong settings.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from broker import frames, payloads
from broker.arrays.masks import unpack_signs
from broker.blocks import MAX_BLOCK_BYTES, parse_block
from broker.rollcall import Outcome
from broker.topics import Topics, check_id
from fusion.core.accuracy import Accuracy
from fusion.core.blocks.centre import BlockCentre
from fusion.core.blocks.placing import BlockOutcome
from fusion.core.steered import SteeredCentre

KINDS = ("status", "members", "frame", "reference")
"""The kinds of message, other than a bit or a block, that are counted when they are dropped."""

_SHUT_OUT = "it is not in `nodes`, or `limits.nodes` is reached"
_TAKES_BLOCKS = "this network takes blocks; give the node the same `slot.block`, or unset it here"
_ADVICE = {
    BlockOutcome.OVERSIZED: "it has more readings than `slot.block`",
    BlockOutcome.UNKNOWN: _SHUT_OUT,
    BlockOutcome.EARLY: "it came before its time; does the node have the same `slot.period`?",
    BlockOutcome.LATE: "it came late, so only a trace has it; if that lasts, see `slot.deadline`",
}

OnDrop: TypeAlias = Callable[[str, str], None]
"""Takes the kind of a dropped message, and the cause."""
ReferenceSensor: TypeAlias = tuple[str, str | None]
"""The topic and JSON field of a foreign sensor that serves as the reference."""


class Wire:
    def __init__(
        self,
        centre: SteeredCentre | BlockCentre,
        accuracy: Accuracy,
        topics: Topics,
        on_drop: OnDrop = lambda kind, cause: None,
        sensor: ReferenceSensor | None = None,
    ) -> None:
        self.dropped = dict.fromkeys(KINDS, 0)
        self._centre, self._accuracy = centre, accuracy
        self._on_drop, self._sensor = on_drop, sensor
        self._reference_topics = [sensor[0] if sensor else topics.reference]
        if isinstance(centre, BlockCentre) and not sensor:
            self._reference_topics.append(topics.references)
        peers = (topics.node_status, topics.bit, topics.members, topics.bits, topics.block)
        self.subscriptions = [*(topic("+") for topic in peers), *self._reference_topics]

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take any message that matches `subscriptions`. A bad one is counted, never raised."""
        centre, is_reference = self._centre, topic in self._reference_topics
        name, leaf = ("", "reference") if is_reference else Topics.split(topic)
        try:
            if is_reference:
                if not retained:
                    self._reference(topic, payload, now)
            elif isinstance(centre, SteeredCentre):
                _steered_message(centre, name, leaf, payload, retained, now)
            else:
                outcome = _block_message(centre, name, leaf, payload, retained, now)
                if outcome in _ADVICE:
                    self._drop(topic, outcome, _ADVICE[outcome])
        except ValueError as error:
            self._drop(topic, "frame" if leaf == "bits" else leaf, str(error))

    def _reference(self, topic: str, payload: bytes, now: float) -> None:
        centre = self._centre
        present = centre.slot_at(now)
        first: float | None
        if self._sensor:
            first, values = None, [payloads.parse_measurement(payload, self._sensor[1])]
        elif isinstance(centre, BlockCentre) and topic == self._reference_topics[-1]:
            time, values = payloads.parse_references(payload)
            first = centre.slot_of(time)
        else:
            first, value = payloads.parse_reference(payload)
            values = [value]
        if first is None:
            first = present
        if centre.rules.block and abs(first - present) > self._accuracy.reach:
            raise ValueError("it is for slots far from the present; do the clocks agree?")
        self._accuracy.add_references(round(first), values)

    def _drop(self, topic: str, kind: str, cause: str) -> None:
        if kind in self.dropped:
            self.dropped[kind] += 1
        self._on_drop(kind, f"{topic[:200]!r}: {cause[:200]}")


def _steered_message(
    centre: SteeredCentre, name: str, leaf: str, payload: bytes, retained: bool, now: float
) -> None:
    try:
        if leaf == "bit" and retained:
            centre.bits[Outcome.RETAINED] += 1
        elif leaf == "bit":
            centre.take_bit(name, *payloads.parse_bit(payload), now)
        elif leaf == "bits":
            _frame(centre, name, payload, retained, now)
        elif leaf == "status":
            _status(centre, name, payload, retained)
        elif leaf == "members":
            _members(centre, name, payload)
        else:
            centre.blocks[BlockOutcome.UNEXPECTED] += 1
            centre.mismatch.note(check_id(name), now)
            raise ValueError("this centre sends thresholds; give it the node's `slot.block`")
    except ValueError:
        if leaf in ("bit", "bits"):
            centre.bits[Outcome.MALFORMED] += 1
        raise


def _frame(centre: SteeredCentre, name: str, payload: bytes, retained: bool, now: float) -> None:
    frame = frames.parse_bits(payload)
    signs = unpack_signs(frame.body, frame.members)
    if retained:
        centre.bits[Outcome.RETAINED] += int(np.count_nonzero(signs))
    else:
        centre.take_bits(name, frame.slot, frame.digest, signs, now)


def _status(centre: SteeredCentre, name: str, payload: bytes, retained: bool) -> None:
    if payloads.parse_status(payload):
        if not centre.peers.join_node(check_id(name)):
            raise ValueError(_SHUT_OUT)
    # After a reconnect, a retained will may be older than the node's return.
    elif (node := centre.peers.nodes.get(name)) and not (retained and node.answered_slot >= 0):
        centre.leave(node)
    if not payload:
        centre.peers.retire(name)


def _members(centre: SteeredCentre, name: str, payload: bytes) -> None:
    ids = frames.parse_members(payload)
    if not ids:
        if gateway := centre.peers.gateways.get(name):
            centre.leave(gateway)
    elif not centre.peers.join_gateway(check_id(name), ids, frames.digest(payload)):
        raise ValueError("`limits.nodes` or `limits.gateway_nodes` is reached")


def _block_message(
    centre: BlockCentre, name: str, leaf: str, payload: bytes, retained: bool, now: float
) -> BlockOutcome | None:
    """Gives what became of it, if it is a block that could be read."""
    if leaf == "block" and retained:
        centre.blocks[BlockOutcome.RETAINED] += 1
    elif leaf == "block":
        return _block(centre, name, payload, now)
    elif leaf in ("bit", "bits"):
        centre.bits[Outcome.UNASKED] += 1
        centre.mismatch.note(check_id(name), now)
        raise ValueError(_TAKES_BLOCKS)
    elif leaf == "status" and not payload:
        centre.peers.retire(name)
    elif payload.strip() not in (b"", payloads.OFFLINE):
        centre.mismatch.note(check_id(name), now)
        raise ValueError(f"it waits for thresholds, but {_TAKES_BLOCKS}")
    return None


def _block(centre: BlockCentre, name: str, payload: bytes, now: float) -> BlockOutcome:
    try:
        block = parse_block(payload)
        if name not in centre.peers.nodes:
            check_id(name)
    except ValueError:
        too_long = len(payload) > MAX_BLOCK_BYTES
        centre.blocks[BlockOutcome.OVERSIZED if too_long else BlockOutcome.MALFORMED] += 1
        raise
    return centre.take_block(name, block, now)
