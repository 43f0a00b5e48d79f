"""`onebit probe`."""

import dataclasses
import json
import logging
import math
from typing import TYPE_CHECKING, Annotated

import typer

from broker.topics import check_id
from onebit.cli.common import Config, Json
from onebit.settings import load_settings
from onebit_base.errors import InputError, blaming

if TYPE_CHECKING:
    from nodes.probe.examine import Examination


def probe(
    node: Annotated[str, typer.Argument(metavar="ID", help="The node. Keep its reading steady.")],
    config: Config = None,
    samples: Annotated[
        int, typer.Option(min=40, max=100_000, help="Thresholds in the sweep of a noisy node.")
    ] = 200,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for each answer.")] = 2.0,
    live: Annotated[bool, typer.Option("--live", help="Probe even beside a centre.")] = False,
    as_json: Json = False,
) -> None:
    """Check a node's firmware: its reading, noise, answer time and keeping to the protocol."""
    logging.basicConfig(format="warning: %(message)s")
    with blaming("ID"):
        check_id(node)
    if not 0 < timeout <= 3600:
        raise InputError("--timeout: expected seconds above 0, up to an hour")
    settings = load_settings(config)
    if settings.slot.block:
        raise InputError(
            "slot.block: a node that sends blocks answers no thresholds, so it cannot be probed; "
            "check its firmware against the test vectors in docs/block-format.md"
        )
    from nodes.probe.dialogue import Dialogue
    from nodes.probe.examine import examine

    deadline = settings.slot.deadline_for(1)
    dialogue = Dialogue(settings.mqtt, settings.topics, node, timeout, live)
    with dialogue.connection:
        report = examine(dialogue, settings.start, samples, deadline)
    print(json.dumps(dataclasses.asdict(report)) if as_json else _describe(report))
    if report.departures:
        raise typer.Exit(1)


def _describe(report: "Examination") -> str:
    rows = []
    if report.reading is not None:
        # One digit beyond the noise.
        places = max(0, 1 - math.floor(math.log10(report.noise))) if report.noise else None
        rows += [
            ("reading", format(report.reading, ".7g" if places is None else f".{places}f")),
            ("noise", f"{report.noise:.2g} (standard deviation)" if report.noise else "none seen"),
        ]
    rows.append(("answers", f"{report.answered} of {report.asked}"))
    if report.median_seconds is not None and report.slowest_seconds is not None:
        times = 1000 * report.median_seconds, 1000 * report.slowest_seconds
        rows.append(("answer time", "{:.1f} ms (median), {:.1f} ms (slowest)".format(*times)))
    rows += [("departure", text) for text in report.departures.values()] or [("protocol", "kept")]
    return "\n".join(f"{name:13}{text}" for name, text in rows)
