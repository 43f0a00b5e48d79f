"""Tunes and then scores every variant of every case. The results do not depend on `jobs`."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from fusion.maths.arrays import Floats
from onebit.paper.cases import Case
from onebit.paper.methods import Attempt, Variant, play
from onebit.paper.tuning import tuned
from onebit_base.workers import Result, run_all

_BATCH = 5  # runs a task


@dataclass(frozen=True, slots=True)
class Effort:
    runs: int = 100
    slots: int = 250
    sparse: bool = False
    """Leave out every other point of a sweep."""

    @property
    def tuning_runs(self) -> int:
        return max(self.runs // 12, 1)


@dataclass(frozen=True, slots=True)
class Measurement:
    setting: str
    nmses: Floats
    """One a run."""
    spread: float
    squared_errors: Floats
    """One a slot: the mean over the runs."""
    example: Floats
    """The first run's estimates."""

    def nmse(self, unit: "Measurement | None" = None) -> tuple[float, float]:
        """The mean over the runs, or its ratio to another's, and the standard error of that."""
        units = unit.nmses if unit else np.ones_like(self.nmses)
        known = ~np.isnan(self.nmses + units)
        values, units = self.nmses[known], units[known]
        if not units.any():
            return np.nan, np.nan
        ratio = float(values.sum() / units.sum())
        if len(values) < 2:
            return ratio, np.nan
        # Both met the same runs, so the luck that they share cancels.
        scatter = np.std(values - ratio * units, ddof=1)
        return ratio, float(scatter / units.mean() / len(values) ** 0.5)


Measurements: TypeAlias = dict[tuple[Case, Variant], Measurement]
Stage: TypeAlias = Callable[[str, int], Callable[[], None]]
"""Takes a stage's name and its number of steps; gives what to call after each step."""


def measure(
    wanted: Iterable[tuple[Case, Variant]], effort: Effort, jobs: int, stage: Stage
) -> Measurements:
    def run(name: str, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        advance, results = stage(name, len(tasks)), []
        for result in run_all(tasks, jobs):
            results.append(result)
            advance()
        return results

    by_case: dict[Case, list[Variant]] = {}
    for case, variant in dict.fromkeys(wanted):
        by_case.setdefault(case, []).append(variant)
    tunings = [partial(_tune, case, variants, effort) for case, variants in by_case.items()]
    ready = run("Tuning", tunings)

    # Batch by batch across the cases, so that the progress bar moves evenly.
    tasks = [
        partial(_play, case, variants, range(first, min(first + _BATCH, effort.runs)), effort.slots)
        for first, (case, variants) in itertools.product(
            range(0, effort.runs, _BATCH), zip(by_case, ready, strict=True)
        )
    ]
    batches = run("Measuring", tasks)
    scores = {}
    for row, (case, variants) in enumerate(by_case.items()):
        runs = list(itertools.chain(*batches[row :: len(by_case)]))
        for index, variant in enumerate(variants):
            scores[case, variant] = _score(ready[row][index], [each[index] for each in runs])
    return scores


def _tune(case: Case, variants: Sequence[Variant], effort: Effort) -> list[Variant]:
    runs = [case.run(number, effort.slots, tuning=True) for number in range(effort.tuning_runs)]
    return [tuned(variant, case, runs) for variant in variants]


def _play(
    case: Case, variants: Sequence[Variant], numbers: range, slots: int
) -> list[list[Attempt]]:
    """Runs by variants."""
    runs = (case.run(number, slots) for number in numbers)
    return [[play(variant, case, run) for variant in variants] for run in runs]


def _score(variant: Variant, attempts: Sequence[Attempt]) -> Measurement:
    errors = np.ma.masked_invalid([attempt.errors**2 for attempt in attempts])
    return Measurement(
        setting=variant.describe(),
        nmses=np.array([attempt.nmse for attempt in attempts]),
        spread=float(np.mean([attempt.spread for attempt in attempts])),
        squared_errors=errors.mean(axis=0).filled(np.nan),
        example=attempts[0].estimates,
    )
