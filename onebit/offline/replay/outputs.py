"""Where a replay may write: never onto a file that it reads."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from pydantic import BaseModel

from nodes.recordings.formats.packed import TABLE_SUFFIXES
from onebit_base.errors import InputError, file_errors

PICTURES = (".png", ".svg", ".pdf")


def check_outputs(out: Path | None, plot: Path | None, inputs: Sequence[Path]) -> None:
    """Refuse before the run what would fail or do harm after it."""
    if plot and plot.suffix.lower() not in PICTURES:
        raise InputError(f"--plot {plot}: the name must end in {', '.join(PICTURES)}")
    if out and plot and _same(out, plot):
        raise InputError(f"--out and --plot both name {out}")
    for flag, path in (("--out", out), ("--plot", plot)):
        if path is None:
            continue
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
