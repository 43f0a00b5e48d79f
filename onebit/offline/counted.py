"""Plays a table of readings steered or in blocks, and counts the bytes that it takes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fusion.core.bits import Bits
from fusion.core.rules import Rules
from fusion.estimators.protocol import Estimates, Estimator
from fusion.maths.arrays import Floats, indices_in
from nodes.simulated.blocks import BlockFleet
from nodes.simulated.samples import Stretch, in_stretches
from nodes.simulated.settings import SimulationSettings
from onebit.offline.collect import collect
from onebit.offline.driver import Driver, play_blocks
from onebit.offline.own_slots import noting_readings
from onebit.offline.rivals.traffic import Traffic

Progress = Callable[[range], Iterable[int]]
"""Gives the steps back, and may show how many are done."""


def play_counted(
    estimator: Estimator,
    ids: Sequence[str],
    rules: Rules,
    whole: Stretch,
    progress: Progress = iter,
    *,
    readings: bool = False,
    thresholds: Floats | None = None,
    on_batch: Callable[[Bits], None] | None = None,
) -> tuple[Estimates, Traffic]:
    """Nothing is late or lost. Nodes that send blocks have true clocks, and start together.

    With `readings`, the estimates hold each node's recovered readings, in the order of `ids`.
    `thresholds`, shaped as the readings, is filled in with those that the nodes' blocks held.
    `on_batch` sees each batch of blocks.
    """
    slots, wanted = len(whole.references), ids if readings else None
    if size := rules.block:
        # Within these bounds a block's time is exact enough, and cannot overflow.
        period = min(max(rules.period, 1e-4), 3600)
        rules = replace(rules, period=period, align=rules.align_slots * period)
        faultless, rng = SimulationSettings(), np.random.default_rng(0)
        fleet = BlockFleet(len(ids), size, rules.period, faultless, rng, aligned=True)
        steps = zip(progress(range(0, slots, size)), in_stretches(whole, size), strict=True)
        runs = play_blocks(estimator, ids, rules, fleet, (stretch for _, stretch in steps))
        if on_batch:
            runs = _showing(runs, on_batch)
        if thresholds is not None:
            runs = _noting_thresholds(runs, ids, thresholds)
        if readings and rules.align:
            table = np.empty_like(whole.readings)
            played = collect(noting_readings(runs, ids, table), estimator, slots=slots)
            played = replace(played, readings=table)
        else:
            played = collect(runs, estimator, slots=slots, readings_of=wanted)
        return played, Traffic(fleet.blocks_sent, fleet.bytes_sent)
    driver, traffic = Driver(estimator, ids, rules), Traffic()

    def step(slot: int) -> tuple[Bits, Estimates]:
        traffic.count_slot(driver.thresholds(), ~np.isnan(whole.readings[slot]))
        return driver.step(whole.readings[slot])

    return collect(map(step, progress(range(slots))), estimator, readings_of=wanted), traffic


def _showing(
    batches: Iterable[tuple[Bits, Estimates]], on_batch: Callable[[Bits], None]
) -> Iterator[tuple[Bits, Estimates]]:
    for bits, found in batches:
        on_batch(bits)
        yield bits, found


def _noting_thresholds(
    batches: Iterable[tuple[Bits, Estimates]], ids: Sequence[str], thresholds: Floats
) -> Iterator[tuple[Bits, Estimates]]:
    thresholds[:] = np.nan
    for bits, found in batches:
        columns = indices_in(ids, bits.ids)
        rows = np.flatnonzero((found.slots >= 0) & (found.slots < len(thresholds)))
        met = np.where(bits.signs[rows] != 0, bits.thresholds[rows], np.nan)
        thresholds[np.ix_(found.slots[rows], columns[columns >= 0])] = met[:, columns >= 0]
        yield bits, found
