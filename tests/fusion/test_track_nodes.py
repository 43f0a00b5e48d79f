"""What the tracker learns of its nodes: offsets, faults, a changing roster and a restart."""

import json

import numpy as np
import pytest

from fusion.estimators.protocol import Calibrating
from fusion.estimators.track import Tracker, constants
from fusion.maths.noise import Noise

LEVEL = 21.0


class Bench:
    """A tracker, and nodes of unit noise whose offsets average to zero."""

    def __init__(self, nodes=20, offsets=10.0, **options):
        self.rng = np.random.default_rng(0)
        drawn = offsets * self.rng.standard_normal(nodes)
        self.offsets = {f"n{i}": offset for i, offset in enumerate(drawn - drawn.mean())}
        self.tracker = Tracker(**options)
        self.enrol(self.offsets)

    def enrol(self, ids):
        self.ids = list(ids)
        self.tracker.enrol(self.ids)

    def run(self, slots, level=LEVEL, spoil=None):
        """The errors, NaN where there was no estimate. `spoil` may change the readings."""
        errors = []
        for truth in np.broadcast_to(level, slots):
            thresholds = self.tracker.thresholds()
            assert np.isfinite(thresholds).all()
            offsets = np.array([self.offsets[name] for name in self.ids])
            readings = truth + offsets + self.rng.standard_normal(len(offsets))
            if spoil:
                spoil(readings)
            self.last = self.tracker.update(
                thresholds, np.nan_to_num(np.sign(readings - thresholds)).astype(np.int8)
            )
            errors.append(self.last.value - truth if self.last else np.nan)
        return np.array(errors)

    def miscalibration(self):
        offsets = self.tracker.calibration().offsets
        return np.abs(offsets - [self.offsets[name] for name in self.ids]).max()

    def faulty(self):
        return np.flatnonzero(self.tracker.calibration().faulty).tolist()


def setting(which, value):
    def spoil(readings):
        readings[which] = value() if callable(value) else value

    return spoil


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("noise", [None, Noise(1)], ids=["learned", "known"])
def test_it_learns_offsets_far_larger_than_the_noise_and_follows_their_drift(noise):
    bench = Bench(offsets=35, noise=noise)
    assert isinstance(bench.tracker, Calibrating)
    assert rms(bench.run(200)[100:]) < 0.3
    assert bench.miscalibration() < 1
    for _ in range(200):
        bench.offsets["n0"] += 0.1
        bench.offsets["n1"] -= 0.1
        assert abs(bench.run(1)[0]) < 1
    assert bench.miscalibration() < 5  # of a drift of 20
    assert bench.faulty() == []


def test_a_configured_noise_that_is_far_too_low_is_raised():
    bench = Bench(noise=Noise(0.02))
    assert rms(bench.run(300)[200:]) < 0.3
    assert bench.faulty() == []


def test_a_trusted_node_defines_zero():
    bench = Bench(trusted=["n3"])
    errors = bench.run(300)
    assert abs(bench.offsets["n3"]) > 2
    assert rms(errors[200:] - bench.offsets["n3"]) < 0.5
    assert bench.tracker.calibration().offsets[3] == 0


@pytest.mark.parametrize("how", ["silent", "removed", "stuck"])
def test_nodes_that_leave_or_fail_fade_out_without_a_step(how):
    bench = Bench(nodes=9, offsets=4)
    bench.run(200)
    order = np.argsort(list(bench.offsets.values()))
    rest = np.mean(np.sort(list(bench.offsets.values()))[:6])
    if how == "removed":
        bench.enrol(f"n{i}" for i in order[:6])
    spoil = None if how == "removed" else setting(order[6:], np.nan if how == "silent" else np.inf)
    errors = bench.run(300, spoil=spoil)[40 * (how == "stuck") :]
    assert rest < -1.2
    assert abs(errors[:10].mean()) < 0.4
    assert np.abs(np.diff(errors)).max() < 0.5
    assert errors[-30:].mean() == pytest.approx(rest, abs=0.25)


def test_a_newcomer_enters_the_mean_gradually():
    bench = Bench(nodes=9)
    bench.run(200)
    bench.offsets["late"] = 20
    bench.enrol(["late", *bench.ids])
    errors = bench.run(220)
    assert np.abs(np.diff(errors)).max() < 0.4
    assert errors[-20:].mean() == pytest.approx(20 / 10, abs=0.3)


