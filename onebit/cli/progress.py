"""How far a long job has got: a bar on a terminal, and elsewhere a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, track

_SECONDS_A_LINE = 10


def steps(what: str, numbers: range) -> Iterator[int]:
    console = Console(stderr=True)
    if console.is_terminal:
        yield from track(numbers, what, console=console, transient=True)
        return
    due = time.monotonic() + _SECONDS_A_LINE
    for done, number in enumerate(numbers):
        if (now := time.monotonic()) >= due:
            due = now + _SECONDS_A_LINE
            print(f"{what}: {done / len(numbers):.0%}", file=sys.stderr)
        yield number


@contextmanager
def spinner(verb: str) -> Iterator[Callable[[str], None]]:
    """For a job of unknown length. Gives the function that says what it is working on."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn(verb + " {task.description}", markup=False)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("")
        yield lambda what: bar.update(task, description=what)
