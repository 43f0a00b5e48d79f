"""Calls functions in other Python processes. Functions and results must be picklable."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from onebit_base.errors import OnebitError
from onebit_base.processes import child, python_module, time_limit

Result = TypeVar("Result")


class WorkerLostError(OnebitError):
    """The process was killed, or took too long."""


class Worker(contextlib.ExitStack):
    """One process, which runs until `close`."""

    def __init__(self) -> None:
        super().__init__()
        self.enter_context(
            contextlib.suppress(BrokenPipeError)
        )  # closing the pipe of a dead worker
        pipe = subprocess.PIPE
        self._process = self.enter_context(child(python_module(__name__), stdin=pipe, stdout=pipe))

    def call(self, task: Callable[[], Result], seconds: float = 86_400) -> Result:
        """What the task returns there. An `OnebitError` that it raises is raised here."""
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            with time_limit(process, seconds):
                pickle.dump(task, process.stdin)
                process.stdin.flush()
                answer: Result | OnebitError = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise WorkerLostError("a worker process was lost; did memory run out?") from None
        if isinstance(answer, OnebitError):
            raise answer
        return answer


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(tasks: Sequence[Callable[[], Result]], jobs: int) -> Iterator[Result]:
    """The results in order, from this many processes at a time."""
    if (jobs := min(jobs, len(tasks))) <= 1:
        yield from (task() for task in tasks)
        return
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(task: Callable[[], Result]) -> Result:
        worker = idle.get()
        try:
            return worker.call(task)
        finally:
            idle.put(worker)

    # The workers end first, so that no thread is left waiting for one.
    with ThreadPoolExecutor(jobs) as threads, contextlib.ExitStack() as workers:
        for _ in range(jobs):
            idle.put(workers.enter_context(Worker()))
        yield from threads.map(run, tasks)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a task prints must not mix with its answer
    while True:
        task = pickle.load(sys.stdin.buffer)
        try:
            answer = task()
        except OnebitError as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError):
        _serve()
