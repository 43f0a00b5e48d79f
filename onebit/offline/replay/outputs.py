"""The files that a replay writes, and where it may write them: never onto a file that it reads."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import combinations
from pathlib import Path

from pydantic import BaseModel

from fusion.estimators.protocol import Estimates
from nodes.recordings.formats.packed import TABLE_SUFFIXES
from nodes.recordings.recording import Recording
from onebit.offline.counted import Progress
from onebit.offline.replay import sound, tables
from onebit.offline.replay.run import Comparison
from onebit_base.errors import InputError, file_errors

PICTURES = (".png", ".svg", ".pdf")


def check_outputs(outputs: Mapping[str, Path], inputs: Sequence[Path]) -> None:
    """Refuse before the run what would fail or do harm after it. `outputs` are by their flags."""
    if (plot := outputs.get("--plot")) and plot.suffix.lower() not in PICTURES:
        raise InputError(f"--plot {plot}: the name must end in {', '.join(PICTURES)}")
    for (flag, path), (other, twin) in combinations(outputs.items(), 2):
        if _same(path, twin):
            raise InputError(f"{flag} and {other} both name {path}")
    for flag, path in outputs.items():
        with writing(flag, path):
            if any(_same(path, source) for source in inputs):
                raise InputError(f"{flag} {path} is one of the inputs; choose another name")
            if path.suffix.lower() in TABLE_SUFFIXES and any(_same(path.parent, s) for s in inputs):
                raise InputError(
                    f"{flag} {path} would join the recording's folder; put it elsewhere"
                )
            if path.is_dir():
                raise InputError(f"{flag} {path} is a folder; name a file")
            if not path.parent.is_dir():
                raise InputError(f"{flag} {path}: there is no folder {path.parent}")


def check_sounds(outputs: Mapping[str, Path], recording: Recording | None) -> list[str]:
    """Refuse a WAV file that could not be written, or give notes. A trace has no recording."""
    notes = []
    for flag in (flag for flag, path in outputs.items() if sound.is_wav(path)):
        if recording is None:
            raise InputError(f"{flag}: a trace is not written as WAV; name a .csv file")
        channels = len(recording.ids) if flag == "--readings" else 1
        notes = sound.rate_notes(sound.sample_rate(recording.period, channels, flag))
    return notes


def write_all(
    outputs: Mapping[str, Path], replay: Comparison, title: str, progress: Progress
) -> Iterator[str]:
    """Gives notes on what it has written. `title` is the plot's."""
    played, recording = replay.played, replay.recording
    for flag, path in outputs.items():
        if flag == "--plot":
            from onebit.offline.replay.plot import write_plot

            with writing(flag, path):
                write_plot(replay, title, path)
        elif sound.is_wav(path):
            values = played.values[:, None] if flag == "--out" else played.readings
            assert values is not None
            rate = sound.sample_rate(recording.period, values.shape[1], flag)
            with writing(flag, path):
                yield from sound.write_wav(values, recording, replay.skipped, path, rate)
        else:
            write_table(flag, path, played, recording.ids, recording, progress)


def write_table(
    flag: str,
    path: Path,
    played: Estimates,
    ids: Sequence[str],
    recording: Recording | None,
    progress: Progress,
) -> None:
    with writing(flag, path):
        if flag == "--out":
            tables.write_estimates(played, recording, path, progress)
        else:
            tables.write_readings(played, ids, recording, path, progress)


def files_named(settings: BaseModel) -> Iterator[Path]:
    """Every path in the settings: covariances, the recording, the centre's state and so on."""
    for _, value in settings:
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Path):
                yield item
            elif isinstance(item, str) and ".py:" in item:
                yield Path(item.rpartition(":")[0])
            elif isinstance(item, BaseModel):
                yield from files_named(item)


def writing(flag: str, path: Path) -> AbstractContextManager[None]:
    return file_errors(f"{flag}: cannot write {path}")


def _same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other)
