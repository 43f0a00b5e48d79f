"""Appends every estimate to a CSV. A file of an earlier format goes on in its own columns."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

from fusion.estimators.protocol import Estimates
from fusion.service.storage.appender import Appender, set_aside

_HEADERS = (  # of formats 1 and 2
    b"slot,time,value,std,nodes,saturated,reference",
    b"slot,time,value,std,nodes,saturated,reference,settled",
)
_ROW = re.compile(rb"\d+,[\d.]+,[^,]+,[^,]*,\d+,[01],[^,]*(,[01])?")
_TAIL_BYTES = 65_536  # more than the zeros that a power cut leaves at the end


class Record(Appender):
    header, separator = _HEADERS[-1] + b"\n", b"\n"

    def __init__(self, path: Path) -> None:
        super().__init__(path, "record")

    def append(self, found: Estimates, times: Sequence[float], references: Sequence[float]) -> None:
        """A row for each slot that has an estimate. NaN leaves its cell empty."""
        values = found.values.tolist()
        columns = (
            found.slots.tolist(),
            times,
            values,
            found.stds.tolist(),
            found.nodes.tolist(),
            map(int, found.saturated.tolist()),
            references,
            map(int, found.settled.tolist()),
        )
        rows = zip(*columns[: self.header.count(b",") + 1], strict=True)
        lines = (
            ",".join(map(str, row)) + "\n"
            for row, value in zip(rows, values, strict=True)
            if not math.isnan(value)
        )
        self.write("".join(lines).replace("nan", "").encode())

    def last_time(self) -> float | None:
        """That of the last whole row."""
        for line in reversed(self._tail(_TAIL_BYTES).split(b"\n")[1:-1]):
            if _ROW.fullmatch(line.strip()):
                with contextlib.suppress(ValueError):
                    return float(line.split(b",")[1])
        return None

    def _adopt(self, start: bytes) -> bool:
        line = start.removeprefix(b"\xef\xbb\xbf").partition(b"\n")[0].strip()
        if line in _HEADERS:
            self.header = line + b"\n"
            return True
        # A power cut leaves a part of the header, or zeros in place of what was written.
        cut, rest = b"\0" in line or b"\n" not in start, line.replace(b"\0", b"")
        if ours := (cut and _HEADERS[-1].startswith(rest)) or bool(_ROW.fullmatch(rest)):
            set_aside(self._path, "record", "it has no header")
        return ours
