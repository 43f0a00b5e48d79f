"""Nodes whose clocks are wrong, through the block centre. A slot is a second."""

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import onebit
from broker.blocks import BlockEncoder, parse_block
from fusion.core.blocks.centre import BlockCentre
from fusion.core.rules import Rules
from fusion.estimators.recipe import Recipe
from tests.fusion.test_block_troubles import START, watch

K, NODES, SLOTS, ALIGN = 64, 10, 4096, 100
FINE = 8  # points of the signal in a slot
ERRORS = np.linspace(-30, 30, NODES) + 0.3 * (-1) ** np.arange(NODES)


def rumble(seed=0, still_from=SLOTS * 2):
    white = np.random.default_rng(seed).normal(size=FINE * (SLOTS + 1000))
    signal = sosfiltfilt(butter(4, 0.06 / FINE, output="sos"), white)
    signal[FINE * (still_from + 500) :] = 0
    return lambda times: np.interp(FINE * (times + 500), range(len(white)), 150 * signal)


class Run:
    """`errors` has a row a slot: how far each clock is ahead when it dates a reading."""

    def __init__(self, signal, errors=ERRORS, *, align=ALIGN, dated=True, pace=1, restart=None):
        rng, rules = np.random.default_rng(1), Rules(1, 40, block=K, align=align)
        centre = BlockCentre(Recipe("track").build(for_blocks=True), rules, 0, START)
        errors, pace = np.broadcast_to(errors, (SLOTS, NODES)), np.broadcast_to(pace, NODES)
        # A node takes its reading n when its clock, as it was at first, says n.
        times = np.arange(SLOTS)[:, None] / pace - errors[0]
        readings, sent = signal(times) + rng.normal(size=times.shape), []
        for node in range(NODES):
            encoder = BlockEncoder()
            for first in range(0, SLOTS, K):
                if node == 0 and first == restart:
                    encoder = BlockEncoder()
                for reading in readings[first : first + K, node].tolist():
                    encoder.add(reading >= encoder.threshold)
                date = START + first + errors[first, node] - errors[0, node] if dated else None
                # An undated block is placed by arrival, so its node's error becomes a delay.
                arrival = times[first + K - 1, node] if dated else (first + K - 1) / pace[node]
                sent.append((arrival, f"n{node}", parse_block(encoder.take(date))))
        self.misses, self.stds, self.settled = np.full((3, 2 * SLOTS), np.nan)
        look, self.findings = watch(centre), {}
        for arrival, name, block in sorted(sent, key=lambda each: each[:2]):
            centre.take_block(name, block, arrival)
            if closed := centre.close(arrival):
                slots, found = closed[1].slots - START, closed[1]
                self.misses[slots] = np.abs(found.values - signal(slots))
                self.stds[slots], self.settled[slots] = found.stds, found.settled
                self.findings = look(arrival)
        table = centre.nodes()
        self.clock_errors = table.clock_errors

    def rmse(self, first=1024, end=SLOTS - 400):
        return np.sqrt(np.mean(self.misses[first:end] ** 2))

    def wild(self, first=0):
        return np.mean((self.misses > 5 * self.stds)[first:][self.settled[first:] == 1])


@pytest.fixture(scope="module")
def with_true_clocks():
    return Run(rumble(), 0, align=0)


@pytest.mark.parametrize("dated", [True, False])
def test_each_clock_is_found_to_a_fraction_of_a_slot(with_true_clocks, dated):
    run = Run(rumble(), dated=dated)
    assert np.abs(run.clock_errors - ERRORS).max() < 0.3
    assert run.rmse() < 1.3 * with_true_clocks.rmse()
    assert np.mean(run.settled[1024:-4500]) > 0.95
    assert run.wild() < 0.01
    assert not run.findings


def test_clocks_that_drift_are_followed(with_true_clocks):
    drifts = np.linspace(-2e-3, 2e-3, NODES)
    run = Run(rumble(), pace=1 + drifts)
    assert np.abs(run.clock_errors - ERRORS - SLOTS * drifts).max() < 1
    assert run.rmse() < 1.4 * with_true_clocks.rmse()


def test_a_clock_that_steps_is_followed(with_true_clocks):
    errors = np.tile(ERRORS, (SLOTS, 1))
    errors[1536:, :2] += [25, -25]
    run = Run(rumble(), errors)
    assert np.abs(run.clock_errors - errors[-1]).max() < 0.5
    assert run.rmse(2560) < 1.3 * with_true_clocks.rmse()
    assert run.wild() < 0.02


def test_a_node_that_restarts_keeps_its_clock_error(with_true_clocks):
    run = Run(rumble(), restart=2048)
    assert np.abs(run.clock_errors - ERRORS).max() < 0.3
    assert run.rmse() < 1.4 * with_true_clocks.rmse()


def test_a_still_signal_keeps_the_last_lags_and_invents_none():
    assert np.abs(Run(rumble(still_from=1500)).clock_errors - ERRORS).max() < 1
    run = Run(lambda times: np.full(times.shape, 21.0))
    assert np.isnan(run.clock_errors).all()
    assert np.mean(run.settled[1024:-4500]) > 0.95


def test_without_align_lags_widen_the_std_and_name_the_setting(with_true_clocks):
    run = Run(rumble(), align=0)
    assert "`slot.align`" in run.findings["lagging"].cure
    assert run.rmse() > 10 * with_true_clocks.rmse()
    assert run.wild(512) < 0.01  # lags take some hundred slots to show
    assert not with_true_clocks.findings


def test_replay_aligns_and_gives_each_reading_back_in_its_own_slot():
    signal, slots = rumble(), np.arange(2048)
    readings = signal(slots[:, None] - ERRORS) + np.random.default_rng(0).normal(size=(2048, NODES))
    run = onebit.replay(readings, estimator="track", block=K, align=ALIGN)
    assert np.std((run.values - signal(slots))[1024:-100]) < 0.6
    assert np.std((run.readings - readings)[1024:]) < 1.2


@pytest.mark.parametrize(
    ("options", "cause"), [({"align": 5}, "needs `block`"), ({"block": 8, "align": -1}, "from 0")]
)
def test_an_align_that_cannot_work_is_refused(options, cause):
    with pytest.raises(onebit.OnebitError, match=cause):
        onebit.replay(np.zeros((10, 3)), **options)
