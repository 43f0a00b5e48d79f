"""`onebit replay` in this process, which is far quicker than starting one."""

import io
from contextlib import redirect_stderr, redirect_stdout

from typer.main import get_command

from onebit.cli import app

COMMAND = get_command(app)  # building it takes longer than a short replay


def replay(*arguments):
    """What it prints, and its notes. A refusal is raised."""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as notes:
        status = COMMAND.main(["replay", *map(str, arguments)], standalone_mode=False)
    assert not status, notes.getvalue()
    return printed.getvalue(), notes.getvalue()
