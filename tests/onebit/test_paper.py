import contextlib
import csv
import os
import signal
import subprocess

import numpy as np
import psutil
import pytest
import yaml
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr

from fusion.maths.noise import Noise
from nodes.link import compare
from onebit.offline.driver import Driver
from onebit.paper import kalman
from onebit.paper.baselines import MeanEstimator, most_likely
from onebit.paper.figures.sweeps import sweeps
from onebit.paper.measure import Effort, measure
from onebit.paper.methods import Method, Variant
from onebit.paper.setup import set_up
from onebit.paper.tuning import descend
from onebit.settings import Settings
from onebit_base.errors import InputError
from tests.support.oracle import exponential
from tests.support.processes import ONEBIT, onebit
from tests.support.waiting import until


def setup_of(**settings):
    return set_up(Settings.model_validate(settings))


def nmses(case, variants, effort, jobs=1):
    scores = measure([(case, each) for each in variants], effort, jobs, lambda *_: lambda: None)
    return [scores[case, each].nmse()[0] for each in variants]


def test_the_command_runs_the_study_on_a_users_settings(tmp_path):
    settings = {
        "noise": {"std": 2, "correlation": 0.3},
        "dither": 3,
        "simulation": {"nodes": 20, "loss": 0.1, "signal": {"frequency": 125, "offset": 1000}},
    }
    (path := tmp_path / "mine.yaml").write_text(yaml.safe_dump(settings))
    out = tmp_path / "new" / "figures"
    done = onebit("paper", "--quick", "--slots", 50, "--jobs", 2, "-c", path, "--out", out)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr

    tables = {}
    for picture in out.glob("*.png"):
        assert picture.read_bytes().startswith(b"\x89PNG")
        assert picture.stem in done.stdout
        with picture.with_suffix(".csv").open(encoding="utf-8") as file:
            tables[picture.stem] = list(csv.DictReader(file))
    assert len(tables) == 10
    costs = {row["curve"]: float(row["x"]) for row in tables["bytes"]}
    assert {"filtered", "in-turns", "low-pass"} < costs.keys()
    assert costs["track-blocks"] == costs["cqp-blocks"] < 0.3 < 90 < costs["track-steered"]
    for name in ("fig1b-nodes", "fig2a-power", "fig2b-nodes"):
        assert len({row["curve"] for row in tables[name]}) == 8
        assert all(0 < float(row["y"]) < 1e-2 for row in tables[name])
    at_twenty = {row["curve"]: row for row in tables["fig1b-nodes"] if row["x"] == "20"}
    assert "125 Hz" in at_twenty["track"]["panel"]
    assert float(at_twenty["one-bit-bound"]["y"]) == pytest.approx(np.pi / 10 / 1e6, rel=0.02)
    marks = [float(row["x"]) for row in tables["spread"] if row["curve"] == "cqp-as-configured"]
    assert marks == pytest.approx([3, 3], rel=0.1)


def test_the_methods_rank_as_documented_in_white_noise():
    methods = (Method.KALMAN, Method.UNQUANTIZED, Method.BOUND, Method.LIKELIHOOD, Method.CQP)
    found = nmses(setup_of().white, [*map(Variant, methods), Variant(Method.MEAN)], Effort(12))
    assert found == sorted(found)
    _, unquantized, bound, _, cqp, _ = found
    assert unquantized == pytest.approx(2e-4, rel=0.1)
    assert bound == pytest.approx(np.pi * 1e-4)
    assert cqp == pytest.approx(1.25e-3, rel=0.15)


def test_knowing_the_correlation_pays_among_unequal_nodes():
    case = setup_of(noise={"std": [0.1, 0.3] * 50, "correlation": 0.95}).coloured
    methods = (Method.CQP, Method.DIAGONAL, Method.WHITE)
    full, diagonal, white = nmses(case, [Variant(method, 0.5) for method in methods], Effort(3))
    assert 1.5 * full < diagonal < white / 1.5


def test_results_depend_on_the_seed_and_not_on_the_number_of_jobs():
    def found(seed, jobs):
        case = setup_of(simulation={"nodes": 10, "seed": seed}).coloured
        return nmses(case, [Variant(Method.CQP), Variant(Method.MEAN)], Effort(7, 30), jobs)

    assert found(0, 1) == found(0, 2) != found(1, 1)


def test_the_defaults_are_the_papers_settings():
    setup = setup_of()
    assert (setup.white.nodes, setup.white.simulation.signal.frequency) == (100, 200)
    assert (setup.coloured.nodes, setup.coloured.simulation.signal.frequency) == (100, 50)
    figures = {figure.name: figure.panels[0] for figure in sweeps(setup, Effort())}
    for nodes, case in figures["fig2b-nodes"].cases.items():
        assert (case.nodes, case.power) == (nodes, pytest.approx(5))
    for power, case in figures["fig2a-power"].cases.items():
        readings, truths, _ = case.run(0, 200)
        assert np.var(readings - truths[:, None]) * 100 == pytest.approx(power, rel=0.05)


