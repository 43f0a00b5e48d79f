"""`onebit bench`."""

import json
from enum import StrEnum, auto
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from onebit.bench.row import BenchRow
from onebit.cli.common import Json


class Part(StrEnum):
    SOLVER = auto()
    RATE = auto()
    SCALE = auto()
    MEMORY = auto()
    BLOCKS = auto()
    CLOCKS = auto()
    CONNECTIONS = auto()


def bench(
    only: Annotated[list[Part] | None, typer.Option(help="Run just this part.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, to try it out.")] = False,
    as_json: Json = False,
) -> None:
    """Measure speed and memory, each beside its peer. It takes about ten minutes."""
    from onebit.bench.network import (
        block_rows,
        clock_rows,
        connection_rows,
        memory_rows,
        rate_rows,
        scale_rows,
        why_no_mosquitto,
    )
    from onebit.bench.solving import solver_rows

    measures = (
        solver_rows,
        rate_rows,
        scale_rows,
        memory_rows,
        block_rows,
        clock_rows,
        connection_rows,
    )
    parts = dict(zip(Part, measures, strict=True))
    rows: list[BenchRow] = []
    obstacle = why_no_mosquitto()
    for part in only or Part:
        Console(stderr=True).print(f"Measuring: {part}", style="dim")
        if part is Part.SOLVER or not obstacle:
            rows += parts[part](quick)
        else:
            rows.append(BenchRow(part, "", "", skipped=obstacle))
    if as_json:
        print(json.dumps({"quick": quick, "rows": [row.as_json() for row in rows]}, indent=2))
        return
    console = Console()
    console.width = console.width if console.is_terminal else 140
    console.print(_table(rows, quick))


def _table(rows: list[BenchRow], quick: bool) -> Table:
    caption = "Latency runs from a slot's last bit to its estimate: median / 99th percentile."
    if quick:
        caption += " The targets are for the full sizes."
    headers = ("what", "ours", "against", "theirs", "ratio", "target", "", "latency, ms")
    table = Table(*headers, box=box.SIMPLE_HEAD, caption=caption)
    for row in rows:
        if row.skipped:
            table.add_row(row.what, "", row.against, f"not measured: {row.skipped}")
            continue
        latencies = (value for name, value in row.details.items() if name.startswith("latency"))
        table.add_row(
            row.what,
            f"{row.ours:.4g} {row.unit}",
            row.against,
            f"{row.theirs:.4g} {row.unit}",
            f"{row.ratio:.4g}",
            row.target,
            {True: "[green]met", False: "[red]missed", None: ""}[None if quick else row.met],
            " / ".join(f"{value:.3g}" for value in latencies),
        )
    return table
