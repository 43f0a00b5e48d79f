"""A replay as a CSV table, as JSON and as text."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fusion.estimators.protocol import Estimates
from fusion.maths.arrays import Floats
from nodes.recordings.recording import Recording
from nodes.recordings.tables.times import Clock
from onebit.offline.replay.run import Comparison
from onebit_base.wording import listing


def write_csv(played: Estimates, recording: Recording | None, path: Path) -> None:
    """Only numbers and times go in, so no name can become a spreadsheet's formula."""
    flagged = (fault.flagged for fault in (played.faults or {}).values())
    columns: dict[str, Iterable[str]] = {
        "time" if recording else "slot": _when(played, recording),
        "estimate": _cells(played.values),
        **({"reference": _cells(recording.reference)} if recording else {}),
        "std": _cells(played.stds),
        "nodes": map(str, played.nodes),
        "faulty": map(str, sum(flagged, np.zeros(len(played.nodes), int))),
        "settled": map(str, played.settled.astype(int)),
    }
    with path.open("w", encoding="ascii") as file:
        file.write(",".join(columns) + "\n")
        file.writelines(",".join(row) + "\n" for row in zip(*columns.values(), strict=True))


def _when(
    played: Estimates, recording: Recording | None, rows: list[int] | None = None
) -> list[str]:
    if recording:
        return stamps(recording, rows)
    return list(map(str, played.slots if rows is None else played.slots[rows]))


