"""`onebit paper`."""

import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from onebit.cli.common import Config, EstimatorName
from onebit.settings import load_settings


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for each figure's PNG and CSV.")
    ] = Path("paper-figures"),
    config: Config = None,
    estimator: EstimatorName = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="2 runs and fewer points: a rough look in seconds.")
    ] = False,
    runs: Annotated[
        int | None, typer.Option(min=1, max=10_000, help="Runs a point.", show_default="100")
    ] = None,
    slots: Annotated[int, typer.Option(min=10, max=100_000, help="Slots in a run.")] = 250,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=61, help="Processes.", show_default="one a core")
    ] = None,
) -> None:
    """Redo the paper's experiments beside baselines and bounds, on its settings or on yours."""
    settings = load_settings(config, {"estimator": estimator})
    from onebit.paper.measure import Effort
    from onebit.paper.setup import set_up
    from onebit.paper.study import run_study
    from onebit_base.workers import usable_cores

    setup, stderr = set_up(settings), Console(stderr=True)
    effort = Effort(runs or (2 if quick else 100), slots, sparse=quick)
    for note in setup.notes:
        print(f"note: {note}", file=sys.stderr)
    # Unwind as Ctrl-C does, so that the workers are stopped and the cursor comes back.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))

    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as progress:

        def stage(name: str, steps: int) -> Callable[[], None]:
            if not stderr.is_terminal:
                print(f"{name}...", file=sys.stderr)
            task = progress.add_task(name, total=steps)
            return lambda: progress.advance(task)

        charts = run_study(setup, effort, out, jobs or usable_cores(), stage)
    print(f"{effort.runs} runs of {slots} slots a point. In {out}, each as .png and .csv:")
    for chart in charts:
        print(f"  {chart.name:<19}{chart.title}")
    print("docs/paper.md reads these figures, and gives a verdict on each claim.")
