import csv
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

from onebit_base.errors import InputError
from tests.support import replaying

EXAMPLE = Path(__file__).parents[2] / "examples" / "synthetic-greenhouse.csv"
MOTES = ("--node", 2, "--value", 7, "--valid", 5, 45)


def replay(*arguments):
    return replaying.replay(*arguments)[0]


def figures(*arguments):
    return json.loads(replay(*arguments, "--json"))


def column(path, name):
    with path.open(newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def numbers(path, name):
    return np.array([float(cell or "nan") for cell in column(path, name)])


@pytest.fixture
def readings():
    return np.random.default_rng(0).normal(20, 0.2, (120, 6)).round(3)


@pytest.fixture
def write(tmp_path, monkeypatch, readings):
    monkeypatch.chdir(tmp_path)

    def write(name="log.csv", ids="abcdef", time=str, values=readings):
        rows = [["time", *ids], *([time(k), *row] for k, row in enumerate(values.tolist()))]
        with Path(name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        return Path(name)

    return write


def test_the_example_is_tracked_and_its_failed_thermometer_flagged(tmp_path):
    out = tmp_path / "out.csv"
    printed, notes = replaying.replay(EXAMPLE, "--estimator", "track", "--out", out, "--json")
    result = json.loads(printed)
    errors = np.abs(numbers(out, "estimate") - numbers(out, "reference"))[50:]
    assert result["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert result["median_error"] == pytest.approx(np.median(errors))
    assert result["rmse"] < 0.1
    assert result["faulty"] == ["t7"]
    assert numbers(out, "faulty").sum() == result["faults"]["t7"]["slots"]
    assert column(out, "time")[1] == "2025-06-01T00:05:00"
    assert "'truth'" in notes


def test_the_example_is_what_its_script_makes():
    script = EXAMPLE.with_name("make_synthetic_greenhouse.py")
    made = subprocess.check_output([sys.executable, "-X", "utf8", script], encoding="utf-8")
    assert made == EXAMPLE.read_text(encoding="utf-8")


def test_the_estimate_rests_on_bits_and_never_on_the_reference(write, readings):
    readings[:, 0] = 1000
    replay(write(), "--reference", "a", "--out", "one.csv")
    readings[:, 0] = -1000
    replay(write(), "--reference", "a", "--out", "two.csv")
    assert column(Path("one.csv"), "estimate") == column(Path("two.csv"), "estimate")
    assert set(column(Path("two.csv"), "reference")) == {"-1000"}


def test_gaps_give_no_bits_and_invalid_readings_do(write, readings):
    readings[60], readings[61, :2], readings[62, 0] = np.nan, np.nan, 124
    out = Path("out.csv")
    result = figures(write(), "--valid", -5, 45, "--out", out)
    assert numbers(out, "nodes")[60:63].tolist() == [0, 4, 6]
    assert column(out, "estimate")[60] == column(out, "reference")[60] == ""
    assert_allclose(numbers(out, "reference")[62], readings[62, 1:].mean())
    assert (result["scored"], result["slots_without_estimate"]) == (69, 1)


def test_the_seed_matters_and_the_order_of_columns_does_not(write, readings):
    rmse = figures(write())["rmse"]
    assert figures(write("turned.csv", "fedcba", values=readings[:, ::-1]))["rmse"] == (
        pytest.approx(rmse, rel=1e-9)
    )
    assert figures("log.csv", "--seed", 1)["rmse"] != pytest.approx(rmse, rel=1e-3)


def test_flags_override_the_settings(write):
    write()
    Path("s.yaml").write_text(
        "noise: {std: 0.2}\nsimulation: {recording: {files: [log.csv], value: [a, b, c]}}"
    )
    saved = figures("-c", "s.yaml")
    assert saved == figures("log.csv", "--noise-std", "2e-1", "--value", "2-4")
    assert saved["rmse"] < figures("-c", "s.yaml", "--noise-std", 5)["rmse"]
    assert saved["rmse"] < figures("-c", "s.yaml", "--dither", 5)["rmse"]
    assert figures("-c", "s.yaml", "--value", "f", "--value", "e")["ids"] == ["f", "e"]


def test_a_short_recording_is_still_scored(write, readings):
    assert figures(write(values=readings[:30]))["scored"] == 15
    assert figures("log.csv", "--skip", 0)["scored"] == 30
    assert figures(write(values=readings[:1]), "--plot", "one.png")["scored"] == 1


@pytest.mark.parametrize(
    ("time", "second"),
    [
        (lambda k: k / 10, "0.1"),
        (lambda k: 1_700_000_000_000 + 250 * k, "1700000000.25"),
        (lambda k: f"2024-03-12T10:00:{k / 10:06.3f}+02:00", "2024-03-12T08:00:00.100Z"),
    ],
)
def test_times_are_written_as_the_file_meant_them(write, time, second):
    replay(write(time=time), "--out", "out.csv")
    assert column(Path("out.csv"), "time")[1] == second


def test_names_stay_text(write, readings):
    readings[60:, 1] = 99
    names = [r"$\oops$", "=[bold]$x^$", *"cde", "温度"]
    arguments = ("--reference", 2, "--estimator", "track", "--out", "out.csv", "--plot", "p.svg")
    printed = replay(write("$_$.csv", names), *arguments)
    assert "faulty         =[bold]$x^$" in printed
    labels = "|".join(ElementTree.parse("p.svg").getroot().itertext())
    assert all(text in labels for text in (*names[:2], "$_$.csv"))
    assert "=" not in Path("out.csv").read_text()


@pytest.mark.parametrize(
    "out", ["log.csv", "folder/../log.csv", "soft.csv", "hard.csv", "s.yaml", "cov.txt"]
)
def test_no_input_is_overwritten(write, out):
    log = write()
    Path("folder").mkdir()
    Path("soft.csv").symlink_to(log)
    Path("hard.csv").hardlink_to(log)
    np.savetxt("cov.txt", np.eye(6))
    Path("s.yaml").write_text("noise: {covariance: cov.txt}")
    before = Path(out).read_bytes()
    with pytest.raises(InputError, match="one of the inputs"):
        replay(log, "-c", "s.yaml", "--out", out)
    assert Path(out).read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "name a file"),
        ("absent.csv", "cannot read absent.csv"),
        (". --out out.csv", "recording's folder"),
        ("log.csv --out nowhere/out.csv", "no folder"),
        ("log.csv --out .", "is a folder"),
        ("log.csv --plot p.doc", "must end in"),
        ("log.csv --out p.png --plot p.png", "both name"),
        ("log.csv --skip 120", "--skip"),
        ("log.csv --skip -1", "--skip"),
        ("log.csv --period soon", "--period"),
        ("log.csv --date-order x --valid 9 1", "(?s)--valid.*--date-order"),
        ("log.csv --estimator best", "estimator"),
        ("log.csv --noise-std -1", "noise.std"),
        ("log.csv -c roster.yaml", "'c' is not in the roster"),
    ],
)
def test_bad_input(write, arguments, message):
    write()
    Path("roster.yaml").write_text("nodes: [a, b]")
    with pytest.raises(InputError, match=message):
        replay(*arguments.split())


