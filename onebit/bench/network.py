"""Whole networks through mosquitto on loopback: a broker, a centre and a fleet, a process each."""

import contextlib
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from broker.ports import free_port, listen
from broker.server.capacity import shortfall
from broker.server.local import local_broker
from broker.settings import Address
from fusion.core.rules import Rules
from nodes.simulated.samples import Stretch
from onebit.bench.growth import growth_rows
from onebit.bench.row import BenchRow
from onebit.offline.counted import play_counted
from onebit.settings import Settings
from onebit.settings.scenario import Scenario
from onebit_base.errors import OnebitError
from onebit_base.processes import child, find_program, python_module

Figures = dict[str, float]

_RATE = "slots_per_second"
_TIMEOUT_SECONDS = 900  # no measurement takes this long unless it has hung
_MEMORY_LIMIT_MB = 500  # the target for 100,000 nodes
_BLOCK = 1000  # ten blocks a second from each node
_HERTZ = 1e4  # the paper's rate of readings
_SKEW_SECONDS = 0.005  # the standard deviation of the clocks' errors, as with NTP over Wi-Fi


def rate_rows(quick: bool) -> Iterator[BenchRow]:
    rounds, seconds = (1, 0.2) if quick else (3, 2)
    for nodes in (100,) if quick else (100, 1000):
        # In turns, so that a passing load falls on all alike.
        bare, direct, relayed, traced = [], [], [], []
        for _ in range(rounds):
            bare.append(_bare(nodes, seconds))
            direct.append(_ours(nodes, seconds))
            if nodes == 100:
                relayed.append(_ours(nodes, seconds, gateways=1))
                traced.append(_ours(nodes, seconds, 1, {"trace": "bits.trace"}))
        ours = _medians(direct)
        what, ceiling = f"{nodes:,} nodes, own topics", _medians(bare)[_RATE]
        yield BenchRow(what, "bare paho loop", "slots/s", ours[_RATE], ceiling, 0.8, details=ours)
        if relayed:
            packed, what = _medians(relayed), f"{nodes} nodes, one gateway"
            yield BenchRow(
                what, "own topics", "slots/s", packed[_RATE], ours[_RATE], 10, details=packed
            )
            kept = _medians(traced)
            rates = kept[_RATE], packed[_RATE]
            yield BenchRow(f"{what}, with a trace", "without", "slots/s", *rates, 0.9, details=kept)


