import json

import numpy as np
import pytest

from onebit import read_trace
from onebit.offline.simulate import mean_figures, simulate_run
from onebit.settings import Settings
from onebit.settings.scenario import Scenario
from tests.support.processes import onebit
from tests.support.waiting import until

# From an independent implementation: σ=1, 1,000 slots, 40 runs, σ_τ = 1, 2, 4 and 8.
TABLE = [
    (10, 200, 10_000, (1.17e-2, 8.68e-3, 1.84e-2, 5.02e-2)),
    (100, 200, 10_000, (5.25e-3, 1.25e-3, 1.76e-3, 3.54e-3)),
    (100, 50, 10_000, (6.56e-4, 8.05e-4, 1.68e-3, 3.45e-3)),
    (100, 50, 1_000, (7.12e-2, 3.78e-3, 2.15e-3, 3.59e-3)),
    (100, 200, 1_000, (8.03e-1, 4.02e-1, 3.93e-2, 6.55e-3)),
]


@pytest.mark.parametrize(("nodes", "frequency", "rate", "expected"), TABLE)
def test_nmse_matches_the_table_and_auto_needs_no_tuning(nodes, frequency, rate, expected):
    solver = "piqp" if nodes == 10 else "exact"  # the same estimates, and quicker

    def nmse(dither):
        simulation = {"nodes": nodes, "sample_rate": rate, "signal": {"frequency": frequency}}
        settings = Settings(dither=dither, solver=solver, noise={"std": 1}, simulation=simulation)
        runs = [simulate_run(settings, Scenario(settings), 1000, run) for run in range(3)]
        return mean_figures(runs).nmse

    fixed = [nmse(dither) for dither in (1, 2, 4, 8)]
    assert fixed == pytest.approx(expected, rel=0.15)
    assert nmse("auto") < 1.4 * min(fixed)


def test_the_command_prints_json():
    figures = json.loads(onebit("simulate", "--slots", 500, "--runs", 3, "--json").stdout)
    assert figures["nmse_unquantized"] == pytest.approx(2e-4, rel=0.15)
    assert figures["nmse"] == pytest.approx(1.28e-3, rel=0.15)


def test_a_figure_that_cannot_be_had_is_null():
    done = onebit("simulate", "--slots", 10, "--json", env={"ONEBIT_SIMULATION__LOSS": "1"})
    figures = json.loads(done.stdout)
    assert (figures["nmse"], figures["slots_without_estimate"], done.stderr) == (None, 8, "")


@pytest.mark.parametrize("gateways", [0, 1, 4])
def test_simulate_and_the_live_loop_agree_under_loss_and_delay(lab, gateways):
    simulation = {"nodes": 20, "gateways": gateways, "delay": 0.16, "loss": 0.2}
    settings = lab.settings(slot={"period": 0.1}, simulation=simulation, trace="run.trace")
    lab.start("nodes", settings)
    centre = lab.start("fusion", settings)
    until(lambda: (lab.metric("onebit_slots_total") or 0) > 130, timeout=90)
    centre.stop()
    bits = np.count_nonzero(read_trace(lab.folder / "run.trace").signs[10:], axis=1)

    offline = json.loads(onebit("simulate", "-c", settings, "--runs", 2, "--json").stdout)
    # Half the answers are late. The live bounds are 3.5 standard errors of so few slots.
    assert offline["bits_a_slot"] == pytest.approx(20 * 0.8 * 0.5, rel=0.15)
    assert bits.mean() == pytest.approx(offline["bits_a_slot"], abs=2.6 if gateways == 1 else 1.5)
    empty = offline["slots_without_estimate"] / 800
    assert empty == pytest.approx({0: 0, 1: 0.5, 4: 1 / 16}[gateways], abs=0.04)
    assert np.mean(bits == 0) == pytest.approx(empty, abs=0.16 if gateways == 1 else 0.08)
