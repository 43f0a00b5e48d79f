"""The trace: every slot's ids, thresholds and bits, as records. docs/python.md gives the format.

With `slot.block` it keeps the placed blocks, from which the thresholds follow, and also those
that came too late for their slots. A reader puts them where they belong.
Each record has a mark and a checksum, so a reader passes over whatever a kill or a power cut left.
"""

import contextlib
import logging
import mmap
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from broker.arrays.masks import pack_signs, unpack_signs
from broker.blocks import format_block, parse_block
from fusion.core.bits import Bits
from fusion.core.blocks.grid import Grid, Placed, decode
from fusion.core.blocks.late import LateBlock, with_late_blocks
from fusion.maths.arrays import Floats, Signs
from onebit_base.errors import InputError, file_errors

log = logging.getLogger(__name__)

MARK = b"1bit"  # starts every record, so that a reader finds the next after a torn one
FORMAT = 3  # the newest that can be read
_FORMATS = {b"R": 1, b"S": 1, b"B": 2, b"L": 3}  # each kind of record has the format that added it
_HEAD = struct.Struct("<4sBcII")  # mark, format, kind, the body's length and its CRC-32
_SLOT = struct.Struct("<QdI")  # slot, Unix time, the CRC-32 of its roster's body
# As _SLOT, for its first slot; then the period, the slots, the rows shown for looking ahead, and
# whether the centre has just started.
_BATCH = struct.Struct("<QdIdII?")
_MOST_ROWS = 1 << 16  # far more than any centre puts in a batch
# The node's index, its start from the first slot, and the block's length.
_PLACED = struct.Struct("<IiH")
# A late block's first slot, that slot's Unix time, the period, and the length of the node's id.
_LATE = struct.Struct("<qddB")


@dataclass(frozen=True, slots=True)
class Trace:
    """A row a slot, and a column a node."""

    ids: list[str]
    slots: NDArray[np.int64]
    times: Floats
    """Unix seconds."""
    thresholds: Floats
    """NaN while a node was not on the roster."""
    signs: Signs


def format_roster(ids: Sequence[str]) -> tuple[bytes, int]:
    """The record, and the digest by which slots name it."""
    body = "\n".join(ids).encode()
    return _record(b"R", body), zlib.crc32(body)


def format_bits(bits: Bits, digest: int, opens: bool) -> bytes:
    """`opens` says that these are the first since the centre started."""
    if bits.blocks is None:
        head = _SLOT.pack(bits.first, bits.time, digest)
        thresholds = bits.thresholds.astype("<f8", copy=False).tobytes()
        return _record(b"S", b"".join((head, thresholds, pack_signs(bits.signs[0]))))
    ahead = len(bits.signs) - bits.count
    parts = [_BATCH.pack(bits.first, bits.time, digest, bits.period, bits.count, ahead, opens)]
    indices = dict(zip(bits.ids, range(len(bits.ids)), strict=True))
    for node, start, block in bits.arrived:
        payload = format_block(block)
        parts += [_PLACED.pack(indices[node], start - bits.first, len(payload)), payload]
    return _record(b"B", b"".join(parts))


def format_late(placed: Placed, time: float, period: float) -> bytes:
    name = placed.node.encode()
    head = _LATE.pack(placed.start, time, period, len(name))
    return _record(b"L", head + name + format_block(placed.block))


def last_batch_time(tail: bytes) -> float | None:
    """The Unix time of the last slot of the last batch in this part of a trace."""
    time = None
    for kind, body in _scan(tail):
        if kind == b"B" and len(body) >= _BATCH.size:
            _, first, _, period, slots, _, _ = _BATCH.unpack_from(body)
            time = first + period * (slots - 1)
    return time


def traced_bits(path: Path) -> Iterator[Bits]:
    """A record at a time, so that only a trace's late blocks must fit in memory."""
    with _mapped(path) as data:
        try:
            late = [_parse_late(body) for kind, body in _scan(data) if kind == b"L"]
            yield from with_late_blocks(_batches(data, path, bool(late)), late)
        except InputError:
            raise
        except (struct.error, ValueError, IndexError, MemoryError):
            raise InputError(f"{path} holds a batch that no centre wrote") from None


