"""The manual's links lead somewhere, and its examples work."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from onebit.settings import Settings, load_settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@every_page
def test_settings_examples_are_valid(page, tmp_path):
    for text in blocks(page, "yaml"):
        (tmp_path / "example.yaml").write_text(text)
        assert load_settings(tmp_path / "example.yaml") != Settings()


def test_the_python_examples_print_what_they_should(capsys):
    for code in blocks(ROOT / "docs/python.md", "python"):
        exec(code, {})
    printed = [float(word) for word in capsys.readouterr().out.split()]
    assert printed == pytest.approx([21.15, 3, 21, 21, 21], abs=0.2)


def test_the_researchers_example_ranks_and_draws_three_estimators(tmp_path):
    script = ROOT / "examples/compare_estimators.py"
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True)
    nmse = {name: float(value) for name, _, value in map(str.split, printed.splitlines())}
    assert 1e-4 < nmse["track"] < nmse["mine"] < nmse["cqp"] < 1e-3
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def keys_of(annotation, prefix=""):
    """The dotted name of every key, down through the sections."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = prefix + (field.alias or name)
            yield key
            yield from keys_of(field.annotation, f"{key}.")
    for part in get_args(annotation):
        yield from keys_of(part, prefix)


def test_the_settings_page_lists_exactly_the_keys_that_exist():
    listed = set()
    for table in re.findall(
        r"^\| Key.*?\n\n", (ROOT / "docs/settings.md").read_text(), re.S | re.M
    ):
        title, *names = (
            re.findall("`(.*?)`", row.split("|")[1]) for row in table.strip().split("\n")
        )
        listed |= {".".join([*title, name]) for row in names for name in row}
    keys = set(keys_of(Settings))
    sections = {key.rpartition(".")[0] for key in keys}
    flags = {key for key in keys - listed if key.startswith("simulation.recording.")}
    shared = {
        key for key in keys if key.startswith(("dither.", "bridge.iotlab.mqtt.", "bridge.mqtt."))
    }
    assert listed <= keys
    assert keys - listed - sections - shared == flags
    for flag in flags:
        name = flag.rpartition(".")[2].replace("_", "-")
        assert f"`--{name}" in (ROOT / "docs/replay.md").read_text()
