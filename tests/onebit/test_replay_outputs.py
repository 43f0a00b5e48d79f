"""What a replay gives back: in Python, as a table of readings, and as sound."""

import csv
import json
import wave
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

import onebit
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from onebit.cli import progress
from onebit_base.errors import InputError
from tests.support.replaying import replay

TONE = 1000 * np.sin(np.arange(300) / 15)
READINGS = (TONE[:, None] + np.random.default_rng(0).normal(0, 10, (300, 4))).round()


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", READINGS)
    wavfile.write("in.wav", 8000, READINGS.astype("i2"))


def read(name):
    return read_recording([Path(name)], RecordingOptions())


@pytest.mark.parametrize("estimator", ["cqp", "track"])
@pytest.mark.parametrize("block", [None, 16])
def test_python_gives_what_the_command_does(estimator, block):
    gappy = READINGS[:100].copy()
    gappy[:20, 1] = gappy[60] = gappy[:, 2] = np.nan
    np.save("in.npy", gappy)
    flags = f"--estimator {estimator} --out out.csv --readings back.csv"
    replay("in.npy", *flags.split(), *(["--block", block] if block else []))
    run = onebit.replay(gappy, estimator=estimator, block=block)
    out = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert_allclose(run.values, out["estimate"], rtol=1e-14)
    assert_allclose(run.stds, out["std"], rtol=1e-14)
    assert_array_equal(run.settled, out["settled"])
    assert_array_equal(np.isnan(run.readings), np.isnan(gappy))
    assert_allclose(run.readings[:, [0, 1, 3]], read("back.csv").readings, rtol=1e-14)


def test_masked_and_infinite_entries_are_gaps_and_the_array_is_left_alone():
    given = np.ma.array([[1, 2, np.inf]] * 5, mask=[[0, 1, 0]] * 5)
    assert np.isnan(onebit.replay(given, block=2).readings).tolist() == [[False, True, True]] * 5
    assert np.isinf(given[0, 2])


@pytest.mark.parametrize(
    ("readings", "options", "cause"),
    [
        ([1, 2], {}, r"slots by nodes, not the shape \(2,\)"),
        (np.empty((0, 3)), {}, "slots by nodes"),
        ([[1, 2], [3]], {}, "rows of one length"),
        ("log.csv", {}, "real numbers"),
        ([[1j]], {}, "real numbers"),
        ([[np.nan, None]], {}, "only gaps"),
        ([[1e200]], {}, "limit"),
        ([[1]], {"block": 0}, "block"),
        ([[1]], {"block": 2.5}, "block"),
        ([[1]], {"period": 0}, "period"),
        ([[1]], {"estimator": "magic"}, "estimator"),
        ([[1]], {"trusted": ["a"]}, "trusted"),
        ([[1]], {"noise": onebit.Noise([1, 1])}, "describes 2 nodes"),
    ],
)
def test_a_bad_argument_is_named(readings, options, cause):
    with pytest.raises(onebit.OnebitError, match=cause):
        onebit.replay(readings, **options)


def test_an_array_that_lies_on_its_side_is_pointed_out():
    with pytest.warns(UserWarning, match="4 slots of 300 nodes"):
        onebit.replay(READINGS.T, block=4)


def test_a_sound_gives_the_figures_of_its_table():
    np.savetxt("in.csv", READINGS, delimiter=",", header="a,b,c,d", comments="")
    sound, table = (json.loads(replay(f, "--block", 32, "--json")[0]) for f in ("in.wav", "in.csv"))
    assert (sound["rmse"], sound["rivals"]) == (table["rmse"], table["rivals"])
    tuned = {name: sound["rivals"][name] for name in ("filtered", "in_turns", "low_pass")}
    assert sound["tuning"].keys() == tuned.keys()
    assert sound["winner"] == min(tuned, key=tuned.get)