def test_a_full_covariance_is_cut_down_and_never_grown(tmp_path):
    covariance = exponential(np.linspace(1, 2, 20), 0.6)
    np.savetxt(path := tmp_path / "covariance.csv", covariance, delimiter=",")
    setup = setup_of(noise={"covariance": path}, simulation={"nodes": 20})
    figures = {figure.name: figure.panels[0] for figure in sweeps(setup, Effort())}
    assert list(figures["fig2b-nodes"].cases) == [2, 6, 20]
    smaller = setup.coloured.with_nodes(6).noise
    assert np.linalg.inv(smaller.precision(6)) == pytest.approx(covariance[:6, :6])
    assert setup.white.noise.independent


@pytest.mark.parametrize(
    ("simulation", "cause"),
    [
        ({"nodes": 1}, "simulation.nodes"),
        ({"nodes": 5000}, "simulation.nodes"),
        ({"recording": {"files": "any.csv"}}, "onebit replay"),
        ({"signal": {"kind": "step"}}, "--slots"),
        ({"loss": 1}, "no reading"),
    ],
)
def test_settings_that_cannot_be_studied_are_refused(simulation, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(simulation=simulation).white.check(250)


def test_an_unusable_folder_is_refused_before_any_work(tmp_path):
    (path := tmp_path / "file").touch()
    done = onebit("paper", "--out", path)
    assert done.returncode == 1
    assert "is a file" in done.stderr
    assert "Tuning" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_no_worker_outlives_the_command(tmp_path, ending):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    command = [*ONEBIT, "paper", "--jobs", "2", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            children = psutil.Process(process.pid).children
            until(lambda: sum(child.cpu_times().user > 0.2 for child in children()) >= 2)
            workers = children()
            if ending == "kill":
                process.kill()
            else:
                os.killpg(process.pid, signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode != 0
    assert ending == "kill" or b"Traceback" not in errors
    until(lambda: not any(map(alive, workers)), "the workers to end")


@pytest.mark.parametrize("spread", [0.0, 1, 10])
def test_newtons_method_finds_the_most_likely_value(spread):
    rng = np.random.default_rng(0)
    for _ in range(20):
        stds, thresholds = rng.uniform(0.5, 2, 40), spread * rng.standard_normal(40)
        signs = compare(0.5 + stds * rng.standard_normal(40), thresholds)
        best = minimize_scalar(
            lambda value, slopes, at: -log_ndtr(slopes * (value - at)).sum(),
            args=(signs / stds, thresholds),
        )
        assert most_likely(thresholds, signs, stds) == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize(("std", "loss"), [(5, 0), (5, 0.5), (1e-6, 0)])
def test_the_mean_estimator_is_corrected_for_noise_and_loss(std, loss):
    rng, nodes = np.random.default_rng(0), 400
    loop = Driver(MeanEstimator(Noise(std), -10, 10, 1.0, 0), list(map(str, range(nodes))))
    readings = 7 + std * rng.standard_normal((200, nodes))
    readings[rng.random(readings.shape) < loss] = np.nan
    assert np.mean([loop.step(row)[1].values for row in readings]) == pytest.approx(7, abs=0.2)


def test_the_kalman_filter_matches_its_closed_forms():
    means = np.random.default_rng(0).standard_normal(50)
    running_mean = means.cumsum() / np.arange(1, 51)
    assert kalman.Kalman(1, 0.0)(means) == pytest.approx(running_mean, abs=1e-6)
    parabola = np.polyval(np.polyfit(np.arange(50), means, 2), 49)
    assert kalman.Kalman(3, 0.0)(means)[-1] == pytest.approx(parabola, abs=1e-5)
    means[[0, 7]] = np.nan
    found = kalman.Kalman(1, 0.0)(means)
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 7]
    assert found[-1] == pytest.approx(np.nanmean(means), abs=1e-6)


def test_tuning_finds_the_model_that_made_the_signal():
    rng = np.random.default_rng(0)
    truths = 0.5 * rng.standard_normal(3000).cumsum()
    best = kalman.tune([(truths + rng.standard_normal(3000), truths)])
    assert (best.order, best.agility) == (1, pytest.approx(0.25, rel=0.4))


@pytest.mark.parametrize("best", [0.1, 1.2, 9])
def test_the_search_for_a_setting_goes_either_way(best):
    assert descend(lambda x: np.log(x / best) ** 2, 1, 2**0.25) == pytest.approx(best, rel=0.1)
