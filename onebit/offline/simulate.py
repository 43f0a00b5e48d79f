"""The loop without a broker, scored against the simulation's truth."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fusion.maths.arrays import Floats, Mask
from fusion.maths.scoring import Errors
from fusion.maths.unquantized import WeightedMean
from nodes.simulated.blocks import BlockFleet
from nodes.simulated.delay import Delay
from nodes.simulated.samples import Stretch
from onebit.offline.collect import collect
from onebit.offline.driver import Answer, Driver, play_blocks
from onebit.settings import Settings
from onebit.settings.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Figures:
    """Over the slots after the first fifth. A figure that cannot be had is None."""

    nmse: float | None
    nmse_unquantized: float | None
    rmse: float | None
    coverage: float | None
    """The share of slots whose truth lay within 1.96 `std` of the estimate."""
    slots_without_estimate: float | None
    bits_a_slot: float | None
    settled: float | None
    """The share of slots with a settled estimate."""


def simulate_run(settings: Settings, scenario: Scenario, slots: int, run: int) -> Figures:
    simulation, size = settings.simulation, len(scenario.roster)
    rng = np.random.default_rng([simulation.seed, run])
    recipe = dataclasses.replace(scenario.network.recipe, seed=int(rng.integers(2**63)))
    rules = settings.rules(scenario.network.roster)
    unquantized, by_roster = WeightedMean(scenario.noise, size), np.full(size, np.nan)
    known: list[tuple[float, float]] = []

    def note(readings: Floats, truth: float) -> Floats:
        by_roster[scenario.indices] = readings
        known.append((truth, unquantized(by_roster)))
        return readings

    def stretches(size: int) -> Iterator[Stretch]:
        for whole in scenario.stretches(rng, size):
            stretch = Stretch(*(part[: slots - len(known)] for part in whole))
            for readings, truth in zip(*stretch, strict=True):
                note(readings, truth)
            yield stretch
            if len(known) == slots:
                return

    ids = scenario.ids
    if rules.block:
        fleet = BlockFleet(len(ids), rules.block, rules.period, simulation, rng)
        estimator = recipe.build(for_blocks=True)
        batches = play_blocks(estimator, ids, rules, fleet, stretches(rules.block))
        played = collect(batches, slots=slots)
    else:
        delay: Delay[Answer] = Delay(simulation.delay, rng)
        driver = Driver(recipe.build(), ids, rules, scenario.gateways(), delay)
        samples = itertools.islice(scenario.samples(rng), slots)
        played = collect(driver.step(note(*sample)) for sample in samples)
    scored = slice(len(known) // 5, len(known))  # a recording may end before `slots`
    truths, yardsticks = np.array(known[scored]).T
    errors = played.values[scored] - truths
    margins = 1.96 * played.stds[scored] - np.abs(errors)
    overall = Errors.of(errors, truths)
    return Figures(
        nmse=overall.nmse,
        nmse_unquantized=Errors.of(yardsticks - truths, truths).nmse,
        rmse=overall.rmse,
        coverage=_mean(margins[~np.isnan(margins)] >= 0),
        slots_without_estimate=float(np.isnan(played.values[scored]).sum()),
        bits_a_slot=float(played.nodes[scored].mean()),
        settled=float(played.settled[scored].mean()),
    )


def mean_figures(runs: Sequence[Figures]) -> Figures:
    columns = np.array([dataclasses.astuple(run) for run in runs], dtype=float).T
    return Figures(*map(_mean, columns))


def _mean(values: Floats | Mask) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None