def test_names_that_a_spreadsheet_would_run_stay_text_and_read_back():
    names = ["=1*2", "@cmd", "-2*3", 'say "a,b"']
    with Path("in.csv").open("w", newline="") as file:
        csv.writer(file).writerows([names, *READINGS.tolist()])
    replay("in.csv", "--block", 32, "--readings", "back.csv")
    header = next(csv.reader(Path("back.csv").read_text().splitlines()))
    assert header == ["time", "'=1*2", "'@cmd", "'-2*3", 'say "a,b"']
    back = read("back.csv")
    assert list(back.ids) == names
    assert np.std((back.readings - READINGS)[100:]) < TONE.std() / 5


@pytest.mark.parametrize(("width", "gain"), [(2, 1), (3, 256), (4, 65536)])
def test_a_sound_comes_back_in_its_own_scale(width, gain):
    samples = (READINGS * gain).astype("<i4").reshape(-1, 1).view("u1")[:, :width]
    with wave.open("in.wav", "wb") as sound:
        sound.setparams((4, width, 44100, 0, "NONE", ""))
        sound.writeframes(samples.tobytes())
    replay("in.wav", "--block", 32, "--out", "out.WAV", "--readings", "back.wav")
    out, back = read("out.WAV"), read("back.wav")
    assert out.period == back.period == 1 / 44100
    assert out.full_scale == back.full_scale == 32768 * gain
    assert np.std((out.readings[:, 0] / gain - TONE)[100:]) < TONE.std() / 5
    assert np.std((back.readings / gain - READINGS)[100:]) < TONE.std() / 5


def test_a_float_sound_stays_float():
    wavfile.write("in.wav", 8000, (READINGS / 2000).astype("f4"))
    replay("in.wav", "--block", 32, "--out", "out.wav")
    assert np.std((2000 * wavfile.read("out.wav")[1] - TONE)[100:]) < TONE.std() / 5


def test_other_readings_are_centred_and_neither_blast_nor_click():
    quiet = 21 + READINGS / 1000
    quiet[150:153] = np.nan
    np.save("in.npy", quiet)
    _, notes = replay("in.npy", "--block", 32, "--period", "125us", "--out", "out.wav")
    rate, samples = wavfile.read("out.wav")
    assert (rate, len(samples), samples[0], abs(samples).max()) == (8000, 300, 0, 22938)
    assert np.corrcoef(samples[100:], TONE[100:])[0, 1] > 0.95
    assert max(abs(np.diff(samples[:50])).max(), abs(np.diff(samples[149:154])).max()) < 3000
    assert "full scale is" in notes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--readings in.npy", "one of the inputs"),
        ("--readings a.csv --out a.csv", "--out and --readings both"),
        ("--readings nowhere/a.csv", "no folder"),
        ("--period 60 --out a.wav", "whole number of samples a second"),
        ("--period 0.3 --readings a.wav", "whole number of samples a second"),
        ("--period 1ns --readings a.wav", "cannot hold 4 channels"),
    ],
)
def test_an_output_that_cannot_be_is_refused_before_the_run(flags, message):
    with pytest.raises(InputError, match=message):
        replay("in.npy", "--estimator", "absent.py:Never", *flags.split())


def test_a_trace_gives_its_readings_too():
    trace = Path(__file__).parents[1] / "released" / "trace-2.bin"
    replay("--trace", trace, "--readings", "back.csv")
    bits, back = onebit.read_trace(trace), np.genfromtxt("back.csv", delimiter=",", skip_header=1)
    assert_array_equal(back[:, 0], bits.slots)
    assert_array_equal(np.isnan(back[:, 1:]), bits.signs == 0)
    with pytest.raises(InputError, match="not written as WAV"):
        replay("--trace", trace, "--out", "out.wav")


def test_every_long_part_shows_its_progress(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", 0)
    _, notes = replay("in.wav", "--block", 150, "--out", "out.csv")
    assert all(line in notes for line in ("Replaying: 50%", "the rivals: 86%", "Writing: 0%"))
