"""Blocks: a node steers its own threshold, and sends many bits in one message.

The rule is adaptive delta modulation. A bit is 1 if the reading is at or above the threshold.
After each bit, and never after a skipped reading:

1. `run` counts the equal bits in a row, up to 8: positive for ones and negative for zeros.
2. `step` changes by GROWTH[|run| - 1], within 0 to TOP.
3. The threshold moves towards the reading by (4 + step % 4) << (step // 4) units of 2^-42, and
   is rounded to 24 significant bits, ties to even.

All of it is in integers. The rounding is that of adding two 32-bit floats, so every threshold is
such a float, and a platform may add floats instead. It also gives the step a floor in proportion
to the reading: a step too small to move the threshold repeats the bit, and so grows.

Only a stuck sensor takes `step` to TOP. The state then stands still, and the first bit that
differs makes it COLD again.

The message is little-endian, and decodes alone:

    version:u8     1
    count:u16      readings, 1 to 4096; plus 0x4000 if there is a time, and 0x8000 if a mask
    first:u32      how many readings the node took before these, skips included, modulo 2^32
    threshold:f32  the state before the first reading,
    step:u16       with (run + 8) << 9 added to the step
    time:u48       optional: the first reading's Unix time, in 1/65536 s
    mask           optional: 1 for a reading that was taken, and 0 for a skip
    bits           0 for a skip

The mask and the bits have the first reading in the lowest bit, and zeros up to a whole byte.
A node's next block has `first + count` as its `first`. So a greater one shows a loss, a smaller
one a repeated or late block, and 0 with a COLD state a node that has started again.
"""

import functools
import struct
from collections.abc import Sequence
from typing import NamedTuple

VERSION = 1
MAX_READINGS = 4096  # so that a block with its mask has little over a kilobyte
COUNTER_WRAP = 1 << 32  # `first` has 32 bits
TICKS_PER_SECOND = 1 << 16  # 15 µs, a sixth of a slot at 10 kHz

GROWTH = (-2, 1, 4, 4, 4, 4, 4, 8)
"""In quarters of an octave: a step shrinks when the bit changes, and a long run is a search.

Under bits that are pure noise the step must grow on average, or the threshold would freeze and
the noise could not be learned, while about a steady, quiet reading it must still shrink.
"""
TOP = 360
"""A step of 2^50. Step 0 is 2^-40."""

_UNIT = 2.0**-42  # every threshold and step is a whole number of these
_MAX_THRESHOLD = 2.0**76  # no step moves a threshold of this size
_TIMED = 0x4000  # added to `count` if the block has a time
_MASKED = 0x8000  # added to `count` if it has a mask
_HEADER = struct.Struct("<BHIfH")
_TIME_BYTES = 6  # 32 bits of seconds, and 16 of ticks
MAX_BLOCK_BYTES = _HEADER.size + _TIME_BYTES + 2 * MAX_READINGS // 8


