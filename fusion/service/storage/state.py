"""Keeps an estimator's calibration in a JSON file: {"format": 2, "calibration": {...}}."""

import json
import logging
import os
import tempfile
from pathlib import Path

from fusion.estimators.protocol import Calibrating
from fusion.service.storage.appender import set_aside
from onebit_base.errors import InputError, file_errors

log = logging.getLogger(__name__)

FORMAT = 2


class StateFile:
    def __init__(self, path: Path, estimator: Calibrating) -> None:
        self._path = path
        self._estimator = estimator
        self._saved = False

    def load(self) -> None:
        """Restore what the file holds, if anything, and make sure that it can be written."""
        with file_errors(f"state: cannot use {self._path}"):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._path.exists():
                self._restore(self._path.read_bytes())
            tempfile.TemporaryFile(dir=self._path.parent).close()
        log.info("keeping the calibration in %s", self._path)

    def save(self) -> None:
        """Replace the file in one step, so that a crash leaves the old one or the new one."""
        draft = self._path.with_name(f"{self._path.name}.part")
        if not self._saved and draft.exists():
            set_aside(draft, "state's draft", "an earlier save was cut short")
        self._saved = True
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps({"format": FORMAT, "calibration": self._estimator.state()}))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)

    def _restore(self, content: bytes) -> None:
        try:
            stored = json.loads(content)
            version = stored["format"]
            if version in range(1, FORMAT + 1):  # the estimator migrates an earlier one
                self._estimator.restore(stored["calibration"])
                return
            if not version > FORMAT:
                raise ValueError(f"there is no format {version!r}")
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            set_aside(self._path, "state file", f"{type(error).__name__}: {str(error)[:200]}")
            return
        raise InputError(
            f"state: {self._path} has format {version}, from a newer onebit than this one "
            f"(format {FORMAT}). Upgrade, or name another file"
        )
