"""The trace: every slot's ids, thresholds and bits, as records. docs/python.md gives the format.

With `slot.block` it keeps the placed blocks, from which the thresholds follow.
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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.arrays.masks import pack_signs, unpack_signs
from broker.blocks import format_block, parse_block
from fusion.core.blocks.batch import Batch
from fusion.core.blocks.grid import Grid, Placed
from fusion.maths.arrays import Floats, Signs
from onebit_base.errors import InputError, file_errors

log = logging.getLogger(__name__)

MARK, FORMAT = b"1bit", 2
_FORMATS = {b"R": 1, b"S": 1, b"B": 2}  # each kind of record has the format that added it
_HEAD = struct.Struct("<4sBcII")  # mark, format, kind, the body's length and its CRC-32
_SLOT = struct.Struct("<QdI")  # slot, Unix time, the CRC-32 of its roster's body
# As _SLOT, for its first slot; then the period, the slots, the rows shown for looking ahead, and
# whether the centre has just started.
_BATCH = struct.Struct("<QdIdII?")
_MOST_ROWS = 1 << 16
_PLACED = struct.Struct("<IiH")  # the seat, its start from the first slot, the block's length


class TracedSlot(NamedTuple):
    slot: int
    time: float
    ids: Sequence[str]
    thresholds: Floats
    signs: Signs


class TracedBatch(NamedTuple):
    """Slots of a network that sends blocks, as its estimator was given them."""

    slot: int
    time: float
    ids: Sequence[str]
    thresholds: Floats
    signs: Signs
    slots: int
    """Any further rows were for looking ahead."""
    period: float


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


def format_slot(traced: TracedSlot, digest: int) -> bytes:
    head = _SLOT.pack(traced.slot, traced.time, digest)
    thresholds = traced.thresholds.astype("<f8", copy=False).tobytes()
    return _record(b"S", b"".join((head, thresholds, pack_signs(traced.signs))))


def format_batch(batch: Batch, time: float, period: float, digest: int, opens: bool) -> bytes:
    parts = [_BATCH.pack(batch.first, time, digest, period, len(batch), batch.ahead, opens)]
    seats = dict(zip(batch.ids, range(len(batch.ids)), strict=True))
    for node, start, block in batch.placed:
        payload = format_block(block)
        parts += [_PLACED.pack(seats[node], start - batch.first, len(payload)), payload]
    return _record(b"B", b"".join(parts))


def traced_slots(path: Path) -> Iterator[TracedSlot | TracedBatch]:
    """A record at a time, so that a trace need not fit in memory."""
    ids: tuple[str, ...] = ()
    digest, slots, grid = None, 0, Grid()
    for kind, body in _records(path):
        if kind == b"R":
            ids, digest = tuple(body.decode(errors="replace").split("\n")), zlib.crc32(body)
        elif len(body) < _SLOT.size or _SLOT.unpack_from(body)[2] != digest:
            continue
        elif kind == b"S" and len(body) == _SLOT.size + 8 * len(ids) + 2 * ((len(ids) + 7) // 8):
            slots += 1
            slot, time, _ = _SLOT.unpack_from(body)
            thresholds = np.frombuffer(body, "<f8", len(ids), _SLOT.size)
            signs = unpack_signs(body[_SLOT.size + thresholds.nbytes :], len(ids))
            yield TracedSlot(slot, time, ids, thresholds, signs)
        elif kind == b"B":
            slots += 1
            try:
                batch = _parse_batch(body, ids, grid)
            except (struct.error, ValueError, IndexError, MemoryError):
                raise InputError(f"{path} holds a batch that no centre wrote") from None
            yield batch
    if not slots:
        raise InputError(f"{path} holds no slot; is it the file that `trace` names?")


def read_trace(path: str | PathLike[str]) -> Trace:
    """A whole trace as arrays."""
    runs = [
        each if isinstance(each, TracedBatch) else TracedBatch(*each, 1, 0.0)
        for each in traced_slots(Path(path))
    ]
    columns: dict[str, int] = {}
    seats = {
        key: [columns.setdefault(name, len(columns)) for name in ids]
        for key, ids in {id(each.ids): each.ids for each in runs}.items()
    }
    thresholds = np.full((sum(each.slots for each in runs), len(columns)), np.nan)
    signs = np.zeros(thresholds.shape, np.int8)
    numbers, times = np.empty(len(signs), np.int64), np.empty(len(signs))
    row = 0
    for each in runs:
        rows, places, steps = slice(row, row + each.slots), seats[id(each.ids)], range(each.slots)
        thresholds[rows, places] = np.atleast_2d(each.thresholds)[: each.slots]
        signs[rows, places] = np.atleast_2d(each.signs)[: each.slots]
        numbers[rows], times[rows] = np.add(each.slot, steps), np.multiply(each.period, steps)
        times[rows] += each.time
        row += each.slots
    return Trace(list(columns), numbers, times, thresholds, signs)


def _parse_batch(body: bytes, ids: Sequence[str], grid: Grid) -> TracedBatch:
    first, time, _, period, slots, ahead, opens = _BATCH.unpack_from(body)
    if slots + ahead > _MOST_ROWS:
        raise ValueError
    placed, place = [], _BATCH.size
    while place < len(body):
        seat, start, length = _PLACED.unpack_from(body, place)
        place += _PLACED.size + length
        placed.append(Placed(ids[seat], first + start, parse_block(body[place - length : place])))
    if opens:
        grid.held.clear()
    grid.drop_before(first)
    grid.add(placed)
    return TracedBatch(first, time, ids, *grid.rows(ids, first, slots + ahead), slots, period)


def _record(kind: bytes, body: bytes) -> bytes:
    return _HEAD.pack(MARK, _FORMATS[kind], kind, len(body), zlib.crc32(body)) + body


def _records(path: Path) -> Iterator[tuple[bytes, bytes]]:
    with contextlib.ExitStack() as stack:
        with file_errors(f"cannot read {path}"):
            file = stack.enter_context(path.open("rb"))
            try:
                data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            except ValueError:  # it is empty
                return
        place = read = 0
        while 0 <= (place := data.find(MARK, place)) <= len(data) - _HEAD.size:
            _, version, kind, length, checksum = _HEAD.unpack_from(data, place)
            start = place + _HEAD.size
            body = data[start : start + length] if start + length <= len(data) else b""
            if not body or zlib.crc32(body) != checksum:
                place += 1
                continue
            if version > FORMAT:
                raise InputError(f"{path} has format {version}, from a newer onebit; upgrade")
            place, read = start + length, read + _HEAD.size + length
            yield kind, body
        if 0 < read < len(data):
            log.warning("%s: passed over %d bytes of torn records", path, len(data) - read)
