"""`onebit simulate`."""

import dataclasses
import json
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from onebit.cli.common import Config, EstimatorName, Json
from onebit.settings import load_settings


def simulate(
    config: Config = None,
    estimator: EstimatorName = None,
    slots: Annotated[int, typer.Option(min=1, max=10_000_000, help="Slots in a run.")] = 1000,
    runs: Annotated[int, typer.Option(min=1, help="Runs to average over.")] = 10,
    as_json: Json = False,
) -> None:
    """Run the loop without a broker, and print its error after the first fifth of the slots."""
    settings = load_settings(config, {"estimator": estimator})
    from onebit.offline.simulate import mean_figures, simulate_run
    from onebit.settings.scenario import Scenario

    scenario, stderr = Scenario(settings), Console(stderr=True)
    counted = track(
        range(runs), "Simulating", console=stderr, transient=True, disable=not stderr.is_terminal
    )
    result = mean_figures([simulate_run(settings, scenario, slots, run) for run in counted])
    figures = dataclasses.asdict(result)
    if as_json:
        print(json.dumps({**figures, "nodes": len(scenario.ids), "slots": slots, "runs": runs}))
    else:
        for name, value in figures.items():
            print(f"{name:<24}{'-' if value is None else format(value, '.4g')}")
