"""The messages that a centre sends, each as a topic and a payload."""

import json
import math
from typing import Any

import numpy as np

from broker import frames, payloads
from broker.topics import Topics
from fusion.core.bits import Bits
from fusion.core.steered import Opened
from fusion.estimators.protocol import Estimates
from fusion.maths.arrays import Floats


def threshold_messages(topics: Topics, opened: Opened) -> list[tuple[str, bytes]]:
    slot, messages = opened.slot, []
    for gateway in opened.gateways:
        body = opened.thresholds[gateway.indices].astype("<f8", copy=False).tobytes()
        frame = frames.Frame(slot, gateway.asked_digest, len(gateway.indices), body)
        messages.append((topics.thresholds(gateway.name), frames.format_thresholds(frame)))
    if opened.nodes:
        values = opened.thresholds[[node.index for node in opened.nodes]].tolist()
        messages += [
            (topics.threshold(node.name), payloads.format_value(slot, value))
            for node, value in zip(opened.nodes, values, strict=True)
        ]
    return messages


def estimate_messages(
    topics: Topics, bits: Bits, found: Estimates, newest: int
) -> list[tuple[str, bytes]]:
    """The estimate in the row `newest`. Where the nodes send blocks, the whole batch goes first."""
    assert bits.time is not None
    estimate = found.row(newest)
    fields: dict[str, Any] = {
        "slot": bits.first + newest,
        "time": bits.time + bits.period * newest,
        "value": estimate.value,
        "nodes": estimate.nodes,
        "saturated": estimate.saturated,
        "settled": estimate.settled,
    }
    if estimate.cause:
        fields["cause"] = estimate.cause
    if estimate.std is not None:
        fields["std"] = estimate.std
    message = topics.estimate, json.dumps(fields).encode()
    return [message] if bits.blocks is None else [(topics.estimates, _batch(bits, found)), message]


def _batch(bits: Bits, found: Estimates) -> bytes:
    settled = found.settled
    fields: dict[str, Any] = {
        "format": payloads.BATCH_FORMAT,
        "slot": bits.first,
        "time": bits.time,
        "period": bits.period,
        "values": _with_nulls(found.values),
        "nodes": found.nodes.tolist(),
        "saturated": found.saturated.tolist(),
        "settled": settled.tolist(),
    }
    if not settled.all():
        fields["causes"] = [cause or None for cause in found.causes.tolist()]
    if not np.isnan(found.stds).all():
        fields["stds"] = _with_nulls(found.stds)
    return json.dumps(fields, separators=(",", ":")).encode()


def _with_nulls(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
