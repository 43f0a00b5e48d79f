"""`onebit replay`."""

import io
import json
import logging
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, track

from nodes.recordings.options import RecordingOptions
from onebit.cli.common import Config, EstimatorName, Json
from onebit.settings import Settings, load_settings
from onebit_base.errors import InputError


def _flag(panel: str, metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_run = partial(_flag, "The run")
_columns = partial(_flag, "Columns: a name, a part of one, a pattern (temp*) or a number from 1")
_slots = partial(_flag, "Readings and slots")
_spelling = partial(_flag, "Spelling, where the file leaves it open")

Text = str | None
Texts = list[str] | None
_UNSET: tuple[object, ...] = (None, (), [])
_SPINNER = (SpinnerColumn(), TextColumn("Reading {task.description}", markup=False))


def replay(
    context: typer.Context,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="Tables, WAV files or matrices, or a folder of them."),
    ] = None,
    config: Config = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a CSV table.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a PNG, SVG or PDF.")
    ] = None,
    as_json: Json = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a centre's trace, not readings.")
    ] = None,
    estimator: EstimatorName = None,
    noise_std: Annotated[Text, _run("STD", "How far one sensor is from the truth.")] = None,
    dither: Annotated[Text, _run("STD", "The spread of cqp's thresholds, or auto.")] = None,
    seed: Annotated[Text, _run("N", "Seeds the thresholds.")] = None,
    block: Annotated[Text, _run("K", "Nodes steer themselves, and send K bits at once.")] = None,
    skip: Annotated[
        int | None, _run("N", "Slots left out of the error: 50, or half of a short recording.")
    ] = None,
    time: Annotated[Texts, _columns("COLUMN", "The time, or none if each row is a slot.")] = None,
    node: Annotated[Text, _columns("COLUMN", "The node, or none in a wide table.")] = None,
    value: Annotated[Texts, _columns("COLUMN", "The readings. May be repeated.")] = None,
    reference: Annotated[Text, _columns("COLUMN", "The column or node with the truth.")] = None,
    only: Annotated[Texts, _slots("PATTERN", "Keep these nodes. May be repeated.")] = None,
    where: Annotated[Texts, _slots("COLUMN=PATTERN", "Keep these rows. May be repeated.")] = None,
    valid: Annotated[
        tuple[float, float] | None, _slots("MIN MAX", "The readings that count in the mean.")
    ] = None,
    period: Annotated[Text, _slots("TIME", "A slot's length, such as 60 or 5min.")] = None,
    hold: Annotated[Text, _slots("TIME", "Let a reading stand this long, such as 1h.")] = None,
    missing: Annotated[Texts, _slots("TEXT", "Means no reading. May be repeated.")] = None,
    header: Annotated[Text, _spelling("LINE", "The line of names, or 0 for none.")] = None,
    sheet: Annotated[Text, _spelling("NAME", "The sheet of a workbook.")] = None,
    variable: Annotated[Text, _spelling("NAME", "The matrix of a .mat or .npz file.")] = None,
    rows: Annotated[Text, _spelling("WHAT", "What each row is: slots or nodes.")] = None,
    encoding: Annotated[Text, _spelling("NAME", "Such as cp1251.")] = None,
    separator: Annotated[Text, _spelling("MARK", "A character, tab or space.")] = None,
    decimal: Annotated[Text, _spelling("MARK", "point or comma.")] = None,
    date_order: Annotated[Text, _spelling("ORDER", "dmy, mdy or ymd.")] = None,
    time_format: Annotated[Text, _spelling("FORMAT", "As for strptime.")] = None,
    time_unit: Annotated[Text, _spelling("UNIT", "ns, us, ms, s, min, h, d or excel.")] = None,
    timezone: Annotated[Text, _spelling("ZONE", "For times without one: Europe/Berlin.")] = None,
) -> None:
    """Play a recording through the loop, and print what one bit a sensor would have given."""
    overrides = {
        "estimator": estimator,
        "noise.std": noise_std,
        "dither": dither,
        "slot.block": block,
        "simulation.seed": seed,
        "simulation.recording.files": [path.absolute() for path in files] if files else None,
    }
    settings = load_settings(config, overrides)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if trace:
        for name in ("files", "plot", "block", "skip", *RecordingOptions.model_fields):
            if context.params[name] not in _UNSET:
                flag = "FILE" if name == "files" else f"--{name.replace('_', '-')}"
                raise InputError(f"a trace holds no readings, so --trace takes no {flag}")
        _replay_trace(trace, settings, config, out, as_json)
        return
    if settings.simulation.recording is None:
        raise InputError("name a file to replay, here or under `simulation.recording.files`")
    options = _reader_options(settings.simulation.recording, context.params)
    paths = files or list(settings.simulation.recording.files)

    from nodes.recordings.recording import list_files, read_recording
    from onebit.offline.replay import report
    from onebit.offline.replay.outputs import check_outputs, files_named, writing
    from onebit.offline.replay.run import SKIP, has_wild_reference, replay_recording, slots_to_skip

    inputs = [*list_files(paths, []), *files_named(settings), *filter(None, [config])]
    check_outputs(out, plot, inputs)
    stderr = Console(stderr=True)
    with Progress(*_SPINNER, console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task("")
        recording = read_recording(paths, options, lambda what: bar.update(task, description=what))
    skip = slots_to_skip(len(recording.times), skip)
    notes = [*recording.notes, *_advice(settings, len(recording.ids))]
    if has_wild_reference(recording):
        notes.append("Some readings lie far off and spoil the reference; see --missing or --valid.")
    blind = not (settings.slot.block or "start" in settings.model_fields_set)
    if len(recording.times) < 2 * SKIP and blind:
        notes.append("So few slots may all go on finding the signal; set `start` near it.")
    for note in notes:
        print(f"note: {note}", file=sys.stderr)

    progress = partial(
        track,
        description="Replaying",
        console=stderr,
        transient=True,
        disable=not stderr.is_terminal,
    )
    replayed = replay_recording(recording, settings, skip, progress)
    if replayed.played.faults and not (options.valid or recording.reference_name):
        print("note: The faulty nodes count in the reference; see --valid.", file=sys.stderr)
    if out:
        with writing("--out", out):
            report.write_csv(replayed.played, recording, out)
    if plot:
        from onebit.offline.replay.plot import write_plot

        title = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
        with writing("--plot", plot):
            write_plot(replayed, title, plot)
    if as_json:
        print(json.dumps(report.summary(replayed)))
    else:
        print(report.describe(replayed, options.valid))


def _replay_trace(
    trace: Path, settings: Settings, config: Path | None, out: Path | None, as_json: bool
) -> None:
    from onebit.offline.replay import report
    from onebit.offline.replay.outputs import check_outputs, files_named, writing
    from onebit.offline.replay.run import replay_trace

    logging.basicConfig(format="note: %(message)s")
    check_outputs(out, None, [trace, *files_named(settings), *filter(None, [config])])
    played = replay_trace(trace, settings)
    if out:
        with writing("--out", out):
            report.write_csv(played, None, out)
    if as_json:
        print(json.dumps(report.run_summary(settings.estimator, played, None)))
    else:
        print(report.describe_trace(settings.estimator, played))


def _reader_options(saved: RecordingOptions, flags: Mapping[str, Any]) -> RecordingOptions:
    """Each option has a flag of its own name, which overrides the settings."""
    values = {
        name: getattr(saved, name) if flags[name] in _UNSET else flags[name]
        for name in RecordingOptions.model_fields
    }
    try:
        return RecordingOptions.model_validate(values)
    except ValidationError as error:
        problems = (
            f"--{str(item['loc'][0]).replace('_', '-')}: "
            + item["msg"].removeprefix("Value error, ").removeprefix("Input ")
            for item in error.errors()
        )
        raise InputError("\n  ".join(problems)) from None


def _advice(settings: Settings, nodes: int) -> list[str]:
    notes = settings.without_effect()
    if nodes == 1:
        notes.append("There is only one node. If a column names the nodes, give it with --node.")
    return notes
