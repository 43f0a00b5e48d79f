"""What the live page shows, as JSON."""

import json
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from fusion.core.estimation import recover_readings
from fusion.core.roster import NodeState, NodeTable
from fusion.estimators.settling import Cause
from fusion.maths.arrays import Floats, Indices, Mask
from fusion.service.fault_log import Flag
from fusion.service.findings import Finding
from fusion.service.monitor.nodes import count_states, most_notable
from fusion.service.status import MAX_SHOWN, Report, SlotSample, Status

_RATE_SECONDS = 5.0  # the rate of estimates is taken over at least this long
_NAMED = 5  # faulty nodes in the banner; more would not fit a phone
_SATURATED_SLOTS = 8  # among few nodes, the bits of a slot or two often agree by chance


def live_json(status: Status, search: str = "") -> bytes:
    # The loop goes on meanwhile, and all that is shown must speak of one slot.
    sample, table = status.sample, status.known_nodes
    newest = sample.bits.first + sample.row if sample else -1
    history = [each for each in status.history.copy() if each[1].slot <= newest]
    current = history[-1][1] if history and status.current else None
    cause = current and current.estimate.cause
    readings = _readings(sample, table) if sample and current else None
    score = status.accuracy.score() if current else None
    now = time.monotonic()
    findings = [] if status.hung else status.findings
    table, late = _mark_late(table, findings)
    document = {
        "network": status.network,
        "estimator": status.estimator,
        "unit": status.unit,
        "state": _state(status, current),
        "cause": Cause(cause).explanation if cause else None,
        "faulty": [table.ids[index] for index in _faulty(table)[:_NAMED].tolist()],
        "findings": [each._replace(nodes=each.nodes[:MAX_SHOWN])._asdict() for each in findings],
        "age": now - history[-1][0] if history else None,
        "rate": rate(status) if current else None,
        "block": status.block,
        "delay": status.delay,
        "bits": current and current.estimate.nodes,
        "nmse": score and _finite(score.nmse),
        "rmse": score and _finite(score.rmse),
        "points": [
            {
                # A batch comes all at once, so its points are spaced by their slots.
                "ago": (history[-1][1].slot - report.slot) * status.period
                if status.block
                else round(now - at, 4),
                "value": _finite(report.estimate.value),
                "std": _finite(report.estimate.std),
                "settled": report.estimate.settled,
                "reference": _finite(status.accuracy.reference_of(report.slot)),
            }
            for at, report in history
        ],
        "slot": _slot(sample, table) if current and sample else None,
        "counts": count_states(table),
        "late": int(late.sum()),
        "nodes": [
            _node(table, index, status.flags.get(table.ids[index]), bool(late[index]), readings)
            for index in most_notable(table, search)
        ],
    }
    return json.dumps(document, allow_nan=False).encode()


def _mark_late(table: NodeTable, findings: list[Finding]) -> tuple[NodeTable, Mask]:
    """A node that is often late shows as silent all along, and not only while it misses slots."""
    late = np.zeros(len(table.ids), np.bool_)
    if names := {name for each in findings if each.kind == "late" for name in each.nodes}:
        late[:] = list(map(names.__contains__, table.ids))
        late &= np.isin(table.states, (NodeState.LIVE, NodeState.SILENT))
    return replace(table, states=np.where(late, NodeState.SILENT, table.states)), late


def _state(status: Status, current: Report | None) -> str:
    if status.hung:
        return "hung"
    if not status.connected:
        return "no-broker"
    if not current:
        return "warming-up" if status.warming_up else "no-estimates"
    if not (status.nodes.states == NodeState.LIVE).any():
        return "no-nodes"
    if not current.estimate.settled:
        return "unsettled"
    latest = [report.estimate for _, report in status.history.copy()][-_SATURATED_SLOTS:]
    # One bit always agrees with itself.
    return "saturated" if all(each.saturated and each.nodes > 1 for each in latest) else "live"


def rate(status: Status) -> float | None:
    """Estimates a second."""
    published, now = list(status.published.copy()), time.monotonic()
    seconds = max(_RATE_SECONDS, 10 * status.delay if status.block else 0)
    recent = [each for each in published if now - each[0] <= seconds]
    if len(recent) < 2:
        recent = published[-2:]
    if len(recent) < 2:
        return None
    times, counts = zip(*recent, strict=True)
    # The wait for the next estimate counts once it is overdue, so a stall shows at once.
    span, steps = times[-1] - times[0], len(times) - 1
    return float(sum(counts[1:]) / max(span, now - times[0] - span / steps, 1e-9))


def _faulty(table: NodeTable) -> Indices:
    return np.flatnonzero(table.states == NodeState.FAULTY)


def _readings(sample: SlotSample, table: NodeTable) -> Floats | None:
    """Each node's recovered reading in that very slot, unless the roster has changed since."""
    if sample.bits.ids is not table.ids:
        return None
    readings: Floats = recover_readings(sample.bits, sample.found, table.calibration)[sample.row]
    return readings


def _slot(sample: SlotSample, table: NodeTable) -> dict[str, Any]:
    """The thresholds and bits of an even sample of the nodes, and of the first faulty ones."""
    found, bits, row = sample
    faulty = _faulty(table) if bits.ids is table.ids else np.empty(0, np.intp)
    some = np.arange(0, len(bits.ids), math.ceil(len(bits.ids) / MAX_SHOWN))
    some = np.union1d(some, faulty[:_NAMED])
    thresholds, signs = bits.thresholds[row, some], bits.signs[row, some]
    if bits.blocks is not None:  # only a bit brings its threshold
        thresholds = np.where(signs, thresholds, np.nan)
    return {
        "value": _finite(found.values[row]),
        "time": (bits.time or 0) + row * bits.period,
        "ids": [bits.ids[index] for index in some.tolist()],
        "thresholds": [_finite(threshold) for threshold in thresholds],
        "bits": [int(sign > 0) if sign else None for sign in signs],
        "faulty": np.isin(some, faulty).tolist(),
    }


def _node(
    table: NodeTable, index: int, flag: Flag | None, late: bool, readings: Floats | None
) -> dict[str, Any]:
    offset = None if table.offsets is None else _finite(table.offsets[index])
    unheard = offset == 0 and not table.answer_rates[index]
    reading = None if readings is None else _finite(readings[index])
    return {
        "id": table.ids[index],
        "state": NodeState(table.states[index]).name.lower(),
        "late": late,
        "fault": flag and flag._asdict(),
        "answers": _finite(table.answer_rates[index]),
        "offset": None if unheard or flag else offset,
        "reading": _finite(table.readings[index]) if reading is None else reading,
        "earlier": reading is None,
        "clock_error": None if table.clock_errors is None else _finite(table.clock_errors[index]),
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
