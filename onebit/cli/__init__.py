"""The `onebit` command. Each command imports what is heavy only when it runs."""

import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from onebit_base.errors import OnebitError
from onebit_base.missing import explaining_what_is_missing, not_on_windows

# A slot's matrices are small: more threads only fight the broker and the nodes for cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from onebit.cli import (
    bench,
    bridge,
    check,
    credentials,
    node,
    paper,
    probe,
    replay,
    services,
    simulate,
    stack,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_PANELS: dict[str, list[Callable[..., None]]] = {
    "Run a network": [
        services.demo,
        services.broker,
        services.fusion,
        services.nodes,
        stack.stack,
        check.check,
        credentials.credentials,
    ],
    "Join real nodes": [node.node, bridge.bridge, probe.probe],
    "Study it offline": [simulate.simulate, replay.replay, paper.paper, bench.bench],
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"onebit {version('onebit-fusion')}")
        raise typer.Exit


@app.callback()
def _onebit(
    context: typer.Context,
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """One accurate live measurement from many sensors that each send one bit."""
    if sys.platform == "win32" and context.invoked_subcommand == "stack":
        raise not_on_windows("onebit stack")


def main() -> None:
    try:
        with explaining_what_is_missing():
            app(prog_name="onebit")
    except OnebitError as error:
        sys.exit(f"error: {error}")
