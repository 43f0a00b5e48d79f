"""What `settled` promises, for each estimator and both ways, through the centre's slot logic."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusion.estimators.recipe import Recipe
from tests.support.troubles import far_off, judge, play, untroubled, with_a_broken_minority

both_estimators = pytest.mark.parametrize("estimator", ["cqp", "track"])
both_ways = pytest.mark.parametrize("block", [None, 16], ids=["steered", "blocks"])


def room(estimator, block, levels, slots, std=0.05, truth=21.0, **options):
    readings = np.add(levels, np.random.default_rng(0).normal(0, std, (slots, len(levels))))
    return untroubled(estimator, block, np.full(slots, truth), readings, **options)


@settings(max_examples=24)
@given(st.integers(0, 10**6))
def test_a_settled_estimate_is_near_the_truth_and_a_healthy_network_settles(seed):
    """Not at once: few bits cannot show a step in the very slot in which it happens."""
    wrong_slots, settled_at_the_end = judge(seed)
    assert wrong_slots <= 15
    assert settled_at_the_end > 0.75


@both_estimators
@both_ways
def test_the_estimate_stays_with_a_healthy_majority(estimator, block):
    runs = [play(with_a_broken_minority(seed, estimator, block)) for seed in range(25)]
    errors, stds, settled = np.stack(runs, axis=1)
    assert far_off(errors, stds, settled > 0).mean() < 0.001
    if estimator == "track":
        assert settled[:, 350:434].mean() > 0.85
        assert np.mean(((np.abs(errors) < 5) | (settled == 0))[:, 350:].all(axis=1)) >= 0.9


@both_estimators
@pytest.mark.parametrize(("level", "std"), [(21, 0.05), (101_325, 3)])
def test_block_nodes_that_all_lose_power_settle_again_and_not_before(estimator, level, std):
    network = room(estimator, 16, [level] * 6, 900, std, level)
    network.off[320:350] = True
    errors, stds, settled = play(network)
    assert not settled[350:360].any()
    assert (np.abs(errors) < 5 * (stds if estimator == "track" else std))[350:][settled[350:]].all()
    assert settled[650:880].mean() > 0.9


@both_estimators
@both_ways
@pytest.mark.parametrize("probes", [1, 3])
def test_flagged_probes_that_remain_alone_settle_nothing(estimator, block, probes):
    network = room(estimator, block, [21] * 7, 1500)
    network.readings[250:, :probes] = 85
    network.readings[450:1200, probes:] = np.nan
    errors, _, settled = play(network)
    assert not settled[470:1200].any()
    assert np.abs(errors[400:][settled[400:]]).max() < 0.5
    # The CQP trusts every bit, so in blocks it stays in doubt for as long as a probe is broken.
    assert (estimator, block) == ("cqp", 16) or settled[1400:1480].mean() > 0.5


@both_ways
def test_the_zero_outlives_the_only_trusted_node(block):
    network = room("track", block, [21, 23, 23, 23], 1600, trusted=("0",))
    network.readings[400:, 0] = np.nan
    errors, stds, settled = play(network)
    assert settled[1000:1580].mean() > 0.95
    assert np.abs(errors[300:1580]).max() < 0.15
    assert stds[1500] > 1.3 * stds[800] > 5 * stds[380]


@both_ways
def test_the_std_covers_a_sensor_that_jumps_to_85(block):
    network = room("track", block, [21.1, 21.3, 21.5], 700, 0, 21.3)
    network.readings[300:, 2] = 85
    errors, stds, settled = play(network)
    # Once that sensor is left out, the other two are the truth.
    errors = np.maximum(np.abs(errors + 0.05) - 0.05, 0)
    assert (errors < 3 * stds + 1e-3)[settled].all()
    assert settled[600:680].all()


@both_ways
@pytest.mark.parametrize("nodes", [3, 5])
def test_coarse_sensors_that_agree_and_then_step_one_by_one(block, nodes):
    exact = 21 + np.arange(1500)[:, None] / 500 + np.linspace(-0.2, 0.2, nodes)
    readings = np.round(exact)
    errors, stds, settled = play(untroubled("track", block, readings.mean(axis=1), readings))
    assert np.mean((np.abs(errors) > 5 * stds)[settled]) <= 0.05
    assert settled[100:1480].mean() > 0.8


@both_ways
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_cqp_on_three_steady_thermometers(block, unit):
    network = room("cqp", block, [21.1, 21.3, 21.6], 500, 0, 64 / 3)
    errors, _, settled = play(replace(network, unit=unit, readings=unit * network.readings))
    assert np.abs(errors[settled]).max() < 0.6
    assert settled[200:480].mean() > 0.85


@both_ways
def test_the_tracker_keeps_no_more_departed_ids_than_its_longest_roster(block):
    tracker = Recipe("track").build(for_blocks=bool(block))
    for first in range(0, 1000, 10):
        tracker.enrol([f"n{first + node}" for node in range(10)])
        thresholds, signs = np.full(10, 21.0), np.int8([1, -1] * 5)
        if block:
            tracker.update_many(np.tile(thresholds, (2, 1)), np.stack([signs, -signs]), 2)
        else:
            tracker.update(tracker.thresholds(), signs)
    assert len(tracker._learned.fleet.ids) <= 20
