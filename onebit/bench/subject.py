"""The real centre in a process of its own, with a stopwatch. It prints its figures as JSON.

`python -m onebit.bench.subject speed|blocks FILE SECONDS`, `... memory FILE SLOTS` or
`... crowd FILE NODES`
"""

import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from fusion.service.service import Service
from fusion.service.status import Report
from onebit.live.services import centre
from onebit.settings import load_settings

_WARM_UP_SLOTS = 25  # time for every node to join and for the signal to be found
_FEWEST_SLOTS = 10  # a figure rests on at least this many, however slow they are


def _resident_megabytes() -> float:
    """This process and its solver's."""
    process = psutil.Process()
    return sum(member.memory_info().rss for member in (process, *process.children())) / 1e6


def _speed(service: Service, seconds: float) -> dict[str, float]:
    stop, times, reports = threading.Event(), [], []

    def note(report: Report) -> None:
        times.append(time.monotonic())
        reports.append((report.latency, report.estimate.nodes))
        measured = len(times) - 1 - _WARM_UP_SLOTS
        if measured >= _FEWEST_SLOTS and times[-1] - times[_WARM_UP_SLOTS] >= seconds:
            stop.set()

    service.listeners.append(note)
    service.run(stop)
    latencies, bits = np.array(reports[_WARM_UP_SLOTS + 1 :]).T
    return {
        "slots_per_second": len(bits) / (times[-1] - times[_WARM_UP_SLOTS]),
        "failed_slots": service.status.solver_failures,
        "bits_a_slot": float(bits.mean()),
        "latency_median_ms": 1e3 * float(np.median(latencies)),
        "latency_p99_ms": 1e3 * float(np.percentile(latencies, 99)),
        "megabytes": _resident_megabytes(),
    }


def _crowd(service: Service, nodes: float) -> dict[str, float]:
    """Slots this large are slow, so the warm-up ends as soon as every node has joined."""
    stop = threading.Event()
    bits: list[int] = []

    def note(report: Report) -> None:
        if bits or report.estimate.nodes == nodes or service.status.slots > _WARM_UP_SLOTS:
            bits.append(report.estimate.nodes)
        if len(bits) >= _FEWEST_SLOTS:
            stop.set()

    service.listeners.append(note)
    service.run(stop)
    return {"fewest_bits": min(bits), "megabytes": _resident_megabytes()}


def _blocks(service: Service, seconds: float) -> dict[str, float]:
    """The first slots wait for nodes that may yet join, so measuring starts after them."""
    stop, status = threading.Event(), service.status
    marks: list[tuple[float, float, int, int]] = []
    sizes: list[float] = []

    def note(report: Report) -> None:
        now = time.monotonic()
        if marks or now - status.published[0][0] > min(seconds, 2 * status.delay):
            marks.append((now, time.process_time(), report.count, report.estimate.nodes))
            if not sizes and now - marks[0][0] >= seconds / 4:
                sizes.append(_resident_megabytes())
            if now - marks[0][0] >= seconds:
                stop.set()

    service.listeners.append(note)
    service.run(stop)
    times, cpu, slots, nodes = np.array(marks).T
    elapsed, errors = times[-1] - times[0], status.accuracy.score()
    return {
        "readings_per_second": float(slots[1:] @ nodes[1:] / elapsed),
        "share_of_a_core": float((cpu[-1] - cpu[0]) / elapsed),
        "shed_slots": status.shed_slots,
        "nmse": (errors and errors.nmse) or 0,
        "early_megabytes": sizes[0],
        "megabytes": _resident_megabytes(),
    }


def _memory(service: Service, slots: float) -> dict[str, float]:
    stop = threading.Event()
    figures: dict[str, float] = {}

    def note(_: Report) -> None:
        if service.status.slots >= slots // 10 and not figures:
            figures["early"] = _resident_megabytes()
        if service.status.slots >= slots:
            figures["late"] = _resident_megabytes()
            stop.set()

    service.listeners.append(note)
    service.run(stop)
    return figures


if __name__ == "__main__":
    task, path, length = sys.argv[1:]
    measure = {"speed": _speed, "blocks": _blocks, "memory": _memory, "crowd": _crowd}[task]
    with centre(load_settings(Path(path))) as subject:
        found = measure(subject, float(length))
    print(json.dumps(found))
