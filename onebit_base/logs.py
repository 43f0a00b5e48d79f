"""Warnings that a flood cannot turn into a flood of log lines."""

import logging
import math
import time
from collections.abc import Hashable


class Throttle:
    """Logs each kind of warning at most once in a while. Kinds must be few: they are kept."""

    def __init__(self, logger: logging.Logger, seconds: float = 60) -> None:
        self._logger = logger
        self._seconds = seconds
        self._logged_at: dict[Hashable, float] = {}

    def warn(self, kind: Hashable, message: str, *values: object) -> None:
        now = time.monotonic()
        if now - self._logged_at.get(kind, -math.inf) >= self._seconds:
            self._logged_at[kind] = now
            self._logger.warning(message, *values)