def _batches(data: mmap.mmap | bytes, path: Path, may_be_empty: bool) -> Iterator[Bits]:
    ids: tuple[str, ...] = ()
    digest, slots, grid = None, 0, Grid()
    for kind, body in _scan(data, path=path):
        if kind == b"R":
            ids, digest = tuple(body.decode(errors="replace").split("\n")), zlib.crc32(body)
        elif len(body) < _SLOT.size or _SLOT.unpack_from(body)[2] != digest:
            continue
        elif kind == b"S" and len(body) == _SLOT.size + 8 * len(ids) + 2 * ((len(ids) + 7) // 8):
            slots += 1
            slot, time, _ = _SLOT.unpack_from(body)
            thresholds = np.frombuffer(body, "<f8", len(ids), _SLOT.size)
            signs = unpack_signs(body[_SLOT.size + thresholds.nbytes :], len(ids))
            yield Bits(slot, ids, thresholds[None], signs[None], time=time)
        elif kind == b"B":
            slots += 1
            yield _parse_batch(body, ids, grid)
    if not (slots or may_be_empty):
        raise InputError(f"{path} holds no slot; is it the file that `trace` names?")


def read_trace(path: str | PathLike[str]) -> Trace:
    """A whole trace as arrays."""
    batches = list(traced_bits(Path(path)))
    columns: dict[str, int] = {}
    columns_of_roster = {
        key: [columns.setdefault(name, len(columns)) for name in ids]
        for key, ids in {id(bits.ids): bits.ids for bits in batches}.items()
    }
    thresholds = np.full((sum(bits.count for bits in batches), len(columns)), np.nan)
    signs = np.zeros(thresholds.shape, np.int8)
    numbers, times = np.empty(len(signs), np.int64), np.empty(len(signs))
    row = 0
    for bits in batches:
        rows, places = slice(row, row + bits.count), columns_of_roster[id(bits.ids)]
        thresholds[rows, places] = bits.thresholds[: bits.count]
        signs[rows, places] = bits.signs[: bits.count]
        numbers[rows], times[rows] = range(bits.first, bits.first + bits.count), bits.times()
        row += bits.count
    return Trace(list(columns), numbers, times, thresholds, signs)


def _parse_batch(body: bytes, ids: Sequence[str], grid: Grid) -> Bits:
    first, time, _, period, slots, ahead, opens = _BATCH.unpack_from(body)
    if slots + ahead > _MOST_ROWS:
        raise ValueError
    placed, place = [], _BATCH.size
    while place < len(body):
        index, start, length = _PLACED.unpack_from(body, place)
        place += _PLACED.size + length
        placed.append(Placed(ids[index], first + start, parse_block(body[place - length : place])))
    if opens:
        grid.held = []
    grid.drop_before(first)
    grid.add(decode(placed))
    thresholds, signs = grid.rows(ids, first, slots + ahead)
    return Bits(first, ids, thresholds, signs, slots, time, period, grid.held, placed)


def _parse_late(body: bytes) -> LateBlock:
    start, time, period, length = _LATE.unpack_from(body)
    name, payload = body[_LATE.size : _LATE.size + length], body[_LATE.size + length :]
    return LateBlock(Placed(name.decode(), start, parse_block(payload)), time, period)


def _record(kind: bytes, body: bytes) -> bytes:
    return _HEAD.pack(MARK, _FORMATS[kind], kind, len(body), zlib.crc32(body)) + body


@contextlib.contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap | bytes]:
    with contextlib.ExitStack() as stack:
        data: mmap.mmap | bytes = b""
        with file_errors(f"cannot read {path}"), contextlib.suppress(ValueError):  # it is empty
            file = stack.enter_context(path.open("rb"))
            data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        yield data


def _scan(data: mmap.mmap | bytes, path: Path | None = None) -> Iterator[tuple[bytes, bytes]]:
    """Each whole record's kind and body. With the file's `path`, what is passed over is told."""
    place = read = 0
    while 0 <= (place := data.find(MARK, place)) <= len(data) - _HEAD.size:
        _, version, kind, length, checksum = _HEAD.unpack_from(data, place)
        start = place + _HEAD.size
        body = data[start : start + length] if start + length <= len(data) else b""
        if not body or zlib.crc32(body) != checksum:
            place += 1
            continue
        place, read = start + length, read + _HEAD.size + length
        if version <= FORMAT:
            yield kind, body
        elif path:
            raise InputError(f"{path} has format {version}, from a newer onebit; upgrade")
    if path and 0 < read < len(data):
        log.warning("%s: passed over %d bytes of torn records", path, len(data) - read)
