"""`onebit replay` in this process, which is far quicker than starting one."""

from typer.testing import CliRunner

from onebit.cli import app


def replay(*arguments):
    """What it prints, and its notes. A refusal is raised."""
    result = CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout, result.stderr
