"""Child processes. Each leads a process group, and `end` is the one way in which they are ended."""

import atexit
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

_GRACE_SECONDS = 5.0  # for a child to save its state, before it is killed
# Asks Linux for a SIGTERM when the parent dies (PR_SET_PDEATHSIG), and becomes the command.
# Doing this between fork and exec, in `preexec_fn`, can deadlock a parent that has threads.
_TETHER = """
import ctypes, os, signal, sys
ctypes.CDLL(None).prctl(1, signal.SIGTERM)
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
if os.getppid() == int(sys.argv[1]):
    os.execvp(sys.argv[2], sys.argv[2:])
"""

_running: set[subprocess.Popen[Any]] = set()


def find_program(name: str) -> str | None:
    """Debian puts servers in /usr/sbin, which is not on an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


def python_module(name: str) -> list[str]:
    """The command that runs one of our modules, whatever the working folder holds."""
    launcher = [] if name == "onebit" else ["onebit_base.missing"]  # the command explains itself
    return [sys.executable, "-P", "-m", *launcher, name]


@contextlib.contextmanager
def child(command: str | Sequence[str], **options: Any) -> Iterator[subprocess.Popen[Any]]:
    """Run a command for the length of a `with` block. The options are those of `Popen`.

    Ctrl-C reaches the parent alone, which then stops its children in order. On Linux they also
    stop if the thread that started them is killed. A text is a brief shell command, which is
    spared the milliseconds that this costs.
    """
    shell = isinstance(command, str)
    if sys.platform == "linux" and not shell:
        command = [sys.executable, "-ISc", _TETHER, str(os.getpid()), *command]
    options.setdefault("stdin", subprocess.DEVNULL)
    with subprocess.Popen(command, shell=shell, start_new_session=True, **options) as process:
        _running.add(process)
        try:
            yield process
        finally:
            end(process)
            _running.discard(process)


def end(process: subprocess.Popen[Any], grace: float = _GRACE_SECONDS) -> None:
    """Ask a child and all that it started to end, and kill it if that takes `grace` seconds."""
    if sys.platform == "win32":
        process.kill()
        return
    with contextlib.suppress(OSError):  # the group is empty
        if grace:
            os.killpg(process.pid, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(grace)
        os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def time_limit(process: subprocess.Popen[Any], seconds: float) -> Iterator[None]:
    """Kill the child if the block takes longer than this."""
    timer = threading.Timer(seconds, end, (process, 0))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@atexit.register
def _end_all() -> None:
    """A daemon thread never leaves its `with` block."""
    for process in list(_running):
        end(process, 0)