def test_the_trusted_node_is_believed_however_far_the_others_are():
    bench = Bench(nodes=6, offsets=0.5, trusted=["n0"])
    bench.offsets["n0"] = 100
    assert bench.run(300)[-20:].mean() == pytest.approx(100, abs=0.6)
    assert bench.faulty() == []


@pytest.mark.parametrize(
    ("fault", "reasons"),
    [("stuck", [1, 2, 1]), ("railed", [1] * 3), ("frozen", [4] * 3), ("random", [3] * 3)],
)
def test_faulty_nodes_are_left_out_and_taken_back(fault, reasons):
    bench = Bench(offsets=1)
    signal = LEVEL + 10 * np.sin(np.arange(600) / 20)
    value = {
        "stuck": [np.inf, -np.inf, np.inf],
        "railed": 124.23,
        "frozen": LEVEL,
        "random": lambda: bench.rng.choice([-np.inf, np.inf], 3),
    }[fault]
    bench.run(200, signal[:200])
    errors = bench.run(200, signal[200:400], setting([0, 1, 2], value))
    assert (bench.faulty(), bench.last.nodes) == ([0, 1, 2], 17)
    assert bench.tracker.calibration().faults[:3].tolist() == reasons
    assert rms(errors[120:]) < 0.4
    bench.run(200, signal[400:])
    assert (bench.faulty(), bench.last.nodes) == ([], 20)


@pytest.mark.parametrize("nodes", [1, 6])
@pytest.mark.parametrize("fault", ["high", "split", "random", "silent", "exact"])
def test_it_survives_every_node_failing(nodes, fault):
    bench = Bench(nodes, offsets=0)
    value = {
        "high": np.inf,
        "split": np.resize([np.inf, -np.inf], nodes),
        "random": lambda: bench.rng.choice([-np.inf, np.inf], nodes),
        "silent": np.nan,
        "exact": 0.0,
    }[fault]
    bench.run(100)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        errors = bench.run(400, spoil=setting(slice(None), value))
    assert not np.isinf(errors).any()
    Tracker().restore(json.loads(json.dumps(bench.tracker.state(), allow_nan=False)))
    assert np.median(np.abs(bench.run(350)[-50:])) < 1.5


def test_an_empty_roster_has_no_estimate():
    bench = Bench()
    bench.run(50)
    bench.enrol([])
    assert np.isnan(bench.run(30)).all()


@pytest.fixture(scope="module")
def state():
    bench = Bench()
    bench.run(300, spoil=setting(0, np.inf))
    return json.dumps(bench.tracker.state())


def test_a_restart_keeps_the_calibration_though_the_signal_moved(state):
    bench = Bench()
    names = bench.ids
    bias = -bench.offsets["n0"] / 19  # the mean offset of the nodes that work
    bench.enrol([])
    bench.tracker.restore(json.loads(state))
    errors = []
    for count in (2, 5, 11, 19):
        bench.enrol(names[: -count - 1 : -1])
        errors.extend(bench.run(10, LEVEL + 5000))
    assert rms(np.array(errors[-10:]) - bias) < 0.6
    assert bench.miscalibration() < abs(bias) + 0.8
    bench.enrol(names)
    assert bench.faulty() == [0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda s: s.pop("datum"),
        lambda s: s.update(extra=1),
        lambda s: s.update(level=float("nan")),
        lambda s: s.update(level=10**400),
        lambda s: s.update(roster=1),
        lambda s: s.update(nodes=[]),
        lambda s: s.update(ids=["a"] * 20),
        lambda s: s.update(ids=list(range(20))),
        lambda s: s["norms"].pop(),
        lambda s: s["nodes"]["offset"].pop(),
        lambda s: s["nodes"].update(offset=["1"] * 20),
        lambda s: s["nodes"].update(variance=[-1] * 20),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(state, damage):
    tracker, damaged = Tracker(), json.loads(state)
    tracker.restore(damaged)
    damage(damaged)
    with pytest.raises(ValueError, match=r"should|must|required|permitted|not a calibration"):
        tracker.restore(damaged)
    assert tracker.state() == json.loads(state)


def test_a_retired_node_is_forgotten(monkeypatch):
    monkeypatch.setattr(constants, "FORGET_SLOTS", 60)
    bench = Bench(nodes=4)
    bench.run(50)
    bench.enrol(bench.ids[1:])
    bench.run(55)
    assert "n0" in bench.tracker.state()["ids"]  # it may only be restarting
    bench.run(10)
    assert bench.tracker.state()["ids"] == ["n1", "n2", "n3"]
