"""`onebit node`."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from onebit.cli.common import Config, start_service
from onebit_base.errors import InputError
from onebit_base.loading import load_callable


def _source(help: str, metavar: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        help=help, metavar=metavar, rich_help_panel="The sensor (give one)"
    )
    return option


def _unescaped(name: str) -> str:
    """Undo `systemd-escape`, but leave `-` alone: systemd would read it as `/`."""
    escape = re.compile(rb"\\x([0-9a-fA-F]{2})")
    return os.fsdecode(escape.sub(lambda found: bytes([int(found[1], 16)]), os.fsencode(name)))


def node(
    name: Annotated[str, typer.Option("--id", metavar="ID", help="The node's name.")],
    config: Config = None,
    file: Annotated[
        Path | None, _source("A file that holds a number, or a DS18B20's w1_slave.", "PATH")
    ] = None,
    command: Annotated[str | None, _source("A shell command that prints a number.", "TEXT")] = None,
    call: Annotated[
        str | None, _source("A Python function that returns a number.", "MODULE:NAME")
    ] = None,
    compare: Annotated[
        str | None, _source("A Python function from a threshold to a bit.", "MODULE:NAME")
    ] = None,
    scale: Annotated[float, typer.Option(help="The quantity is raw × scale + offset.")] = 1.0,
    offset: Annotated[float, typer.Option(help="Added after the scale.")] = 0.0,
    timeout: Annotated[
        float | None,
        typer.Option(help="Seconds a read may take.", show_default="10; with blocks, a slot"),
    ] = None,
    max_age: Annotated[
        float | None, typer.Option(help="Skip slots once --file is this many seconds old.")
    ] = None,
    host: Annotated[str | None, typer.Option(help="The broker, in place of mqtt.host.")] = None,
    port: Annotated[int | None, typer.Option(help="In place of mqtt.port.")] = None,
    unescape_id: Annotated[
        bool, typer.Option("--unescape-id", help="Read \\xNN in the id as systemd writes it.")
    ] = False,
) -> None:
    """Join one real sensor: a file, a command or a Python function."""
    if sum(source is not None for source in (file, command, call, compare)) != 1:
        raise InputError("give one of --file, --command, --call and --compare")
    if max_age is not None and not (file and max_age > 0):
        raise InputError("--max-age takes seconds above 0, and needs --file")
    stop = start_service()
    from nodes.sensors import sources
    from onebit.live.node import Node

    read: Callable[[], float] | None = None
    if file is not None:
        read = sources.from_file(file, max_age)
    elif command is not None:

        def read() -> float:
            return sources.read_command(command, sensor.timeout)

    elif call is not None:
        read = load_callable(call)
    sensor = Node(
        _unescaped(name) if unescape_id else name,
        read,
        compare=None if compare is None else load_callable(compare),
        scale=scale,
        offset=offset,
        timeout=timeout,
        config=config,
        host=host,
        port=port,
    )
    sensor.run(stop)
