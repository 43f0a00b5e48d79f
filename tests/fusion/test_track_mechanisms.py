"""Each test here fails without one of the tracker's mechanisms, which its name gives."""

import numpy as np
import pytest
from scipy.signal import lfilter

import onebit
from tests.fusion.test_track_promises import covered, play, sine
from tests.support import troubles


def test_learned_correlation_keeps_the_std_honest():
    rng, truths = np.random.default_rng(0), sine(700, 200)
    noise = lfilter([(1 - 0.7**2) ** 0.5], [1, -0.7], rng.normal(size=(700, 100)), axis=1)
    assert covered(play(truths[:, None] + noise), truths, after=300) > 0.85


def test_thresholds_within_their_brackets_soon_show_a_new_fleet_to_be_alive():
    rng, readings = np.random.default_rng(0), np.full((600, 25), np.nan)
    readings[:250, 5:] = sine(250, 50)[:, None] + rng.normal(size=(250, 20))
    readings[180:, :5] = np.linspace(40.8, 41.2, 5) + rng.normal(0, 0.02, (420, 5))
    run = play(readings)
    assert run.settled[520:].mean() > 0.9
    assert np.abs(run.values[520:] - 41).max() < 0.1


def test_a_flag_outlasts_the_surge_of_a_shared_step():
    """In this draw, one of three nodes has shifted just before the step."""
    assert troubles.judge(605131)[0] <= 5


def test_held_readings_keep_a_broken_node_from_being_the_median():
    """Here one of three sticks, while each skips 40% of its readings."""
    played = troubles.play(troubles.with_a_broken_minority(69, "track", 16))
    assert not troubles.far_off(*played).any()


@pytest.mark.parametrize(
    ("name", "beyond", "most"),
    [("turning", 5, 0.004), ("smoke", 5, 0.014), ("tmote", 5, 0.01)],
    ids=["past jumps", "slope overload", "unseen wander"],
)
def test_the_std_of_recordings_allows_for(recordings, name, beyond, most):
    readings = np.genfromtxt(recordings / "tables" / f"{name}.csv", delimiter=",", skip_header=1)
    offsets = np.nanmean(readings - np.nanmean(readings, axis=1, keepdims=True), axis=0)
    truths = np.nanmean(readings - offsets, axis=1) + offsets.mean()
    # That mean holds the sensors' white noise, which no estimate from bits can know.
    white = np.nanmedian(np.nanmean(np.diff(readings - truths[:, None], axis=0) ** 2, axis=1)) / 2
    run = onebit.replay(readings, estimator="track", block=64)
    stds = np.hypot(run.stds, np.sqrt(white / readings.shape[1]))
    assert np.mean((np.abs(run.values - truths) > beyond * stds)[200:][run.settled[200:]]) < most


def test_a_node_just_beyond_the_tolerance_is_doubted_and_not_dismissed():
    offsets = np.array([0.03, 0.18, 0.03, -0.46, 0.2, 0.06, -0.2, 0.1, 0.05, 0.02])
    readings = 21 + offsets + np.random.default_rng(1).normal(0, 0.05, (700, 10))
    run = onebit.replay(readings, estimator="track", block=64)
    assert "3" in run.faults
    assert covered(run, np.full(700, 21 + offsets.mean()), after=200) > 0.85


def test_decoding_by_the_block_makes_speech_as_good_at_its_true_rate(recordings):
    readings = np.genfromtxt(recordings / "tables/speech.csv", delimiter=",", skip_header=1)
    slow, fast = (
        onebit.replay(readings, estimator="track", block=64, period=period).values[200:]
        for period in (1, 1 / 16_000)
    )
    truths = readings.mean(axis=1)[200:]
    assert np.std(fast - truths) < 1.05 * np.std(slow - truths)
