"""The tracker's decoder, on thresholds that the nodes steer."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfiltfilt

import onebit
from broker.arrays.steering import Steering
from fusion.estimators.track.blocks import BlockTracker, banded


def sine(slots, period, amplitude=10):
    return amplitude * np.sin(2 * np.pi * np.arange(slots) / period)


def smooth_noise(rng, slots, cutoff):
    signal = sosfiltfilt(butter(4, cutoff, output="sos"), rng.normal(size=slots))
    return signal / signal.std()


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def replay(readings, block=64, **options):
    return onebit.replay(readings, estimator="track", block=block, **options)


def assert_honest(run, truths, after=200):
    """Nearly all slots are settled, most errors lie within the interval, and none far outside."""
    scores = (np.abs(run.values - truths) / run.stds)[after:][run.settled[after:]]
    assert run.settled[after:].mean() > 0.95
    assert np.mean(scores < 1.96) > 0.87
    assert np.mean(scores > 5) < 0.01
    assert scores.max() < 30


def test_the_banded_algebra_is_that_of_the_dense_matrices():
    rng, slots, coefficients = np.random.default_rng(0), 40, (1.0, -0.9, 0.4, -0.1)
    innovations, noise = rng.uniform(0.1, 2, (2, slots))
    observed = 1000 + rng.normal(size=(slots, 3))
    changes = np.diff(np.eye(slots), axis=0)
    whitening = lfilter(coefficients, 1, changes, axis=0)[3:]
    covariance = np.linalg.inv(whitening.T / innovations[4:] @ whitening + np.diag(1 / noise))

    factor, means = banded.factorize(coefficients, innovations, noise), np.empty(observed.shape)
    banded.solve(coefficients, factor, noise, observed, means)
    variances, of_changes = banded.invert(coefficients, factor)
    np.testing.assert_allclose(means, covariance @ (observed / noise[:, None]))
    np.testing.assert_allclose(variances, covariance.diagonal())
    for lag, found in enumerate(of_changes):
        np.testing.assert_allclose(
            found[lag + 1 :], (changes @ covariance @ changes.T).diagonal(lag)
        )


def test_motion_after_a_rest():
    rng = np.random.default_rng(1)
    truths = 2000 * smooth_noise(rng, 1500, 0.04) * np.clip((np.arange(1500) - 800) / 15, 0, 1)
    run = replay(truths[:, None] + np.linspace(-2, 2, 6) + rng.normal(0, 0.3, (1500, 6)))
    assert_honest(run, truths)
    assert rms((run.values - truths)[200:750]) < 0.1
    assert rms((run.values - truths)[800:]) < 40


@pytest.mark.parametrize("at", [700, 703, 704])
def test_a_step_that_all_nodes_share(at):
    truths = np.where(np.arange(1200) < at, 1013.0, 998.0)
    noise = np.random.default_rng(at).normal(0, 0.05, (1200, 12))
    run = replay(truths[:, None] + np.linspace(-0.5, 0.5, 12) + noise)
    assert_honest(run, truths)
    assert np.abs(run.values - truths)[at + 100 :].max() < 0.1


def test_a_lost_block_is_no_departure():
    rng, truths = np.random.default_rng(2), 21 + sine(4096, 1500, 1)
    readings = truths[:, None] + np.linspace(-2, 2, 8) + rng.normal(0, 0.05, (4096, 8))
    whole = rms((replay(readings, 256).values - truths)[512:])
    readings[512:][np.repeat(rng.random((14, 8)) < 0.15, 256, axis=0)] = np.nan
    run = replay(readings, 256)
    assert_honest(run, truths, after=512)
    assert rms((run.values - truths)[512:]) < 1.5 * whole


@pytest.mark.parametrize("noise", [0, 1])
def test_it_neither_leads_nor_lags(noise):
    rng = np.random.default_rng(3)
    truths = 10 * smooth_noise(rng, 3000, 0.05)
    run = replay(truths[:, None] + rng.normal(0, noise, (3000, 20)))
    errors, slopes = (run.values - truths)[300:], np.gradient(truths)[300:]
    assert abs(errors @ slopes / (slopes @ slopes)) < 0.1  # in slots


def test_a_nodes_own_reading_is_far_closer_than_its_threshold():
    rng = np.random.default_rng(4)
    own = np.column_stack([smooth_noise(rng, 2000, 0.02) for _ in range(10)])
    readings = 10 * smooth_noise(rng, 2000, 0.1)[:, None] + own + np.arange(10)
    recovered, thresholds = replay(readings).readings, Steering(10).steer(readings)[0]
    assert rms((recovered - readings)[300:]) < rms((thresholds - readings)[300:]) / 3


def test_hurrying_costs_accuracy_and_the_std_says_so():
    rng, truths = np.random.default_rng(5), sine(2048, 200)
    thresholds, signs = Steering(50).steer(truths[:, None] + rng.normal(size=(2048, 50)))
    errors = []
    for hurried in (False, True):
        tracker = BlockTracker()
        tracker.enrol(list(map(str, range(50))))
        found = [
            tracker.update_many(thresholds[k : k + 304], signs[k : k + 304], 256, hurried=hurried)
            for k in range(0, 2048, 256)
        ]
        values, stds = np.hstack([(each.values, each.stds) for each in found])
        errors.append(rms((values - truths)[512:]))
        assert np.mean((np.abs(values - truths) < 1.96 * stds)[512:]) > 0.87
    assert errors[0] < errors[1] < 0.2


@pytest.mark.parametrize(("level", "within"), [(21, 0.3), (101325, 30)])
@pytest.mark.parametrize(("nodes", "block", "stagger"), [(3, 16, 1), (3, 100, 20), (20, 100, 1)])
def test_a_power_cut_unsettles_it_until_the_nodes_are_back(level, within, nodes, block, stagger):
    rng = np.random.default_rng(3)
    readings = level + np.linspace(-0.2, 0.2, nodes) + rng.normal(0, 0.05, (1000, nodes))
    thresholds, signs = Steering(nodes).steer(readings)
    for node, back in enumerate(605 + rng.integers(stagger, size=nodes)):
        signs[605:back, node], again = 0, np.s_[back:, node : node + 1]
        thresholds[again], signs[again] = Steering(1).steer(readings[again])
    tracker = BlockTracker()
    tracker.enrol(list(map(str, range(nodes))))
    found = [
        tracker.update_many(thresholds[k : k + block + 48], signs[k : k + block + 48], block)
        for k in range(0, 900, block)
    ]
    values, settled = np.hstack([(each.values, each.settled) for each in found])[:, 300:]
    assert np.abs(values - level)[settled > 0].max() < within
    assert settled[:280].all()
    assert settled[500:].all()
    assert not tracker.calibration().faulty.any()


def test_its_std_is_honest_in_short_blocks_with_no_slots_to_look_ahead_to():
    rng, truths = np.random.default_rng(0), 21 + sine(1200, 900, 0.5)
    thresholds, signs = Steering(10).steer(truths[:, None] + rng.normal(0, 0.1, (1200, 10)))
    tracker = BlockTracker()
    tracker.enrol(list(map(str, range(10))))
    found = [
        tracker.update_many(thresholds[k : k + 16], signs[k : k + 16], 16)
        for k in range(0, 1200, 16)
    ]
    values, stds = np.hstack([(each.values, each.stds) for each in found])
    assert 0.88 < np.mean((np.abs(values - truths) < 1.96 * stds)[300:]) < 0.99


@pytest.mark.parametrize(
    ("period", "loss", "target"), [(50, 0, 1.2e-4), (200, 0, 3.5e-5), (50, 0.1, 1.5e-4)]
)
def test_it_looks_ahead_on_the_papers_sine(period, loss, target):
    rng, truths = np.random.default_rng(10), sine(1280, period)
    thresholds, signs = Steering(100).steer(truths[:, None] + rng.normal(size=(1280, 100)))
    signs *= np.repeat(rng.random((5, 100)) >= loss, 256, axis=0)
    tracker = BlockTracker()
    tracker.enrol(list(map(str, range(100))))
    found = [
        tracker.update_many(thresholds[k : k + 304], signs[k : k + 304], 256, block=256)
        for k in range(0, 1024, 256)
    ]
    errors = np.concatenate([each.values for each in found[1:]]) - truths[256:1024]
    assert np.mean(errors**2) / 50 < target
    stds = np.concatenate([each.stds for each in found[1:]])
    assert np.mean(np.abs(errors) < 1.96 * stds) > 0.9
    assert np.median(stds) < 1.6 * rms(errors)


@pytest.mark.parametrize("seed", range(80, 90))
def test_leaps_of_any_size_leave_the_estimate_finite(seed):
    rng = np.random.default_rng(seed)
    readings = np.zeros((600, rng.choice([1, 2, 3, 8])))
    for _ in range(5):
        first, kind = rng.integers(600), rng.integers(6)
        nodes = rng.random(readings.shape[1]) < rng.choice([0.4, 1.1])
        size, slots = 10.0 ** rng.integers(-30, 30), np.arange(600 - first)[:, None]
        noise, waves = rng.normal(size=(len(slots), nodes.sum())), np.sin(slots * rng.random() * 3)
        readings[first:, nodes] = size * (1, noise, np.nan, 0, waves, -slots)[kind]
    readings[0] = 1
    block, align = int(rng.choice([1, 7, 64])), int(rng.choice([0, 0, 20]))
    run = onebit.replay(readings, estimator="track", block=block, align=align)
    assert np.isfinite(run.values + run.stds)[run.nodes > 0].all()
