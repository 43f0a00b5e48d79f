"""How the time of `track` in blocks grows with the slots and with the nodes, without a broker."""

import time
from collections.abc import Iterator

import numpy as np

from fusion.core.rules import Rules
from nodes.simulated.samples import Stretch
from onebit.bench.row import BenchRow
from onebit.offline.counted import play_counted
from onebit.settings import Settings
from onebit.settings.scenario import Scenario

_GROWTH = 10  # times the slots, or the nodes
_MOST_GROWTH = 12  # times the time: linear, with a margin for caches
_BLOCKS = 8  # in the smaller run, so that the cold start is a small part of it


def growth_rows(quick: bool) -> Iterator[BenchRow]:
    nodes, block, rounds = (4, 16, 1) if quick else (100, 256, 3)
    slots = _BLOCKS * block
    _seconds(nodes, slots, block)  # a warm-up, since the first run loads the code
    sizes = (nodes, slots), (nodes, _GROWTH * slots), (_GROWTH * nodes, slots)
    # In turns, so that a passing load falls on all alike.
    times = [[_seconds(*size, block) for size in sizes] for _ in range(rounds)]
    base, longer, wider = np.median(times, axis=0).tolist()
    against = f"{slots:,} slots of {nodes} nodes"
    for what, seconds in (("slots", longer), ("nodes", wider)):
        name = f"track in blocks, offline, ten times the {what}"
        yield BenchRow(name, against, "s", seconds, base, at_most=_MOST_GROWTH)


def _seconds(nodes: int, slots: int, block: int) -> float:
    """Processor time for the default fleet's readings, played as `onebit replay` plays them."""
    given = {"estimator": "track", "slot": {"block": block}, "simulation": {"nodes": nodes}}
    settings = Settings.model_validate(given)
    scenario = Scenario(settings)
    stretch = Stretch(*next(scenario.stretches(np.random.default_rng(0), slots)))
    estimator = scenario.network.recipe.build(for_blocks=True)
    rules = Rules(1 / settings.simulation.sample_rate, block=block)
    started = time.process_time()
    play_counted(estimator, scenario.ids, rules, stretch)
    return time.process_time() - started
