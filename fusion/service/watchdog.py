"""Ends a centre that has hung. systemd and Compose restart only a process that has exited."""

import contextlib
import faulthandler
import logging
import os
import threading
from collections.abc import Iterator

from fusion.service.status import Status

log = logging.getLogger(__name__)

_GRACE_SECONDS = 60  # after the health checks fail, so that a supervisor can act first


@contextlib.contextmanager
def exit_when_hung(status: Status) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        # Looks are counted, not timed, so that a process that was suspended is not blamed.
        looks = 0
        while not done.wait(1):
            looks = looks + 1 if status.hung else 0
            if looks >= _GRACE_SECONDS:
                log.critical("the centre has hung, and exits. Its threads were here:")
                faulthandler.dump_traceback()
                os._exit(1)

    threading.Thread(target=watch, name="watchdog", daemon=True).start()
    try:
        yield
    finally:
        done.set()