def scale_rows(quick: bool) -> Iterator[BenchRow]:
    nodes, seconds = (1000, 0.2) if quick else (100_000, 4)
    methods = {"PIQP": {}, "exact": {"solver": "exact"}, "track": {"estimator": "track"}}
    for name, method in methods.items():
        small, large = (_ours(size, seconds, 10, method) for size in (nodes // 10, nodes))
        what, times = (
            f"{nodes:,} nodes, 10 gateways, {name}",
            (1e3 / large[_RATE], 1e3 / small[_RATE]),
        )
        yield BenchRow(what, f"{nodes // 10:,} nodes", "ms/slot", *times, at_most=15, details=large)
        yield BenchRow(what, "the limit", "MB", large["megabytes"], _MEMORY_LIMIT_MB, at_most=1)


def connection_rows(quick: bool) -> Iterator[BenchRow]:
    """A connection counts if the real centre gets its bit in every slot."""
    nodes = 50 if quick else 5000
    what, against = f"{nodes:,} nodes, a connection each", "those started"
    if lack := shortfall(nodes):
        yield BenchRow(what, against, "nodes", skipped=lack)
        return
    with (
        # Held until the centre needs it, since the crowd takes thousands of the free ports.
        listen(Address("127.0.0.1", 0), "http") as held,
        _network({"http": {"port": held.getsockname()[1]}}) as (port, settings),
        _start("onebit.bench.crowd", port, nodes) as crowd,
    ):
        assert crowd.stdout
        if not int(crowd.stdout.readline() or 0):
            raise OnebitError("no node could connect to the broker")
        held.close()
        figures = _result("onebit.bench.subject", "crowd", settings, nodes)
    yield BenchRow(what, against, "nodes", figures["fewest_bits"], nodes, 1, details=figures)


def why_no_mosquitto() -> str | None:
    if not find_program("mosquitto"):
        return "mosquitto is not installed"
    with local_broker(Address("127.0.0.1", free_port()), nodes=1) as broker:
        return broker.without_mosquitto


def memory_rows(quick: bool) -> Iterator[BenchRow]:
    slots = 500 if quick else 100_000
    with _network({}) as (port, settings), _start("onebit.bench.churn", port):
        figures = _result("onebit.bench.subject", "memory", settings, slots)
    what, against = f"{slots:,} slots of churn", f"after {slots // 10:,}"
    yield BenchRow(what, against, "MB", figures["late"], figures["early"], at_most=1.1)


def block_rows(quick: bool) -> Iterator[BenchRow]:
    steered_bits, block_bits = _bits_a_reading(None), _bits_a_reading(_BLOCK)
    what = f"a reading on the wire, blocks of {_BLOCK:,}"
    yield BenchRow(what, "the limit", "bits", block_bits, 1.6, at_most=1)
    yield BenchRow(what, "steered", "bits", block_bits, steered_bits, inverse=True)
    yield from growth_rows(quick)

    nodes, seconds = (10, 0.3) if quick else (100, 10)
    methods = {"exact": {"solver": "exact"}, "track": {"estimator": "track"}}
    for name, method in list(methods.items())[: 1 if quick else None]:
        what, unit = f"{nodes} nodes in blocks, {name}", "readings/s"
        live = _in_blocks(nodes, _HERTZ, 3 * seconds, method)
        rates = live["readings_per_second"], nodes * _HERTZ
        # Batches are 0.1 s apart, so the ends of a run blur its rate by about 1%.
        yield BenchRow(f"{what}, 10 kHz", "sent", unit, *rates, 0.98, details=live)
        yield BenchRow(what, "the limit", "MB", live["megabytes"], 300, at_most=1)
        sizes = live["megabytes"], live["early_megabytes"]
        yield BenchRow(what, "a quarter into the run", "MB", *sizes, at_most=1.1)
        # Blocks cannot be asked for faster, so the fleet sends what should just fill a core.
        hertz = 0.95 * rates[0] / nodes / live["share_of_a_core"]
        most = live if quick else _in_blocks(nodes, hertz, seconds, method)
        steered = _ours(nodes, seconds / 2, method=method)
        rates = most["readings_per_second"], steered[_RATE] * steered["bits_a_slot"]
        yield BenchRow(f"{what}, flat out", "steered", unit, *rates, 50, details=most)


def clock_rows(quick: bool) -> Iterator[BenchRow]:
    nodes, seconds = (5, 0.3) if quick else (100, 10)
    signal = {"kind": "noise", "frequency": 200}
    runs = []
    for skew, align in ((_SKEW_SECONDS, 8 * _SKEW_SECONDS), (0, 0)):
        given = {
            "slot": {"period": 1 / _HERTZ, "block": _BLOCK, "align": align},
            "simulation": {"nodes": nodes, "skew": skew, "signal": signal},
            "estimator": "track",
        }
        with (
            _network(given) as (_, settings),
            _start("onebit", "nodes", "-c", settings, stderr=subprocess.DEVNULL),
        ):
            runs.append(_result("onebit.bench.subject", "blocks", settings, seconds))
    skewed, true = runs
    what = f"{nodes} nodes at 10 kHz, clocks {1e3 * _SKEW_SECONDS:g} ms apart, aligned"
    yield BenchRow(what, "true clocks", "NMSE", skewed["nmse"], true["nmse"], at_most=2)
    rates = skewed["readings_per_second"], nodes * _HERTZ
    yield BenchRow(what, "sent", "readings/s", *rates, 0.98, details=skewed)


def _in_blocks(nodes: int, hertz: float, seconds: float, method: dict[str, str]) -> Figures:
    given = {"slot": {"period": 1 / hertz, "block": _BLOCK}, "simulation": {"nodes": nodes}}
    with (
        _network(given | method) as (_, settings),
        _start("onebit.bench.looped", settings, stderr=subprocess.DEVNULL),
    ):
        return _result("onebit.bench.subject", "blocks", settings, seconds)


def _bits_a_reading(block: int | None) -> float:
    """The packets of the default fleet, both ways, as `onebit replay` counts them."""
    settings = Settings.model_validate({"slot": {"block": block}, "solver": "exact"})
    scenario = Scenario(settings)
    readings, references = next(scenario.stretches(np.random.default_rng(0), block or 100))
    estimator = scenario.network.recipe.build(for_blocks=bool(block))
    stretch, rules = Stretch(readings, references), Rules(1 / _HERTZ, block=block)
    return 8 * play_counted(estimator, scenario.ids, rules, stretch)[1].total / readings.size


def _ours(
    nodes: int, seconds: float, gateways: int = 0, method: dict[str, str] | None = None
) -> Figures:
    simulation = {"nodes": nodes, "gateways": gateways, "signal": {"frequency": 50}}
    with (
        _network({"simulation": simulation, **(method or {})}) as (_, settings),
        _start("onebit", "nodes", "-c", settings, stderr=subprocess.DEVNULL),
    ):
        figures = _result("onebit.bench.subject", "speed", settings, seconds)
    if figures.pop("failed_slots"):
        raise OnebitError(f"the solver failed on a slot of {nodes} nodes")
    if figures["bits_a_slot"] < 0.99 * nodes:
        raise OnebitError(f"only {figures['bits_a_slot']:.0f} of {nodes} bits a slot were used")
    return figures


def _bare(nodes: int, seconds: float) -> Figures:
    with (
        _network({}) as (port, _),
        _start("onebit.bench.bare", "nodes", port, nodes, seconds) as fleet,
    ):
        assert fleet.stdout
        fleet.stdout.readline()
        return _result("onebit.bench.bare", "centre", port, nodes, seconds)


def _medians(rounds: list[Figures]) -> Figures:
    return {name: statistics.median(figures[name] for figures in rounds) for name in rounds[0]}


@contextlib.contextmanager
def _network(settings: dict[str, Any]) -> Iterator[tuple[int, Path]]:
    port = free_port()
    with local_broker(Address("127.0.0.1", port), nodes=1), tempfile.TemporaryDirectory() as folder:
        common = {
            "mqtt": {"port": port},
            "http": {"port": free_port()},
            "slot": {"period": 0, "deadline": 10},
            "state": "state.json",
        }
        path = Path(folder, "bench.yaml")
        path.write_text(json.dumps(common | settings))
        yield port, path


def _start(
    module: str, *arguments: object, **options: Any
) -> contextlib.AbstractContextManager[subprocess.Popen[bytes]]:
    # The user's overrides could point the load at a real broker.
    environment = {key: text for key, text in os.environ.items() if not key.startswith("ONEBIT_")}
    command = [*python_module(module), *map(str, arguments)]
    return child(command, env=environment, stdout=subprocess.PIPE, **options)


def _result(module: str, *arguments: object) -> Figures:
    with _start(module, *arguments) as process:
        try:
            return dict(json.loads(process.communicate(timeout=_TIMEOUT_SECONDS)[0]))
        except (ValueError, subprocess.TimeoutExpired):
            raise OnebitError(f"{module} gave no result") from None
