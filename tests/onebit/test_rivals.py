"""The tuned rivals keep to our bytes, really quantize, and are as strong as theory says."""

import numpy as np
import pytest

from broker.arrays.steering import Steering
from onebit.offline.rivals import filters
from onebit.offline.rivals.compare import tuned_rivals
from onebit.offline.rivals.traffic import rival_bytes
from onebit.offline.rivals.tuned import Rivals

pytestmark = pytest.mark.filterwarnings("error")

SINE = 10 * np.sin(2 * np.pi * np.arange(3001) / 200)


def noisy(nodes=16):
    return SINE[:, None] + np.random.default_rng(0).normal(0, 1, (len(SINE), nodes))


def test_each_rival_sends_as_much_as_the_bytes_allow_and_no_more():
    budget = 16 * 47 * 56  # our 47 blocks of 64 a node
    found = tuned_rivals(noisy(), SINE, 50, budget, 64, None)
    assert found.keys() == {"filtered", "in_turns"}
    for rival in found.values():
        sent, more = (16 * rival_bytes(3001, m, 64, rival.bits) for m in (rival.m, rival.m - 1))
        assert sent <= budget < more


@pytest.mark.parametrize("bits", [4, 8, 16])
def test_numbers_are_rounded_to_their_width(bits):
    uniform = np.random.default_rng(0).uniform(0, 1, (4000, 1))
    rivals, step = Rivals(uniform, uniform[:, 0], 0), 1 / (2**bits - 1)
    for rival in (rivals.filtered, rivals.in_turns):
        assert rival(bits, 1).errors.rmse == pytest.approx(step / 12**0.5, rel=0.05)


def test_filters_keep_only_the_noise_in_the_signals_band():
    rivals, in_band = Rivals(noisy(), SINE, 50), (2 / 200 / 16) ** 0.5
    assert in_band < rivals.filtered(8, 8).errors.rmse < 3 * in_band
    assert in_band * 8**0.5 < rivals.in_turns(8, 8).errors.rmse < 3 * in_band * 8**0.5


def test_turns_follow_what_thinning_cannot():
    fast = np.random.default_rng(0).normal(0, 1, 2000)
    rivals = Rivals(fast[:, None] + np.arange(8), fast + 3.5, 0)
    assert rivals.in_turns(8, 8).errors.rmse < 0.02 < 0.9 < rivals.filtered(8, 8).errors.rmse


def test_the_low_pass_is_far_closer_than_the_thresholds_mean():
    thresholds = Steering(16).steer(noisy() + 500)[0]
    plain = np.sqrt(np.mean((thresholds.mean(axis=1) - 500 - SINE)[50:] ** 2))
    assert Rivals(noisy() + 500, SINE + 500, 50).low_pass(thresholds).errors.rmse < plain / 3


def test_gaps_cost_little_and_a_broken_node_is_outvoted():
    readings = SINE[:, None] + 10.0 * np.arange(9)
    readings[np.random.default_rng(0).random(readings.shape) < 0.1] = np.nan
    readings[:1000, 0] = readings[1500:1503] = readings[:, 8] = np.nan
    rivals = Rivals(readings, filters.mean_of_known(readings, axis=1), 50)
    assert max(rivals.filtered(8, 4).errors.rmse, rivals.in_turns(8, 4).errors.rmse) < 0.3
    broken = np.column_stack([noisy(8), np.full(len(SINE), -127)])
    assert Rivals(broken, SINE, 50).filtered(8, 4).errors.rmse < 0.3


@pytest.mark.parametrize("slots", [1, 2, 3, 17])
@pytest.mark.parametrize("truth", [20.0, np.nan])
def test_the_shortest_and_flattest_recordings_are_scored(slots, truth):
    flat = np.full((slots, 3), 20.0)
    for rival in tuned_rivals(flat, np.full(slots, truth), slots // 2, 140, 64, flat).values():
        assert rival.errors.rmse == (None if np.isnan(truth) else pytest.approx(0, abs=1e-9))
