"""A replay's estimates and recovered readings as CSV tables."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusion.estimators.protocol import Estimates
from fusion.maths.arrays import Floats
from nodes.recordings.recording import Recording
from nodes.recordings.tables.names import as_text
from nodes.recordings.tables.times import Clock
from onebit.offline.counted import Progress

_ROWS_AT_ONCE = 10_000


def write_estimates(
    played: Estimates, recording: Recording | None, path: Path, progress: Progress
) -> None:
    flagged = (fault.flagged for fault in (played.faults or {}).values())
    columns: dict[str, NDArray[Any]] = {
        "estimate": played.values,
        **({"reference": recording.reference} if recording else {}),
        "std": played.stds,
        "nodes": played.nodes,
        "faulty": sum(flagged, np.zeros(len(played.nodes), int)),
        "settled": played.settled,
    }
    table = np.column_stack(list(columns.values()))
    _write(list(columns), table, played, recording, path, progress)


def write_readings(
    played: Estimates,
    ids: Sequence[str],
    recording: Recording | None,
    path: Path,
    progress: Progress,
) -> None:
    """A wide table, which a replay can read again."""
    assert played.readings is not None
    _write(list(map(as_text, ids)), played.readings, played, recording, path, progress)


def _write(
    names: list[str],
    table: Floats,
    played: Estimates,
    recording: Recording | None,
    path: Path,
    progress: Progress,
) -> None:
    times, numbers = when(played, recording), ",%.15g" * len(names) + "\n"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["time" if recording else "slot", *names])
        for first in progress(range(0, len(times), _ROWS_AT_ONCE)):
            part = slice(first, first + _ROWS_AT_ONCE)
            rows = zip(times[part], table[part].tolist(), strict=True)
            lines = "".join(time + numbers % tuple(row) for time, row in rows)
            file.write(lines.replace("nan", ""))


def when(
    played: Estimates, recording: Recording | None, rows: list[int] | None = None
) -> list[str]:
    """The times of these rows, or of all. A trace has the slots' numbers in their place."""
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
