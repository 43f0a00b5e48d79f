"""From bytes to lines of text, whatever the encoding and the line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nodes.recordings.advice import UnclearError
from onebit_base.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or locked workbook: save it as .xlsx or CSV",
    b"PK\x03\x04": "a workbook or a zip archive: save the table as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"\x93NUMPY": "a NumPy array: write it with numpy.savetxt",
    b"\x89HDF": "HDF5: save the readings as a NumPy array or as CSV",
    b"fLaC": "FLAC sound: convert it to WAV",
    b"OggS": "Ogg sound: convert it to WAV",
    b"%PDF-": "a PDF document: export the table as CSV",
    b"SQLite format": "a database: export the table as CSV",
}
# Western text has its accents singly or in pairs. Not so other scripts, nor UTF-8 with a bad byte.
_NOT_WESTERN = re.compile(rb"[\0\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a\x1c-\x1f]")
_CODE_PAGES = ("cp1250", "cp1251", "cp932", "gbk")


@dataclass(frozen=True, slots=True)
class Text:
    path: Path
    data: bytes
    encoding: str
    guessed: bool = False
    """The file is not Unicode and names no code page, so its letters may be others."""

    def lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")


def decode(path: Path, data: bytes, encoding: str | None = None) -> Text:
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}")
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data[:400])
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if not known and not _NOT_WESTERN.search(data) and not _is_binary(data):
            return Text(path, data, "cp1252", guessed=True)
        if not known and _is_binary(data):
            raise _unknown_format(path) from None
        if not known and b"\0" in data:  # no code page would help
            raise _stray_nul(path, data.decode("latin-1")) from None
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise UnclearError(
            f"{path}, line {line}: this is not {known or 'UTF-8'} text; save it as UTF-8",
            (f"--encoding {name}" for name in _CODE_PAGES),
            ", or name its code page, such as with {}",
        ) from None
    if "\0" in text:
        if not known and _is_binary(data):
            raise _unknown_format(path)
        raise _stray_nul(path, text)
    return Text(path, data, known or "utf-8")


def _is_binary(data: bytes) -> bool:
    """Text in any code page has next to no control characters, and other data has an eighth."""
    start = data[:4096]
    return len(_CONTROL.findall(start)) > max(2, len(start) / 50)


def _stray_nul(path: Path, text: str) -> InputError:
    line = text.count("\n", 0, text.index("\0")) + 1
    return InputError(f"{path}, line {line}: a NUL byte; the file is damaged or is not text")


def _unknown_format(path: Path) -> InputError:
    return InputError(
        f"{path} is not text, nor WAV, NumPy, MATLAB, Excel or Parquet; export it as one of these"
    )


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 > 3 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
