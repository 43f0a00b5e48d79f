from itertools import islice

import numpy as np
import pytest

from broker.arrays.masks import unpack_signs
from broker.arrays.steering import Steering
from broker.blocks import parse_block
from nodes.simulated.blocks import BlockFleet
from nodes.simulated.samples import Stretch, in_stretches
from nodes.simulated.settings import SignalSettings, SimulationSettings
from nodes.simulated.signals import signal_values
from onebit.settings import Settings
from onebit.settings.scenario import Scenario


def values(count, **signal):
    generator = signal_values(SignalSettings(**signal), 1000, np.random.default_rng(0))
    return np.array(list(islice(generator, count)))


def readings(count, seed=0, **settings):
    samples = Scenario(Settings(**settings)).samples(np.random.default_rng(seed))
    return np.array([sample.readings - sample.reference for sample in islice(samples, count)])


def test_the_signals():
    assert values(3, kind="constant", amplitude=21) == pytest.approx([21] * 3)
    assert values(3, kind="constant", offset=21) == pytest.approx([21] * 3)
    assert values(3, kind="constant", offset=0) == pytest.approx([0] * 3)
    assert SignalSettings(kind="constant", offset=21).amplitude == 0
    assert values(4, frequency=250, offset=5) == pytest.approx([5, 15, 5, -5])
    assert values(4, kind="step", at=0.002) == pytest.approx([0, 0, 10, 10])
    assert np.diff(values(5000, kind="random-walk", step=2)).std() == pytest.approx(2, rel=0.05)


def test_a_chirp_speeds_up_and_slows_down_without_a_jump():
    steps = np.abs(np.diff(values(4001, kind="chirp", frequency=21, at=1, amplitude=1)))
    fastest = steps.reshape(8, 500).max(axis=1)
    assert fastest == pytest.approx(np.array([1, 2, 2, 1] * 2) * np.pi * 21 / 1000, rel=0.1)


def test_the_noise_signal_fills_its_band_and_no_more():
    signal = values(40_000, kind="noise", frequency=20, amplitude=3)
    power = np.abs(np.fft.rfft(signal * np.hanning(len(signal)))) ** 2
    shares = np.add.reduceat(power, 40 * np.array([0, 10, 25])) / power.sum()  # 40 bins a hertz
    assert signal.std() == pytest.approx(3, rel=0.05)
    assert shares[:2] == pytest.approx([0.5, 0.5], abs=0.05)
    assert shares[2] < 1e-4
    assert np.ptp(values(3000, kind="noise", frequency=0)) == 0
    assert values(3000, kind="noise", frequency=1e9).std() == pytest.approx(10, rel=0.05)


def test_a_skewed_node_reads_on_its_own_clock_and_dates_its_blocks_by_it():
    period, start, ramp = 0.5, 1e9, np.arange(400.0)  # the signal is the true slot
    fleet = BlockFleet(30, 50, period, SimulationSettings(skew=20), np.random.default_rng(0))
    errors = fleet.clock_errors
    assert (errors.mean(), errors.std()) == (pytest.approx(0), pytest.approx(20, rel=0.3))
    samples = in_stretches(Stretch(np.tile(ramp[:, None], 30), ramp), 50)
    sent = [message for each in fleet.rounds(samples, start) for message in each.sent]
    assert sum(parse_block(message.payload).readings for message in sent) == 30 * 399
    for arrival, node, payload in sent:
        block = parse_block(payload)
        slots = (block.time - errors[node] - start) / period + np.arange(block.readings)
        bits = Steering([block.start]).steer(slots[:, None])[1][:, 0]
        assert np.array_equal(bits, unpack_signs(block.masks, block.readings))
        assert arrival == pytest.approx(slots[-1], abs=1e-4)


def test_noise_is_correlated_in_the_rosters_order():
    settings = {"nodes": list("abc"), "noise": {"std": 2, "correlation": 0.8}}
    covariance = np.cov(readings(5000, simulation={"ids": ["c", "a"]}, **settings), rowvar=False)
    assert covariance == pytest.approx(4 * np.array([[1, 0.64], [0.64, 1]]), rel=0.1)


def test_faults_are_as_configured_and_seeded():
    simulation = {"nodes": 200, "loss": 0.3, "offsets": 5, "stuck": 3}
    errors = readings(200, simulation=simulation)
    means = np.nanmean(errors, axis=0)
    assert np.isnan(errors).mean() == pytest.approx(0.3, abs=0.01)
    assert sorted(means[np.isinf(means)]) == [-np.inf, np.inf, np.inf]
    assert means[np.isfinite(means)].std() == pytest.approx(5, rel=0.15)
    np.testing.assert_array_equal(errors, readings(200, simulation=simulation))
