"""`simulate` and `replay` with blocks, and the rivals that a replay is weighed against."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from broker.blocks import parse_block
from fusion.core.rules import Rules
from fusion.estimators.recipe import Recipe
from fusion.maths.solvers import ExactSolver
from nodes.simulated.blocks import BlockFleet
from nodes.simulated.samples import Stretch
from onebit.cli import app
from onebit.offline.counted import play_counted
from onebit.offline.rivals.plain import thinned_errors
from onebit.offline.simulate import simulate_run
from onebit.settings import Settings
from onebit.settings.scenario import Scenario


def settings_with(deadline=None, **simulation):
    slot = {"period": 1e-4, "block": 50, "deadline": deadline}
    return Settings(slot=slot, solver="exact", simulation={"nodes": 20, **simulation})


def simulate(deadline=None, **simulation):
    settings = settings_with(deadline, **simulation)
    return simulate_run(settings, Scenario(settings), 1030, 0)


def test_true_clocks_lose_nothing_to_a_slow_link_and_poor_ones_cost_accuracy():
    ideal = simulate()
    assert (ideal.bits_a_slot, ideal.slots_without_estimate) == (20, 0)
    assert ideal.nmse < 0.02
    assert simulate(delay=0.03) == simulate(clockless=20) == ideal  # blocks overtake each other
    for fault in ({"jitter": 3e-4}, {"drift": 5e-3}, {"clockless": 20, "delay": 3e-3}):
        assert simulate(**fault).nmse > 2 * ideal.nmse
    assert simulate(drift=5e-3, clockless=20).nmse < simulate(drift=5e-3).nmse / 2
    assert simulate(loss=0.25).bits_a_slot == pytest.approx(15, abs=1)


def test_the_fleets_blocks_are_unaligned_follow_on_and_are_lost_whole():
    settings, rng = settings_with(loss=0.25, clockless=5), np.random.default_rng(0)
    rounds = BlockFleet(20, 50, 1e-4, settings.simulation, rng).rounds(
        Scenario(settings).stretches(rng, 50), 1e9
    )
    sent = [(m.node, parse_block(m.payload)) for _ in range(20) for m in next(rounds).sent]
    assert len(sent) == pytest.approx(300, abs=25)
    assert len({node for node, block in sent if block.time is None}) == 5
    whole = [(node, block) for node, block in sent if block.first]
    assert {block.masks[:6] for _, block in whole} == {b"\xff" * 6}
    assert len({(node, block.first % 50) for node, block in whole}) == 20
    assert len({block.first % 50 for _, block in whole}) > 12


def test_a_replay_estimates_every_slot_counts_its_bytes_and_admits_defeat(tmp_path):
    readings = 20 + np.arange(150)[:, None] / 50 + [0, 0.1, 0.5]
    readings[70, 0] = readings[90] = np.nan
    rows = "".join(f"{60 * n},{a},{b},{c}\n" for n, (a, b, c) in enumerate(readings))
    (table := tmp_path / "ramp.csv").write_text("time,a,b,c\n" + rows.replace("nan", ""))

    def replay(*flags):
        return CliRunner().invoke(app, ["replay", str(table), *map(str, flags)]).stdout

    found = json.loads(replay("--block", 64, "--json", "--out", tmp_path / "out.csv"))
    bits = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["nodes"]
    assert bits.tolist() == np.isfinite(readings).sum(axis=1).tolist()
    # A node sends three blocks, each after 29 bytes of MQTT. Only the second needs a mask.
    assert found["bytes"] == 3 * (3 * (29 + 19) + 8 + 16 + 3)
    assert (found["m"], found["block"], found["slots_without_estimate"]) == (7, 64, 1)
    assert found["rivals"]["median"] == pytest.approx(0.1, abs=0.001)
    assert found["rivals"]["every_mth"] < 0.01 < found["rmse"] < 0.3
    assert "a rival wins" in replay("--block", 64)
    steered = json.loads(replay("--json"))
    assert (steered["m"], steered["rivals"]["every_mth"]) == (1, pytest.approx(0, abs=1e-12))
    assert steered["bytes"] / readings.size == pytest.approx(107, abs=3)
    rivals = [line for line in replay().splitlines() if re.search("RMSE.*in 16 bits", line)]
    assert [line.partition(" from ")[2] for line in rivals] == ["every reading, in 16 bits"]


def test_a_rivals_mean_averages_noise_away_and_its_median_survives_a_wild_node():
    readings = np.random.default_rng(0).normal(0, 1, (8000, 1))
    plain, mean = (
        thinned_errors(readings, np.zeros(8000), 0, 16, averaged=a) for a in (False, True)
    )
    # Between independent points, linear interpolation keeps two thirds of the variance.
    assert [plain.rmse**2, 16 * mean.rmse**2] == pytest.approx([2 / 3, 2 / 3], rel=0.15)
    wild = np.tile([1.0, 1.0, 99.0], (50, 1))
    assert thinned_errors(wild, np.ones(50), 0, 4, averaged=True).rmse == 0


@pytest.mark.parametrize("block", [None, 16])
@pytest.mark.parametrize("name", ["cqp", "track"])
def test_a_run_gives_each_nodes_readings_in_the_callers_order(name, block):
    rng, ids = np.random.default_rng(0), ["n10", "z", "a", "n2"]
    truths = 20 + np.sin(np.arange(600) / 60)
    readings = truths[:, None] + [0.9, -0.3, 0.3, -0.9] + rng.normal(0, 0.02, (600, 4))
    readings[rng.random(readings.shape) < 0.1] = np.nan
    readings[400] = np.nan

    def play(**options):
        estimator = Recipe(name, solver=ExactSolver).build(for_blocks=bool(block))
        rules = Rules(1.0, block=block)
        return play_counted(estimator, ids, rules, Stretch(readings, truths), **options)[0]

    found = play(readings=True)
    assert (np.isnan(found.readings) == np.isnan(readings)).all()
    errors = np.nanmedian(np.abs(found.readings - readings)[300:], axis=0)
    if block or name == "track":
        assert errors.max() < 0.1
    else:  # it learns no offsets, so only the bits move a reading away from the estimate
        gains = np.abs(found.values[:, None] - readings) - np.abs(found.readings - readings)
        assert np.nanmin(gains) == 0 < np.nanmean(gains)
    assert play().readings is None
