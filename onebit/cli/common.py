"""What the commands share."""

import logging
import os
import signal
import threading
import time
from pathlib import Path
from typing import Annotated

import typer

from onebit_base.loading import anchored

Config = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="The settings file (YAML).")
]
EstimatorName = Annotated[
    str | None,
    typer.Option(
        "--estimator",
        metavar="NAME",
        help="cqp (the default), track, or your own as FILE.py:NAME.",
        callback=lambda name: name and anchored(name, Path()),
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SlotLimit = Annotated[int | None, typer.Option("--slots", min=1, help="Stop after this many.")]


def start_service(level: int = logging.INFO) -> threading.Event:
    """Turn the log on, and give an event that Ctrl-C, SIGTERM or the terminal's closing sets."""
    logging.basicConfig(
        level=level, format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S"
    )
    stop = threading.Event()

    def on_signal(_number: int, _frame: object) -> None:
        # The handler may interrupt `stop.wait()` while that holds the event's lock.
        threading.Thread(target=stop.set).start()

    def stop_if_terminal_closes() -> None:
        for _ in range(10):  # a shell passes the signal on before it lets go of the terminal
            if not _has_terminal():
                stop.set()
            time.sleep(0.2)

    def on_hangup(_number: int, _frame: object) -> None:
        # Log rotation sends SIGHUP too. That needs no action, as files are followed by name.
        if had_terminal:
            threading.Thread(target=stop_if_terminal_closes, daemon=True).start()

    had_terminal = _has_terminal()
    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, on_hangup)
    return stop


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True
