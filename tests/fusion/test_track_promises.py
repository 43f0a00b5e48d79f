"""The tracker on the few, coarse and faulty sensors that people have: never confidently wrong."""

from types import SimpleNamespace

import numpy as np
import pytest

from broker.arrays.steering import Steering
from fusion.estimators.track import Tracker
from fusion.estimators.track.blocks import BlockTracker
from onebit import Loop

both_ways = pytest.mark.parametrize("way", ["steered", "blocks"])


def play(readings, way="steered", seed=0):
    """Arrays of one entry a slot; `faulty` has a column a node."""
    slots, nodes = readings.shape
    tracker, rows, faulty = (BlockTracker if way == "blocks" else Tracker)(seed=seed), [], []
    tracker.enrol([str(node) for node in range(nodes)])
    if way == "blocks":
        thresholds, signs = Steering(nodes).steer(readings)
        for first in range(0, slots, 50):
            window = slice(first, first + 50 + tracker.look_ahead)
            found = tracker.update_many(thresholds[window], signs[window], min(50, slots - first))
            rows += zip(found.values, found.stds, found.settled, strict=True)
            faulty += [tracker.calibration().faulty] * len(found.values)
    for row in readings if way == "steered" else ():
        thresholds = tracker.thresholds()
        assert np.abs(thresholds).max() < 1e30
        found = tracker.update(thresholds, np.nan_to_num(np.sign(row - thresholds)).astype(np.int8))
        rows.append((found.value, found.std, found.settled) if found else (np.nan, np.nan, False))
        faulty.append(tracker.calibration().faulty)
    values, stds, settled = np.array(rows).T
    known = tracker.calibration()
    return SimpleNamespace(
        values=values, stds=stds, settled=settled > 0, faulty=np.array(faulty), last=known
    )


def holds(run, truths, within, after):
    """From `after` on, most slots are settled, and every settled one is this near the truth."""
    errors = np.abs(run.values - truths)[after:]
    assert run.settled[after:][~np.isnan(errors)].mean() > 0.85
    assert errors[run.settled[after:]].max() < within


def never_far_beyond_its_std(run, truths, slack):
    errors = np.abs(run.values - truths)
    assert (errors < slack + 5 * run.stds)[run.settled].all()


def covered(run, truths, after):
    return np.mean((np.abs(run.values - truths) < 1.96 * run.stds)[after:][run.settled[after:]])


def sine(slots, period, amplitude=10):
    return amplitude * np.sin(2 * np.pi * np.arange(slots) / period)


@both_ways
def test_three_steady_sensors(way):
    run = play(np.tile([21.1, 21.3, 21.6], (200, 1)), way)
    assert not run.settled[:5].any()
    holds(run, 64 / 3, within=0.05, after=140)


@both_ways
@pytest.mark.parametrize(("nodes", "code"), [(3, 85), (5, -127)])
def test_a_probe_that_reads_an_error_code_never_has_a_say(way, nodes, code):
    rng = np.random.default_rng(1)
    readings = (
        np.round(16 * (np.linspace(20.7, 21, nodes) + rng.normal(0, 0.05, (300, nodes)))) / 16
    )
    readings[:, 0] = code
    run, truth = play(readings, way), readings[:, 1:].mean()
    holds(run, truth, within=0.2, after=150)
    never_far_beyond_its_std(run, truth, slack=0.3)
    assert run.last.faults.tolist() == [1 if code > 0 else 2] + [0] * (nodes - 1)


@pytest.mark.parametrize("seed", range(3))
def test_three_nodes_of_which_one_is_stuck_and_half_the_bits_lost(seed):
    rng, truths = np.random.default_rng(seed), sine(450, 200)
    readings = truths[:, None] + rng.normal(size=(450, 3))
    readings[:, 0] = np.inf
    readings[rng.random(readings.shape) < 0.5] = np.nan
    run = play(readings, seed=seed)
    holds(run, truths, within=4, after=250)
    never_far_beyond_its_std(run, truths, slack=3)


@both_ways
def test_real_sensors_take_over_from_a_simulated_fleet_that_stops(way):
    rng, readings = np.random.default_rng(2), np.full((650, 17), np.nan)
    readings[:250, 5:] = sine(250, 100, 3)[:, None] + rng.normal(size=(250, 12))
    readings[130:, :5] = np.linspace(20.8, 21.2, 5) + rng.normal(0, 0.1, (520, 5))
    run = play(readings, way)
    assert run.faulty[249].tolist() == [True] * 5 + [False] * 12
    holds(run, 21, within=0.15, after=550)
    assert run.last.resets == 1