def stamps(recording: Recording, slots: list[int] | None = None) -> list[str]:
    """ISO 8601 where the file had dates, and seconds where it had numbers."""
    times = recording.times if slots is None else recording.times[slots]
    if recording.clock in (Clock.ELAPSED, Clock.UNIX):
        return [f"{time:.15g}" for time in times.tolist()]
    micro = np.round(times * 1e6).astype(np.int64)
    unit = "s" if not (micro % 10**6).any() else "ms" if recording.period >= 0.01 else "us"
    zone = "Z" if recording.clock is Clock.UTC else ""
    step = {"s": 10**6, "ms": 1000, "us": 1}[unit]
    moments = ((micro + step // 2) // step).astype(f"datetime64[{unit}]")
    return [text + zone for text in np.datetime_as_string(moments).tolist()]


def summary(replay: Comparison) -> dict[str, Any]:
    recording = replay.recording
    return {
        **run_summary(replay.estimator, replay.played, recording),
        "skipped": replay.skipped,
        **dataclasses.asdict(replay.errors),
        "block": replay.block,
        **dataclasses.asdict(replay.costs),
        "better_rival": _better_rival(replay),
        "period": recording.period,
        "nodes": len(recording.ids),
        "ids": list(recording.ids),
        "reference": recording.reference_name,
        "notes": list(recording.notes),
    }


def run_summary(estimator: str, played: Estimates, recording: Recording | None) -> dict[str, Any]:
    """What can be said without a reference."""
    faulty = played.faults or {}
    return {
        "estimator": estimator,
        "slots": len(played.slots),
        "slots_without_estimate": int(np.isnan(played.values).sum()),
        "slots_settled": int(played.settled.sum()),
        "solver_failures": len(played.failures),
        "faulty": list(faulty),
        "faults": {
            name: {
                "first": _when(played, recording, [int(np.argmax(flags))])[0],
                "reason": reason,
                "slots": int(flags.sum()),
                "at_end": bool(flags[-1]),
            }
            for name, (flags, reason) in faulty.items()
        },
    }


def describe(replay: Comparison, valid: tuple[float, float] | None) -> str:
    recording, errors = replay.recording, replay.errors
    mean = "the mean of the readings" + (f" from {valid[0]:g} to {valid[1]:g}" if valid else "")
    gaps = np.isnan(recording.readings).mean()
    lines = [
        ("nodes", f"{len(recording.ids):,}: {_some(recording.ids)}"),
        ("slots", f"{len(recording.times):,} of {recording.period:g} s, with {gaps:.1%} gaps"),
        ("reference", recording.reference_name or mean),
        ("estimator", replay.estimator),
        ("scored", f"{errors.scored:,} slots, after the first {replay.skipped:,}"),
        ("RMSE", _figure(errors.rmse)),
        ("median error", _figure(errors.median_error)),
        ("largest error", _figure(errors.max_error)),
        *_costs(replay),
    ]
    return _table(lines, replay.estimator, replay.played, recording)


def _costs(replay: Comparison) -> Iterator[tuple[str, str]]:
    costs = replay.costs
    way = f"in blocks of {replay.block:,}" if replay.block else "thresholds and bits"
    each = 8 * costs.bytes / (int(np.isfinite(replay.recording.readings).sum()) or 1)
    yield "bytes", f"{costs.bytes:,} over MQTT, {way}: {each:.3g} bits a reading"
    names = {
        "every_mth": f"one reading in {costs.m:,}",
        "mean_of_m": f"the mean of every {costs.m:,}",
    }
    if costs.m == 1:  # the two rivals are then one
        names = {"every_mth": "every reading"}
    for label, (key, name) in zip(("same bytes", ""), names.items(), strict=False):
        yield label, f"RMSE {_figure(costs.rivals[key])} from {name}, in 16 bits"
    yield "all readings", f"RMSE {_figure(costs.rivals['median'])} from their median"
    if better := _better_rival(replay):
        winner = names.get(better, "every reading")
        yield "verdict", f"a rival wins: sending {winner} is more accurate, for no more bytes"
    if costs.m == 1 and not replay.recording.reference_name:
        yield "", "(the reference is the mean of those very readings; --block saves bytes)"


def _better_rival(replay: Comparison) -> str | None:
    rivals, ours = replay.costs.rivals, replay.errors.rmse
    known = {key: rmse for key in ("every_mth", "mean_of_m") if (rmse := rivals[key]) is not None}
    best = min(known, key=known.__getitem__, default=None)
    return best if best and (ours is None or known[best] < ours) else None


def describe_trace(estimator: str, played: Estimates) -> str:
    found = played.values[~np.isnan(played.values)]
    lines = [
        ("slots", f"{len(played.slots):,}, from {played.slots[0]} to {played.slots[-1]}"),
        ("estimator", estimator),
        ("estimates", f"{len(found):,}" + (f", the last {found[-1]:.6g}" if len(found) else "")),
    ]
    return _table(lines, estimator, played, None)


def _table(
    lines: list[tuple[str, str]], estimator: str, played: Estimates, recording: Recording | None
) -> str:
    lines.append(("settled", f"{played.settled.sum():,} of {len(played.settled):,} slots"))
    if played.failures:
        lines.append(("failed", f"the solver failed on {len(played.failures):,} slots"))
    for number, fault in enumerate(_faults(estimator, played, recording)):
        lines.append(("" if number else "faulty", fault))
    return "\n".join(f"{name:<15}{text}" for name, text in lines)


def _faults(estimator: str, played: Estimates, recording: Recording | None) -> Iterator[str]:
    if played.faults is None:
        yield f"not judged: {estimator} trusts every node (try --estimator track)"
    elif not played.faults:
        yield "none"
    for name, (flags, why) in (played.faults or {}).items():
        first = int(np.argmax(flags))
        end = "still at the end" if flags[-1] else "taken back"
        when = _when(played, recording, [first])[0]
        yield f"{name}: {flags.sum():,} slots, first at {when} (slot {first:,}), {end}; {why}"


def _some(ids: tuple[str, ...]) -> str:
    """As many names as fit a line."""
    fitting = int(np.searchsorted(np.cumsum([len(name) + 2 for name in ids]), 75))
    return listing(ids, max(1, fitting))


def _cells(values: Floats) -> Iterator[str]:
    return ("" if math.isnan(value) else f"{value:.15g}" for value in values)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"
