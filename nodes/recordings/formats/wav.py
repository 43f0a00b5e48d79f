"""WAV files: a channel is a node, and a sample is a slot."""

import io
import re
import struct
from pathlib import Path

from nodes.recordings.formats.packed import opening
from nodes.recordings.tables.arrays import numbered, table_of
from nodes.recordings.tables.table import Table
from onebit_base.errors import InputError

MAGIC = re.compile(rb"(RIFF|RIFX|RF64)....WAVE", re.DOTALL)

_ADVICE = "export it again as PCM or float"
_EXTENSIBLE = 0xFFFE  # the format that states how many of its bits are valid
_MOST_CHUNKS = 1000  # real files have a handful
_CHUNK_NAME = re.compile(rb"[ -~]{4}|ID3.")  # taggers append an ID3 tag without a chunk


def wav(path: Path, data: bytes) -> Table:
    """Integer samples keep their values: a 24-bit file gives 24-bit numbers."""
    from scipy.io import wavfile

    order = ">" if data.startswith(b"RIFX") else "<"
    with opening(path, "a WAV file that can be read", _ADVICE):
        bits = _sample_bits(path, _chunks(path, data, order)[b"fmt "], order)
        rate, samples = wavfile.read(io.BytesIO(data))
    if samples.dtype.kind == "i":
        # scipy puts a sample's bits at the top of the next wider integer.
        samples = samples >> max(0, 8 * samples.itemsize - bits)
    table = table_of(path, numbered(samples[:, None] if samples.ndim == 1 else samples))
    table.period = 1 / rate
    table.full_scale = 1.0 if samples.dtype.kind == "f" else 2.0 ** (min(bits, 32) - 1)
    return table


def _chunks(path: Path, data: bytes, order: str) -> dict[bytes, memoryview]:
    """Refuses sizes that do not fit the file, where scipy would give a part of the samples."""
    chunks: dict[bytes, memoryview] = {}
    start = 12
    while start + 8 <= len(data) and len(chunks) < _MOST_CHUNKS:
        name, size = struct.unpack_from(f"{order}4sI", data, start)
        if name in chunks or not _CHUNK_NAME.fullmatch(name):
            break
        if name == b"data" and b"ds64" in chunks:
            (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
        chunks[name] = memoryview(data)[start + 8 : start + 8 + size]
        if name == b"data":
            _check_samples(path, data, start + 8, size)
            break
        start += 8 + size + size % 2
    if not {b"fmt ", b"data"} <= chunks.keys():
        raise _damaged(path, "it lacks its format or its samples")
    # scipy looks for the samples only within the size that the file's first bytes state.
    (stated,) = struct.unpack_from(f"{order}I", data, 4)
    if 8 + stated <= start:
        raise _damaged(path, f"its header gives its whole size as {stated} bytes")
    return chunks


def _check_samples(path: Path, data: bytes, start: int, size: int) -> None:
    end = start + size
    # After the samples come padding, or another chunk, or nothing.
    rest = data[end:].lstrip(b"\0")
    more = len(rest) >= 8 and not _CHUNK_NAME.match(rest)
    if end > len(data) or more:
        raise InputError(
            f"{path} is a damaged or unfinished WAV file: its header promises {size:,} bytes of "
            f"samples, and {len(data) - start:,} follow; {_ADVICE}"
        )


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is a damaged WAV file: {cause}")


def _sample_bits(path: Path, layout: memoryview, order: str) -> int:
    """Refuses a format that no samples can have."""
    tag, channels, rate, frame_bytes, bits = struct.unpack_from(f"{order}HHI4xHH", layout)
    if not rate:
        raise _damaged(path, "its sample rate is 0")
    if not 0 < channels <= frame_bytes:
        raise _damaged(path, f"it claims {channels:,} channels in frames of {frame_bytes} bytes")
    valid = struct.unpack_from(f"{order}H", layout, 18)[0] if tag == _EXTENSIBLE else 0
    return int(valid or bits)
