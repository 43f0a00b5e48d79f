"""The whole study, from the settings to a folder of figures."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from onebit.paper.cases import Case
from onebit.paper.figures.chart import Chart, write_csv
from onebit.paper.figures.costs import ErrorAgainstBytes
from onebit.paper.figures.drawing import draw
from onebit.paper.figures.information import Information
from onebit.paper.figures.spread import Spread
from onebit.paper.figures.sweeps import sweeps
from onebit.paper.figures.traces import Constant, Tracking
from onebit.paper.measure import Effort, Measurements, Stage, measure
from onebit.paper.methods import Variant
from onebit.paper.setup import Setup
from onebit_base.errors import InputError, file_errors


class Experiment(Protocol):
    """One figure. All say what they want first, so that what they share is measured once."""

    def wanted(self) -> Iterator[tuple[Case, Variant]]: ...

    def chart(self, scores: Measurements) -> Chart: ...


def run_study(setup: Setup, effort: Effort, folder: Path, jobs: int, stage: Stage) -> list[Chart]:
    """Write NAME.png and NAME.csv for each chart."""
    setup.white.check(effort.slots)
    setup.coloured.check(effort.slots)
    problem = f"--out: cannot write in {folder}"
    with file_errors(problem):  # find out now, not after minutes of work
        if folder.is_file():
            raise InputError(f"--out: {folder} is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    experiments: list[Experiment] = [
        Information(),
        Tracking(setup.white, effort),
        *sweeps(setup, effort),
        Spread(setup, effort),
        Constant(setup.white, effort),
        ErrorAgainstBytes(setup.white, effort),
    ]
    scores = measure((pair for each in experiments for pair in each.wanted()), effort, jobs, stage)
    charts = [experiment.chart(scores) for experiment in experiments]
    note = f"A rough look: simulated points rest on {effort.runs} runs at most." * effort.sparse
    advance = stage("Drawing", len(charts))
    with file_errors(problem):
        for chart in charts:
            write_csv(chart, folder / f"{chart.name}.csv")
            draw(chart, folder / f"{chart.name}.png", note)
            advance()
    return charts