@pytest.mark.parametrize(
    ("name", "flags", "shape", "rmse"),
    [
        ("hobo", ("--value", 3), (3978, 24, 300), 0.23),
        ("tmote/R2.txt", MOTES, (593, 19, 60), 0.1),
        ("tmote/R3.txt", MOTES, (596, 19, 60), 0.2),
        ("tmote/NO5_out.txt", MOTES, (1199, 20, 300), 1.0),
    ],
)
def test_real_recordings_load_as_they_are(recordings, name, flags, shape, rmse):
    result = figures(recordings / name, *flags, "--noise-std", 0.25)
    assert (result["slots"], result["nodes"], result["period"]) == shape
    assert result["rmse"] < rmse


def test_a_sentinel_that_spoils_the_reference_is_pointed_out(tmp_path):
    rows = [f"{t},21.{t % 7},21.{t % 5},{-9999 if t % 20 == 9 else 21.2}" for t in range(120)]
    (tmp_path / "log.csv").write_text("\n".join(["time,a,b,c", *rows]))
    assert "--missing" in replaying.replay(tmp_path / "log.csv")[1]
    assert "--missing" not in replaying.replay(tmp_path / "log.csv", "--missing=-9999")[1]


def test_a_replay_starts_by_saying_how_it_read_the_file(tmp_path):
    rows = [f"2025-01-01 10:0{k},{node},ok,2{k}.{node}" for k in range(6) for node in (1, 2)]
    (tmp_path / "log.csv").write_text("\n".join(["Cellar", "time,node,link,temp", *rows[1:]]))
    heading = [
        "time           column 1 ('time')",
        "slots          6 of 60 s, with 8.3% gaps",
        "nodes          2: 1, 2",
        "readings       column 4 ('temp'), for each name in column 2 ('node')",
        "left out       column 3 ('link'); line 1",
        "first slot     at 2025-01-01T10:00:00: gap, 20.2",
    ]
    assert replay(tmp_path / "log.csv").splitlines()[:6] == heading
    assert replaying.replay(tmp_path / "log.csv", "--json")[1].splitlines()[:6] == heading
