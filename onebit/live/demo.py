"""A broker, the centre and a simulated fleet at once, with a live view in the terminal."""

import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from broker.ports import free_port
from broker.server.local import local_broker
from broker.settings import Address, MqttSettings
from fusion.service.monitor.live import rate
from fusion.service.settings import HttpSettings
from fusion.service.status import Report, Status
from onebit.live.services import centre, run_fleet, stop_after
from onebit.settings import Settings
from onebit.settings.scenario import Scenario
from onebit_base.workers import Worker

_BARS = "▁▂▃▄▅▆▇█"
_PATIENCE_SECONDS = 5.0  # added to the deadline, so that a busy machine loses no bit
_PLAIN_SECONDS = 2  # between lines, where the output is no terminal
_SHOWN_SLOTS = 50  # as many bars as fit a line


def run_demo(settings: Settings, slots: int | None, stop: threading.Event) -> None:
    address = Address("127.0.0.1", free_port())
    # The fleet is one client, however many nodes it plays.
    with local_broker(address, nodes=1) as broker, tempfile.TemporaryDirectory() as folder:
        settings = _for_every_bit(settings, slow_broker=bool(broker.without_mosquitto))
        scenario = Scenario(settings)
        own = {
            "mqtt": MqttSettings(port=address.port),
            "http": HttpSettings(port=free_port()),
            "nodes": scenario.network.roster,
            # Simulated nodes must not touch a real network's calibration, record or trace.
            "state": Path(folder, "state.json"),
            "record": None,
            "trace": None,
            "reference": settings.reference.model_copy(update={"topic": None, "field": None}),
        }
        console = Console(highlight=False, markup=False, soft_wrap=True)
        if settings.record or settings.trace:
            console.print("The demo writes no `record` or `trace`; `onebit stack` and `fusion` do.")
        settings = settings.model_copy(update=own)
        route = " behind a gateway" if settings.simulation.gateways == 1 else ""
        console.print(f"{len(scenario.ids)} nodes{route} on {address}, through {broker.name}")
        console.print(f"Open http://127.0.0.1:{settings.http.port}/ (Ctrl-C stops)")
        with centre(settings) as service, ThreadPoolExecutor(1) as pool:
            stop_after(service, slots, stop)
            play = _run_fleet_apart if settings.slot.block else run_fleet
            fleet = pool.submit(play, settings, scenario, stop)
            fleet.add_done_callback(lambda _: stop.set())
            view = _View(service.status, console)
            service.listeners.append(view.print_if_due)
            try:
                with Live(console=console, get_renderable=view.table, refresh_per_second=8):
                    service.run(stop)
            finally:
                stop.set()
            fleet.result()
        if not console.is_terminal:
            console.print()


def _for_every_bit(settings: Settings, *, slow_broker: bool) -> Settings:
    """Settings under which even a slow machine uses every bit, unless they simulate a delay."""
    slot, simulation = settings.slot, settings.simulation
    if simulation.delay:
        return settings
    if slot.block:
        # Here a longer deadline costs memory and a later start, so only a slow broker gets one.
        patient = slow_broker and not simulation.loss
        needed = settings.rules(None).block_deadline
    else:
        may_relay = settings.limits.gateway_nodes and "gateways" not in simulation.model_fields_set
        if slow_broker and may_relay:  # two messages a slot, in place of two a node
            simulation = simulation.model_copy(update={"gateways": 1})
        # A slot closes with its last bit, so patience costs nothing unless bits are lost.
        patient = bool(simulation.gateways) or not simulation.loss
        needed = settings.rules(None).deadline_for(1, 1)
    if patient and slot.deadline is None:
        slot = slot.model_copy(update={"deadline": needed + _PATIENCE_SECONDS})
    return settings.model_copy(update={"slot": slot, "simulation": simulation})


def _run_fleet_apart(settings: Settings, scenario: Scenario, stop: threading.Event) -> None:
    """Blocks come in real time, so the fleet must not share the interpreter's lock."""
    with ThreadPoolExecutor(1) as pool, Worker() as worker:
        playing = pool.submit(worker.call, partial(_play_to_the_end, settings, scenario), 1e9)
        while not stop.wait(0.1):
            if playing.done():
                return playing.result()
    return None


def _play_to_the_end(settings: Settings, scenario: Scenario) -> None:
    run_fleet(settings, scenario, threading.Event())
    # The centre estimates the last slots once it has given up on further blocks.
    rules = settings.rules(None)
    time.sleep(2 * (rules.block_deadline + (rules.block or 0) * rules.period))


class _View:
    def __init__(self, status: Status, console: Console) -> None:
        self._status = status
        self._console = console
        self._printed_at = time.monotonic()

    def print_if_due(self, _: Report) -> None:
        now = time.monotonic()
        # A pipe or a log file cannot be redrawn, so it gets a line now and then.
        if not self._console.is_terminal and now - self._printed_at >= _PLAIN_SECONDS:
            self._printed_at = now
            self._console.print("  ".join(f"{name} {text}" for name, text in self._rows().items()))

    def table(self) -> Table:
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold")
        for name, text in self._rows().items():
            table.add_row(name, Text(text))
        if values := [report.estimate.value for _, report in self._recent()]:
            low, span = min(values), (max(values) - min(values)) or 1
            bars = "".join(_BARS[round((value - low) / span * 7)] for value in values)
            table.add_row("", Text(bars if self._console.encoding == "utf-8" else "", "cyan"))
        return table

    def _recent(self) -> list[tuple[float, Report]]:
        return list(self._status.history.copy())[-_SHOWN_SLOTS:]

    def _rows(self) -> dict[str, str]:
        if not (reports := self._recent()):
            return {"estimate": "waiting for the first slot"}
        _, last = reports[-1]
        score = self._status.accuracy.score()
        return {
            "estimate": f"{last.estimate.value:.6g}",
            "reference": "-" if last.reference is None else f"{last.reference:.6g}",
            "NMSE": "-" if score is None or score.nmse is None else f"{score.nmse:.2e}",
            "bits": str(last.estimate.nodes),
            "slots/s": f"{rate(self._status) or 0:.1f}",
        }
