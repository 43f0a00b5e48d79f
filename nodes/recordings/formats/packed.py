"""From a path to the bytes of its tables, be they compressed or in an archive."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath

from onebit_base.errors import InputError
from onebit_base.wording import listing

MAX_BYTES = 256_000_000
ZIP = b"PK\x03\x04"
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".log")
_OTHERS = (".lvm", ".jsonl", ".ndjson", ".json", ".xlsx", ".parquet", ".gz", ".zip")
TABLE_SUFFIXES = _TEXT + _OTHERS


def tables_among(paths: list[Path], notes: list[str]) -> list[Path]:
    """A folder's tables. Beside plain ones, a workbook or an archive is mostly their copy."""
    shown = [path for path in sorted(paths) if not path.name.startswith((".", "~$"))]
    plain = [path for path in shown if path.suffix.lower() in _TEXT]
    others = [path for path in shown if path.suffix.lower() in _OTHERS]
    if plain and others:
        notes.append(f"Not read, beside the plain tables: {listing(p.name for p in others)}.")
    return plain or others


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
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield path, data  # a workbook
            return
        members = {path.joinpath(*PurePath(m.filename).parts): m for m in archive.infolist()}
        if not (tables := tables_among(list(members), notes)):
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