def step_size(step: int) -> float:
    return ((4 + step % 4) << step // 4) * _UNIT


class RuleState(NamedTuple):
    """All that the rule remembers."""

    threshold: float
    step: int
    run: int

    def after(self, bit: bool) -> "RuleState":
        sign = 1 if bit else -1
        repeats = self.run * sign > 0
        if self.step == TOP:
            return self if repeats else COLD
        length = min(abs(self.run) + 1, len(GROWTH)) if repeats else 1
        step = min(max(self.step + GROWTH[length - 1], 0), TOP)
        level = int(self.threshold / _UNIT) + sign * int(step_size(step) / _UNIT)
        return RuleState(_round_to_24_bits(level) * _UNIT, step, sign * length)


COLD = RuleState(0.0, 160, 0)
"""A threshold of 0 and a step of 1."""


class Block(NamedTuple):
    first: int
    readings: int
    """The count, skips included."""
    start: RuleState
    masks: bytes
    """The mask and then the bits, as `broker.arrays.masks` packs and unpacks signs."""
    time: float | None = None

    @property
    def has_skips(self) -> bool:
        return not self.masks.startswith(_full_mask(self.readings))


class BlockEncoder:
    """One node's side: compare a reading with `threshold`, `add` the bit, and `take` the block.

    For a radio that limits its payload, give `max_bytes` and `take` whenever `is_full`. `dated`
    then leaves room for a time.
    """

    def __init__(
        self,
        state: RuleState = COLD,
        first: int = 0,
        *,
        max_bytes: int = MAX_BLOCK_BYTES,
        dated: bool = False,
    ) -> None:
        self.state = self._start = state
        self._first = first
        self._bits: list[bool | None] = []
        self._max_bytes = max_bytes
        self._dated = dated
        self._capacity(dated)  # refuses a limit that is too small

    @property
    def threshold(self) -> float:
        return self.state.threshold

    @property
    def is_full(self) -> bool:
        return len(self._bits) >= self._capacity(self._dated)

    def add(self, bit: bool | None) -> None:
        """None is a skipped reading."""
        if bit is not None:
            self.state = self.state.after(bit)
        self._bits.append(bit)

    def take(self, time: float | None = None) -> bytes:
        """The payload for as many readings as fit. `time` is that of the first of them."""
        count = self._capacity(time is not None)
        bits, self._bits = self._bits[:count], self._bits[count:]
        block = Block(self._first, len(bits), self._start, pack_bits(bits), time)
        self._first += len(bits)
        if self._bits:
            taken = (bit for bit in bits if bit is not None)
            self._start = functools.reduce(RuleState.after, taken, self._start)
        else:
            self._start = self.state
        return format_block(block)

    def _capacity(self, dated: bool) -> int:
        """How many readings fit. A block ends before its first skip if that holds more of them."""
        header = _HEADER.size + (_TIME_BYTES if dated else 0)
        if (room := self._max_bytes - header) < 2:
            raise ValueError(f"max_bytes: a block needs at least {header + 2}")
        unmasked = min(8 * room, self._bits.index(None)) if None in self._bits else 8 * room
        return min(max(unmasked, 8 * (room // 2)), MAX_READINGS)


def pack_bits(bits: Sequence[bool | None]) -> bytes:
    """A block's `masks`. None is a skipped reading."""
    size = _mask_bytes(len(bits))
    packed = bytearray(2 * size)
    for index, bit in enumerate(bits):
        if bit is not None:
            packed[index // 8] |= 1 << index % 8
        if bit:
            packed[size + index // 8] |= 1 << index % 8
    return bytes(packed)


def format_block(block: Block) -> bytes:
    """The counter and the time wrap, and a mask without skips is left out."""
    first, count, (threshold, step, run), masks, time = block
    _check_count(count)
    size = _mask_bytes(count)
    masked = block.has_skips
    flags = (_MASKED if masked else 0) | (0 if time is None else _TIMED)
    payload = _HEADER.pack(
        VERSION, count | flags, first % COUNTER_WRAP, threshold, step | (run + 8) << 9
    )
    if time is not None:
        ticks = round(time * TICKS_PER_SECOND) % (1 << 8 * _TIME_BYTES)
        payload += ticks.to_bytes(_TIME_BYTES, "little")
    return payload + (masks if masked else masks[size:])


def parse_block(payload: bytes) -> Block:
    """Raises ValueError on anything that no node could have sent."""
    if not _HEADER.size < len(payload) <= MAX_BLOCK_BYTES:
        raise ValueError(f"a block has {_HEADER.size + 1} to {MAX_BLOCK_BYTES} bytes")
    version, flags, first, threshold, packed = _HEADER.unpack_from(payload)
    if version != VERSION:
        raise ValueError(f"not a block of version {VERSION}")
    count = _check_count(flags & ~(_TIMED | _MASKED))
    size = _mask_bytes(count)
    body = _HEADER.size + (_TIME_BYTES if flags & _TIMED else 0)
    expected = body + size * (2 if flags & _MASKED else 1)
    if len(payload) != expected:
        raise ValueError(f"this block should have {expected} bytes, not {len(payload)}")

    start = RuleState(threshold, packed & 0x1FF, (packed >> 9) - 8)
    whole = abs(threshold) <= _MAX_THRESHOLD and threshold % _UNIT == 0
    if not whole or start.step > TOP or start.run > len(GROWTH):
        raise ValueError("the block starts from a state that the rule cannot reach")

    masks = payload[body:] if flags & _MASKED else _full_mask(count) + payload[body:]
    mask, bits = int.from_bytes(masks[:size], "little"), int.from_bytes(masks[size:], "little")
    if mask >> count or bits & ~mask:
        raise ValueError("the block has a bit for a reading that was not taken")
    ticks = int.from_bytes(payload[_HEADER.size : body], "little")
    return Block(first, count, start, masks, ticks / TICKS_PER_SECOND if flags & _TIMED else None)


def _round_to_24_bits(level: int) -> int:
    spare = level.bit_length() - 24
    if spare <= 0:
        return level
    odd = level >> spare & 1
    return (level + (1 << spare - 1) - 1 + odd) >> spare << spare


def _check_count(count: int) -> int:
    if not 1 <= count <= MAX_READINGS:
        raise ValueError(f"a block has 1 to {MAX_READINGS} readings, not {count}")
    return count


def _mask_bytes(count: int) -> int:
    return (count + 7) // 8


def _full_mask(count: int) -> bytes:
    return ((1 << count) - 1).to_bytes(_mask_bytes(count), "little")
