"""`onebit replay`."""

import io
import json
import logging
import sys
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from fusion.core.rules import MAX_ALIGN
from nodes.recordings.options import RecordingOptions
from onebit.cli import progress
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


def replay(
    context: typer.Context,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE", help="Tables, WAV files or matrices, or a folder of them."),
    ] = None,
    config: Config = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the estimates, as CSV or .wav.")
    ] = None,
    readings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each node's recovered readings, as CSV or .wav."),
    ] = None,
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
    align: Annotated[
        int | None, _run("SLOTS", "In blocks, align clocks that are up to this far apart.")
    ] = None,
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
    named = {"--out": out, "--readings": readings, "--plot": plot}
    outputs = {flag: path for flag, path in named.items() if path}
    if trace:
        for name in ("files", "plot", "block", "align", "skip", *RecordingOptions.model_fields):
            if context.params[name] not in _UNSET:
                flag = "FILE" if name == "files" else f"--{name.replace('_', '-')}"
                raise InputError(f"a trace holds no readings, so --trace takes no {flag}")
        _replay_trace(trace, settings, config, outputs, as_json)
        return
    if settings.simulation.recording is None:
        raise InputError("name a file to replay, here or under `simulation.recording.files`")
    if align is not None and not 0 <= align <= MAX_ALIGN:
        raise InputError(f"--align must be from 0 to {MAX_ALIGN:,} slots")
    if align and not settings.slot.block:
        raise InputError("--align needs --block, since only nodes that send blocks have clocks")
    options = _reader_options(settings.simulation.recording, context.params)
    paths = files or list(settings.simulation.recording.files)
    _replay_files(paths, options, settings, config, outputs, skip, align, as_json)


def _replay_files(
    paths: list[Path],
    options: RecordingOptions,
    settings: Settings,
    config: Path | None,
    outputs: dict[str, Path],
    skip: int | None,
    align: int | None,
    as_json: bool,
) -> None:
    from nodes.recordings.files import list_files
    from nodes.recordings.recording import read_recording
    from onebit.offline.replay import report, run
    from onebit.offline.replay.outputs import check_outputs, check_sounds, files_named, write_all

    inputs = [*list_files(paths, []), *files_named(settings), *filter(None, [config])]
    check_outputs(outputs, inputs)
    with progress.spinner("Reading") as working_on:
        recording = read_recording(paths, options, working_on)
    skip = run.slots_to_skip(len(recording.times), skip)
    notes = [*recording.notes, *check_sounds(outputs, recording), *run.advice(recording, settings)]
    # Before the run, so that a misreading shows at once. JSON keeps the standard output to itself.
    heading = report.describe_recording(recording, options.valid)
    print(heading, file=sys.stderr if as_json else sys.stdout, flush=True)
    _note(notes)

    wanted = "--readings" in outputs
    replayed = run.replay_recording(
        recording, settings, skip, progress.steps, readings=wanted, align=align
    )
    _note(replayed.notes)
    if replayed.played.faults and not (options.valid or recording.reference_name):
        _note(["The faulty nodes count in the reference; see --valid."])
    title = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
    _note(write_all(outputs, replayed, title, partial(progress.steps, "Writing")))
    if as_json:
        print(json.dumps(report.summary(replayed)))
    else:
        print(report.describe(replayed))


def _replay_trace(
    trace: Path, settings: Settings, config: Path | None, outputs: dict[str, Path], as_json: bool
) -> None:
    from onebit.offline.replay import report, run
    from onebit.offline.replay.outputs import check_outputs, check_sounds, files_named, write_table

    logging.basicConfig(format="note: %(message)s")
    check_outputs(outputs, [trace, *files_named(settings), *filter(None, [config])])
    check_sounds(outputs, None)
    ids = run.traced_ids(trace) if "--readings" in outputs else []
    played = run.replay_trace(trace, settings, ids)
    for flag, path in outputs.items():
        write_table(flag, path, played, ids, None, partial(progress.steps, "Writing"))
    if as_json:
        print(json.dumps(report.run_summary(settings.estimator, played, None)))
    else:
        print(report.describe_trace(settings.estimator, played))


def _note(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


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
