"""A replay as JSON and as text."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fusion.estimators.protocol import Estimates
from nodes.recordings.recording import Recording
from onebit.offline.replay.run import Comparison
from onebit.offline.replay.tables import stamps, when
from onebit.offline.rivals.compare import plain_rivals
from onebit.offline.rivals.plain import median_errors
from onebit.offline.rivals.tuned import Tuned
from onebit_base.wording import listing

_RIVALS = {
    "filtered": "filtering and thinning",
    "in_turns": "nodes that take turns",
    "low_pass": "a low-pass filter over our thresholds",
}


def summary(replay: Comparison) -> dict[str, Any]:
    recording, skip = replay.recording, replay.skipped
    m, plain = plain_rivals(
        recording.readings, recording.reference, skip, replay.bytes, replay.block
    )
    tuned = _tuned_errors(replay)
    return {
        **run_summary(replay.estimator, replay.played, recording),
        "skipped": replay.skipped,
        **dataclasses.asdict(replay.errors),
        "block": replay.block,
        "bytes": replay.bytes,
        "m": m,
        "rivals": plain | {"median": _median_error(replay)} | dict.fromkeys(_RIVALS) | tuned,
        "better_rival": _better(plain, replay),
        "tuning": {
            name: {"bits": rival.bits, "m": rival.m, "cutoff": rival.cutoff}
            for name, rival in replay.rivals.items()
        },
        "winner": _better(tuned, replay) or replay.estimator,
        "period": recording.period,
        "nodes": len(recording.ids),
        "ids": list(recording.ids),
        "reference": recording.reference_name,
        "source": dataclasses.asdict(recording.source),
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
                "first": when(played, recording, [int(np.argmax(flags))])[0],
                "reason": reason,
                "slots": int(flags.sum()),
                "at_end": bool(flags[-1]),
            }
            for name, (flags, reason) in faulty.items()
        },
    }


def describe_recording(recording: Recording, valid: tuple[float, float] | None) -> str:
    """How the files were read."""
    mean = "the mean of the readings" + (f" from {valid[0]:g} to {valid[1]:g}" if valid else "")
    gaps, source = np.isnan(recording.readings).mean(), recording.source
    first = ["gap" if np.isnan(value) else f"{value:.6g}" for value in recording.readings[0]]
    return _aligned(
        [
            ("time", source.time),
            ("slots", f"{len(recording.times):,} of {recording.period:g} s, with {gaps:.1%} gaps"),
            ("nodes", f"{len(recording.ids):,}: {_some(recording.ids)}"),
            ("readings", source.readings),
            ("left out", source.left_out),
            ("first slot", f"at {stamps(recording, [0])[0]}: {_some(first)}"),
            ("reference", recording.reference_name or mean),
        ]
    )


def describe(replay: Comparison) -> str:
    recording, errors = replay.recording, replay.errors
    lines = [
        ("estimator", replay.estimator),
        ("scored", f"{errors.scored:,} slots, after the first {replay.skipped:,}"),
        ("RMSE", _figure(errors.rmse)),
        ("median error", _figure(errors.median_error)),
        ("largest error", _figure(errors.max_error)),
        *_costs(replay),
    ]
    return _table(lines, replay.estimator, replay.played, recording)


def _costs(replay: Comparison) -> Iterator[tuple[str, str]]:
    way = f"in blocks of {replay.block:,}" if replay.block else "thresholds and bits"
    each = 8 * replay.bytes / (int(np.isfinite(replay.recording.readings).sum()) or 1)
    yield "bytes", f"{replay.bytes:,} over MQTT, {way}: {each:.3g} bits a reading"
    yield "rivals", "for no more bytes, and each tuned against the reference:"
    errors = _tuned_errors(replay)
    methods = {name: _method(name, rival) for name, rival in replay.rivals.items()}
    for method in dict.fromkeys(methods.values()):  # at m = 1 two of the rivals are one
        name = _best({name: errors[name] for name in methods if methods[name] == method})
        yield "", f"RMSE {_figure(errors[name] if name else None)} from {method}"
    yield "all readings", f"RMSE {_figure(_median_error(replay))} from their median"
    if better := _better(errors, replay):
        yield "verdict", f"a rival wins: {methods[better]}"
    elif replay.errors.rmse is not None:
        yield "verdict", f"one bit wins: no rival is more accurate than {replay.estimator}"
    if not replay.block and not replay.recording.reference_name:
        yield "", "(the reference is the mean of those very readings; --block saves bytes)"


def _method(name: str, rival: Tuned) -> str:
    if name == "low_pass":
        return f"{_RIVALS[name]}, with no ADC"
    if rival.m == 1:
        return f"every reading, in {rival.bits} bits"
    return f"{_RIVALS[name]}, {rival.bits} bits for every {rival.m:,} readings"


def _median_error(replay: Comparison) -> float | None:
    return median_errors(replay.recording.readings, replay.recording.reference, replay.skipped).rmse


def _tuned_errors(replay: Comparison) -> dict[str, float | None]:
    return {name: rival.errors.rmse for name, rival in replay.rivals.items()}


def _best(errors: dict[str, float | None]) -> str | None:
    known = {name: rmse for name, rmse in errors.items() if rmse is not None}
    return min(known, key=known.__getitem__, default=None)


def _better(errors: dict[str, float | None], replay: Comparison) -> str | None:
    """The best of these rivals, if it is more accurate than our run."""
    return _best({"": replay.errors.rmse} | errors) or None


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
    return _aligned(lines)


def _aligned(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in lines)


def _faults(estimator: str, played: Estimates, recording: Recording | None) -> Iterator[str]:
    if played.faults is None:
        yield f"not judged: {estimator} trusts every node (try --estimator track)"
    elif not played.faults:
        yield "none"
    for name, (flags, why) in (played.faults or {}).items():
        first = int(np.argmax(flags))
        end = "still at the end" if flags[-1] else "taken back"
        start = when(played, recording, [first])[0]
        yield f"{name}: {flags.sum():,} slots, first at {start} (slot {first:,}), {end}; {why}"


def _some(ids: Sequence[str]) -> str:
    """As many names as fit a line."""
    fitting = int(np.searchsorted(np.cumsum([len(name) + 2 for name in ids]), 75))
    return listing(ids, max(1, fitting))


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"
