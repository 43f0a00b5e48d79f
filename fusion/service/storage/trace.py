"""Appends every slot's thresholds and bits to the trace."""

import re
from collections.abc import Sequence
from pathlib import Path

from fusion.core.bits import Bits
from fusion.core.trace import format_bits, format_roster, last_batch_time
from fusion.service.storage.appender import Appender

# Each power cut can leave a part of the first mark, or zeros in place of what was written.
_START = re.compile(rb"(?:1|1b|1bi|\0)*(?:1bit|\Z)")
_TAIL_BYTES = 4_000_000  # more than the largest batch


class TraceFile(Appender):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "trace")
        self._ids: Sequence[str] | None = None
        self._digest = 0
        self._announced = False

    def append(self, bits: Bits) -> None:
        opens = self._ids is None
        if bits.ids is not self._ids:
            self.header, self._digest = format_roster(bits.ids)
            self._ids, self._announced = bits.ids, False
        announced, self._announced = self._announced, False  # a failed write may tear the roster
        self.write(format_bits(bits, self._digest, opens), headed=not announced)
        self._announced = True

    def last_time(self) -> float | None:
        return last_batch_time(self._tail(_TAIL_BYTES))

    def _adopt(self, start: bytes) -> bool:
        return bool(_START.match(start))
