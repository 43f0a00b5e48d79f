"""From a path to the bytes of its tables, be they compressed or in an archive."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath

from onebit_base.errors import InputError
from onebit_base.wording import listing

MAX_BYTES = 256_000_000  # a file is held in memory whole
ZIP = b"PK\x03\x04"
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".log")
_OTHERS = (".lvm", ".jsonl", ".ndjson", ".json", ".xlsx", ".parquet", ".gz", ".zip")
_ARRAYS = (".wav", ".npy", ".npz", ".mat")
TABLE_SUFFIXES = _TEXT + _OTHERS + _ARRAYS
_ABOUT = re.compile(r"(?i)(meta|.*meta_?data.*|read_?me.*|licen[cs]e|manifest)(\.\w+)?")


def tables_among(paths: list[Path], folder: Path, notes: list[str]) -> list[Path]:
    """A folder's tables. Beside plain ones, a workbook or an archive is mostly their copy."""
    shown = [path for path in sorted(paths) if not path.name.startswith((".", "~$"))]
    shown = [path for path in shown if path.suffix.lower() in TABLE_SUFFIXES]
    inner = {path: path.relative_to(folder) for path in shown if folder in path.parents}
    about = [path for path, name in inner.items() if any(map(_ABOUT.fullmatch, name.parts))]
    if 0 < len(about) < len(shown):
        notes.append(f"Not read, as metadata: {listing(inner[p].as_posix() for p in about)}.")
        shown = sorted(set(shown).difference(about))
    groups = [[p for p in shown if p.suffix.lower() in kind] for kind in (_TEXT, _OTHERS, _ARRAYS)]
    first, *rest = [group for group in groups if group] or [[]]
    if others := [path.name for group in rest for path in group]:
        notes.append(f"Not read, beside the plain tables: {listing(others)}.")
    return first


def unpack(path: Path, notes: list[str]) -> Iterator[tuple[Path, bytes]]:
    """The file, or those in it. An archive is like a folder; nothing is written to the disk."""
    data = read_bytes(path)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
            check_size(path, len(data))
            path = path.with_suffix("") if path.suffix.lower() == ".gz" else path
        if not data.startswith(ZIP):
            yield path, data
            return
        archive = open_archive(path, data)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) or is_npz(data):
            yield path, data  # a workbook, or NumPy's named arrays
            return
        members = {path.joinpath(*PurePath(m.filename).parts): m for m in archive.infolist()}
        if not (tables := tables_among(list(members), path, notes)):
            raise InputError(f"{path} holds no file that ends in {', '.join(TABLE_SUFFIXES)}")
        for table in tables:
            with archive.open(members[table]) as file:
                yield table, file.read(members[table].file_size)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot unpack {path}: {error}") from None


def open_archive(path: Path, data: bytes) -> zipfile.ZipFile:
    """`zipfile` gives no more of a member than its stated size, so a bomb shows beforehand."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(path, sum(member.file_size for member in archive.infolist()))
    return archive


def is_npz(data: bytes) -> bool:
    """Judged by an archive's first member, whose name follows 30 bytes of header."""
    length = int.from_bytes(data[26:28], "little")
    return data.startswith(ZIP) and re.fullmatch(rb"[^/]*\.npy", data[30 : 30 + length]) is not None


@contextmanager
def opening(path: Path, what: str, advice: str = "save the table as CSV") -> Iterator[None]:
    """A library meets a damaged file with errors of many kinds, and an odd one with warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not {what} ({error}); {advice}") from None


def read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read(MAX_BYTES + 1) if size <= MAX_BYTES else b""
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    check_size(path, max(size, len(data)))
    return data


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds more than the limit of {MAX_BYTES // 10**6} MB")
