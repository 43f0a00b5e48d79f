"""What programs rely on. A line may be added to surface.txt, and never taken out."""

import dataclasses
import inspect
import typing
from pathlib import Path

import typer
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import onebit
from onebit.cli import app
from onebit.paper.kalman import tune
from onebit.settings import Settings
from tests.support.waiting import until


def parameters(name, function):
    yield f"python {name}"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = "keyword" if each.kind is each.KEYWORD_ONLY else place
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"python {name}({position}: {each.name}{default})"


def python_names():
    yield from parameters("paper.kalman.tune", tune)
    for name in onebit.__all__:
        thing = getattr(onebit, name)
        if not inspect.isclass(thing):
            yield from parameters(name, thing)
            continue
        yield f"python {name}"
        if not issubclass(thing, Exception) and name != "Estimator":
            yield from parameters(name, thing)
        for member in vars(thing):
            if member.startswith("_") or (name == "Noise" and member not in ("full", "spatial")):
                continue
            if callable(found := getattr(thing, member)) and not dataclasses.is_dataclass(thing):
                yield from parameters(f"{name}.{member}", found)
            else:
                yield f"python {name}.{member}"


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        for parameter in command.params:
            yield from (f"command {name} {f}" for f in parameter.opts + parameter.secondary_opts)


def settings_keys(annotation=Settings, path="setting "):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield path + name
            yield from settings_keys(field.annotation, f"{path}{name}.")
    for argument in typing.get_args(annotation):
        yield from settings_keys(argument, path)


def live_names(lab):
    settings, tap = lab.settings(estimator="track", simulation={"nodes": 5, "stuck": 1}), lab.tap()
    lab.start("nodes", settings)
    lab.start("fusion", settings)
    tap.next_estimates(30)
    yield from (f"estimate {key}" for estimate in tap.estimates() for key in estimate)
    until(lambda: lab.metric("onebit_node_flagged_timestamp_seconds"))
    for family in text_string_to_metric_families(lab.get("/metrics")[1]):
        for sample in family.samples:
            if sample.name.startswith("onebit"):
                yield f"metric {sample.name} {','.join(sorted(sample.labels))}"


def test_the_surface_is_the_pinned_one(lab):
    pinned = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    found = {*python_names(), *flags(), *settings_keys(), *live_names(lab)}
    (lab.folder / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(found)))
    assert sorted(pinned - found) == [], "released programs would break"
    assert sorted(found - pinned) == [], f"if these are meant to be public, see {lab.folder}"
