"""Where a reading comes from. Each source reads afresh every time, or raises."""

import math
import os
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from broker.payloads import parse_measurement
from onebit_base.errors import InputError
from onebit_base.processes import child, time_limit

_MAX_BYTES = 4096  # far more than a number takes, so a wrong file is refused unread
_COARSEST_MTIME = 2.0  # FAT rounds a file's time by up to this many seconds
_ONE_WIRE = re.compile(rb"((?:[0-9a-f]{2} )+): crc=[0-9a-f]{2} (YES|NO)\s+[0-9a-f ]*t=(-?\d+)\s*")


def parse_reading(text: bytes) -> float:
    """A bare number, or a DS18B20's `w1_slave` in °C. A number among words may be an error code."""
    if len(text) > _MAX_BYTES:
        raise ValueError(f"expected a number, found more than {_MAX_BYTES} bytes")
    if found := _ONE_WIRE.fullmatch(text):
        return _celsius(found[1].split(), found[2] == b"YES", int(found[3]))
    try:
        return parse_measurement(text, None)
    except ValueError:
        shown = text.strip()[:40].decode(errors="replace")
        raise ValueError(f"expected a number such as 21.5 and no more, found {shown!r}") from None


def _celsius(scratchpad: list[bytes], checked: bool, millidegrees: int) -> float:
    if not checked:
        raise ValueError("the DS18B20's checksum is wrong")
    if set(scratchpad) == {b"00"}:  # zeros pass the checksum
        raise ValueError("the DS18B20 sent only zeros: check its wiring")
    if millidegrees == 85_000 and scratchpad[6:7] != [b"10"]:  # a measured 85 °C has 10 there
        raise ValueError("the DS18B20 gave its power-on value: check its supply")
    if not -55_000 <= millidegrees <= 125_000:
        raise ValueError("the DS18B20 gave a value outside its range")
    return millidegrees / 1000


class _Age:
    """How long ago a file was written, on a machine whose clock may be wrong and may step."""

    def __init__(self, first: os.stat_result) -> None:
        self._version: tuple[int, int] | None = None
        self._looked_at = -math.inf
        self(first)

    def __call__(self, stat: os.stat_result) -> float:
        steady, wall = time.monotonic(), time.time()
        if (version := (stat.st_mtime_ns, stat.st_ino)) != self._version:
            # A date in the future says nothing, but the change came after our last look.
            age = wall - stat.st_mtime
            age = min(max(age, 0) if age > -_COARSEST_MTIME else math.inf, steady - self._looked_at)
            self._version, self._written = version, (steady - age, wall - age)
        self._looked_at = steady
        # The wall clock can step back, and the steady one stops while the machine sleeps.
        return max(steady - self._written[0], wall - self._written[1])


def from_file(path: Path, max_age: float | None = None) -> Callable[[], float]:
    """`max_age` is for a file that a logger rewrites; a sysfs file's own age means nothing."""
    if os.path.isdir(path) or not os.access(path, os.R_OK):  # noqa: PTH112
        raise InputError(f"{path} is not a file that this user can read")
    age_of = _Age(path.stat())

    def read() -> float:
        with path.open("rb") as file:
            if max_age is not None and (age := age_of(os.fstat(file.fileno()))) > max_age:
                if math.isinf(age):
                    raise ValueError(f"{path} is dated in the future, and has not changed since")
                raise ValueError(f"{path} was last written {age:.1f} s ago")
            return parse_reading(file.read(_MAX_BYTES + 1))

    return read


def read_command(command: str, timeout: float) -> float:
    """What a shell command prints. It is killed, pipeline and all, at the timeout."""
    with child(command, stdout=subprocess.PIPE) as process, time_limit(process, timeout):
        assert process.stdout
        text = process.stdout.read(_MAX_BYTES + 1)
        if len(text) <= _MAX_BYTES and process.wait():
            raise ValueError(f"the command ended with status {process.returncode}")
    return parse_reading(text)
