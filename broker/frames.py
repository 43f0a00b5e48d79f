"""A gateway's frames. Numbers are little-endian; a parser raises ValueError on a bad frame.

    members      version 'M'  ids in UTF-8, joined by newlines
    thresholds   version 'T'  slot:u64 digest:u32 count:u32  count float64
    bits         version 'B'  slot:u64 digest:u32 count:u32  presence mask, then bits

The digest is the CRC-32 of the members frame, so both ends know that they mean the same list.
A mask has one bit a member, the first member in the lowest bit, padded to whole bytes.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from broker.topics import check_id

VERSION = 1
MAX_MEMBERS = 100_000  # their thresholds then take 800 kB, which fits a frame
MAX_FRAME_BYTES = 1_900_000
"""With its topic, a frame fits the 2 MB packet that the shipped broker allows."""

_HEADER = struct.Struct("<BcQII")
_MEMBERS = bytes([VERSION]) + b"M"


class Frame(NamedTuple):
    slot: int
    digest: int
    members: int
    body: bytes


def digest(members_frame: bytes) -> int:
    return zlib.crc32(members_frame)


def format_members(ids: Sequence[str]) -> bytes:
    """An empty list is an empty payload, which clears the retained frame: the gateway has left."""
    frame = _MEMBERS + "\n".join(ids).encode() if ids else b""
    _check_size(len(ids), len(frame))
    return frame


def parse_members(payload: bytes) -> tuple[str, ...]:
    if not payload:
        return ()
    if not payload.startswith(_MEMBERS):
        raise ValueError(f"not a members frame of version {VERSION}")
    _check_size(payload.count(b"\n") + 1, len(payload))
    ids = tuple(map(check_id, payload[len(_MEMBERS) :].decode().split("\n")))
    if len(set(ids)) < len(ids):
        raise ValueError("a member is listed twice")
    return ids


def format_thresholds(frame: Frame) -> bytes:
    return _HEADER.pack(VERSION, b"T", *frame[:3]) + frame.body


def parse_thresholds(payload: bytes) -> Frame:
    frame = _parse(payload, b"T")
    return _sized(frame, 8 * frame.members)


def format_bits(frame: Frame) -> bytes:
    return _HEADER.pack(VERSION, b"B", *frame[:3]) + frame.body


def parse_bits(payload: bytes) -> Frame:
    frame = _parse(payload, b"B")
    return _sized(frame, 2 * ((frame.members + 7) // 8))


def _parse(payload: bytes, kind: bytes) -> Frame:
    if len(payload) < _HEADER.size:
        raise ValueError("the frame is shorter than its header")
    version, found, slot, checksum, members = _HEADER.unpack_from(payload)
    if (version, found) != (VERSION, kind):
        raise ValueError(f"not a {kind.decode()} frame of version {VERSION}")
    _check_size(members, len(payload))
    return Frame(slot, checksum, members, payload[_HEADER.size :])


def _sized(frame: Frame, size: int) -> Frame:
    if len(frame.body) != size:
        raise ValueError(f"{frame.members} members take {size} bytes, not {len(frame.body)}")
    return frame


def _check_size(members: int, size: int) -> None:
    if members > MAX_MEMBERS or size > MAX_FRAME_BYTES:
        raise ValueError(
            f"a gateway is limited to {MAX_MEMBERS} members and {MAX_FRAME_BYTES} bytes a frame"
        )