def test_a_lone_faulty_node_does_not_take_over_while_the_others_are_away():
    readings = 21 + np.random.default_rng(3).normal(0, 0.1, (400, 4))
    readings[:, 0], readings[150:330, 1:] = 85, np.nan
    run = play(readings)
    assert not run.settled[150:330].any()
    holds(run, 21, within=0.2, after=360)


@both_ways
@pytest.mark.parametrize(("nodes", "shifted"), [(30, 9), (5, 2), (3, 1)])
def test_a_minority_that_shifts_is_flagged(way, nodes, shifted):
    truths = sine(400, 200, 5)
    readings = truths[:, None] + np.random.default_rng(4).normal(size=(400, nodes))
    readings[200:, :shifted] += 20
    run = play(readings, way)
    assert run.faulty[-1].tolist() == [True] * shifted + [False] * (nodes - shifted)
    holds(run, truths, within=2.5, after=330)
    assert covered(run, truths, after=200) > 0.8


@pytest.mark.parametrize("healthy", [1, 2])
def test_two_equal_camps_leave_the_std_wide(healthy):
    readings = np.repeat([21.0, 85.0], healthy) + np.random.default_rng(5).normal(
        0, 0.1, (200, 2 * healthy)
    )
    run = play(readings)
    assert (run.stds > 20)[100:][run.settled[100:]].all()
    assert not run.faulty[-1].any()


@both_ways
def test_two_coarse_thermometers_and_a_fine_one_are_all_healthy(way):
    exact = 21.2 + sine(700, 1500, 1.5)[:, None] + [0, -0.2, 2.5]
    readings = np.column_stack([np.round(exact[:, :2]), np.round(exact[:, 2], 1)])
    run = play(readings, way)
    assert not run.faulty.any()
    holds(run, readings.mean(axis=1), within=0.7, after=100)
    assert covered(run, readings.mean(axis=1), after=100) > 0.85


def test_coarse_sensors_that_rest_at_the_start_keep_their_calibration():
    rng, offsets = np.random.default_rng(6), np.linspace(-1, 1, 9)
    exact = (
        np.r_[sine(300, 300, 3), np.zeros(300)][:, None] + offsets + rng.normal(0, 0.02, (600, 9))
    )
    readings = np.round(2 * exact) / 2
    run = play(readings)
    holds(run, readings.mean(axis=1), within=0.3, after=100)
    assert run.last.resets == 0
    assert run.last.offsets == pytest.approx(offsets, abs=0.35)


def test_the_std_is_honest_where_readings_are_far_coarser_than_their_noise():
    rng = np.random.default_rng(7)
    exact = sine(700, 400, 25)[:, None] + rng.normal(0, 5, 24) + rng.normal(size=(700, 24))
    readings = 10 * np.round(exact / 10)
    assert covered(play(readings), readings.mean(axis=1), after=200) > 0.8


@both_ways
def test_pyranometers_under_clouds(way):
    """Shadows of many sizes drift across a row of sensors."""
    rng = np.random.default_rng(8)
    sky = np.convolve(rng.normal(size=1200), np.hanning(40), "same")
    readings = 700 + 300 * np.tanh(sky[np.arange(500)[:, None] + 11 * np.arange(40)] / 4)
    run, truths = play(readings, way), readings.mean(axis=1)
    rival = Steering(40).steer(readings)[0][1:].mean(axis=1) - truths[:-1]
    assert np.std((run.values - truths)[100:]) < 1.5 * np.std(rival[100:])
    assert covered(run, truths, after=100) > 0.9
    assert not run.faulty[100:].any()


def test_it_takes_thresholds_that_another_estimator_chose():
    rng, offsets, truths = np.random.default_rng(9), np.linspace(-1, 1, 20), 21 + sine(300, 150, 3)
    chooser, loop, errors = Loop(20), Loop(20, estimator="track"), []
    for truth in truths:
        thresholds = chooser.thresholds()
        bits = truth + offsets + rng.normal(size=20) >= thresholds
        errors.append(
            [
                chooser.update(bits).value - truth,
                loop.update(bits, thresholds=thresholds).value - truth,
            ]
        )
    theirs, ours = np.std(errors[100:], axis=0)
    assert ours < 0.7 * theirs
    assert list(loop.offsets.values()) == pytest.approx(offsets, abs=0.5)


def test_its_std_grows_while_it_follows_a_node_that_has_stuck():
    readings = np.tile([21.1, 21.3, 21.5], (340, 1))
    readings[300:, 2] = 85
    run = play(readings)
    assert run.values[300:].max() > 21.35
    assert (np.abs(run.values - 21.3) < 3 * run.stds)[312:335].all()
