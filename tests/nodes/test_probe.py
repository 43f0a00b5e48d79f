import json

import numpy as np
import pytest
from typer.testing import CliRunner

from broker.frames import format_members
from broker.settings import MqttSettings
from broker.topics import Topics
from nodes.probe import dialogue
from nodes.probe.examine import examine
from nodes.probe.sweep import infer
from onebit.cli import app
from onebit_base.errors import OnebitError
from tests.nodes.rigs.boards import Board, celsius, impatient_bridge, sketch
from tests.support.processes import onebit
from tests.support.waiting import until


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize(
    ("reading", "noise"), [(21.5, 0.25), (0, 50), (101325, 3), (-0.004, 1e-5), (-7e8, 0), (1, 0)]
)
def test_the_sweep_finds_reading_and_noise(reading, noise, inverted):
    rng = np.random.default_rng(1)
    for _ in range(10):
        found = infer(lambda at: (rng.normal(reading, noise) >= at) != inverted, 0, 200, rng)
        assert found.inverted == inverted
        assert found.reading == pytest.approx(reading, abs=0.5 * noise, rel=1e-7)
        assert found.noise == pytest.approx(noise, rel=0.5)


def test_the_sweep_finds_nothing_in_stuck_or_random_bits():
    rng = np.random.default_rng(0)
    for ask in (lambda at: True, lambda at: abs(at) <= 21.5, lambda at: rng.random() < 0.5):
        assert infer(ask, 0, 200, rng) is None


def good(slot, threshold):
    return [f"{slot} {float(threshold) <= 21.5:d}"]


def firmware(lab, answer=good, retain_bit=False, retain_status=True):
    def on_message(tap, _topic, payload):
        for text in answer(*payload.decode().split()):
            tap.publish("node/a/bit", text, retain=retain_bit)

    tap = lab.tap("node/a/threshold", on_message=on_message)
    tap.publish("node/a/status", "online", retain=retain_status).wait_for_publish()
    return tap


@pytest.fixture
def probe(lab, monkeypatch):
    monkeypatch.setattr(dialogue, "_LISTEN_SECONDS", 0.05)

    def run(timeout=5.0, live=False, deadline=10.0):
        talk = dialogue.Dialogue(
            MqttSettings(port=lab.port), Topics(lab.prefix), "a", timeout, live
        )
        with talk.connection:
            return examine(talk, 0.0, 200, deadline)

    return run


@pytest.mark.parametrize(
    ("answer", "kinds"),
    [
        (good, set()),
        (lambda slot, at: [f"{slot} {float(at) > 21.5:d}"], {"inverted"}),
        (lambda slot, at: good(int(slot) % 2**32, at), {"slot"}),
        (lambda slot, at: good(int(slot) - 1, at), {"slot"}),
        (lambda slot, at: good(int(float(slot)), at), {"slot"}),
        (lambda slot, at: good(slot, at) * 2, {"repeated"}),
        (lambda slot, at: good(slot, at.split("e")[0]), {"exponent"}),
        (lambda slot, at: [f"{slot} 1"], {"stuck"}),
        (lambda slot, at: [f"{slot} {float(at) <= 21.5}"], {"malformed", "silent"}),
    ],
)
def test_departures(lab, probe, answer, kinds):
    firmware(lab, answer)
    report = probe()
    assert set(report.departures) == kinds
    expected = None if kinds & {"stuck", "silent"} else pytest.approx(21.5)
    assert report.reading == expected


def test_departures_that_show_only_with_time(lab, probe):
    firmware(lab, lambda slot, at: good(slot, at) * (len(slot) < 18), True, retain_status=False)
    report = probe(timeout=0.7, deadline=1e-6)
    assert set(report.departures) - {"late"} == {"long", "retained", "status", "slow"}
    assert report.answered < report.asked


def test_silence_is_explained(lab, probe):
    with pytest.raises(OnebitError, match=r"no answer within 0\.3 s; check that it runs"):
        probe(timeout=0.3)
    lab.tap().publish("gateway/g/members", format_members(["a"]), retain=True).wait_for_publish()
    with pytest.raises(OnebitError, match="behind the gateway 'g'"):
        probe(timeout=0.3)


def test_beside_a_centre_it_asks_leave_and_is_not_misled(lab, probe, caplog):
    rng = np.random.default_rng(0)
    node = firmware(lab, lambda slot, at: [f"{slot} {rng.normal(21.5, 0.5) >= float(at):d}"])
    settings, tap = lab.settings(slot={"period": 0.002, "deadline": 1}), lab.tap()
    lab.start("fusion", settings)
    tap.next_estimates(5)
    with pytest.raises(OnebitError, match=r"a centre is running.*--live"):
        probe()
    assert max(int(request.split()[0]) for request in node.payloads("node/a/threshold")) < 9e12

    report = probe(live=True)
    assert "a centre is running" in caplog.text
    assert report.departures == {}
    assert report.reading == pytest.approx(21.5, abs=0.5)
    assert 0.2 < report.noise < 1
    until(lambda: lab.metric("onebit_bits_total", outcome="unasked") == report.answered)


def test_the_command_passes_the_sketch_and_fails_an_inverted_node(lab, monkeypatch):
    monkeypatch.setattr(dialogue, "_LISTEN_SECONDS", 0.05)
    settings, board = lab.settings(), Board(lab, "uno").plug(sketch())
    impatient_bridge(lab, settings, "--serial", board.device).says("joined: uno")
    done = CliRunner().invoke(app, ["probe", "uno", "-c", str(settings), "--json"])
    report = json.loads(done.stdout)
    assert (done.exit_code, report["departures"], report["noise"]) == (0, {}, 0)
    assert report["reading"] == pytest.approx(celsius())
    assert 0 < report["median_seconds"] < report["slowest_seconds"]

    firmware(lab, lambda slot, at: [f"{slot} {float(at) > 21.5:d}"])
    done = CliRunner().invoke(app, ["probe", "a", "-c", str(settings)])
    assert done.exit_code == 1
    assert "reading      21.5\n" in done.stdout
    assert "the bit is inverted" in done.stdout


def test_the_command_refuses_a_network_of_blocks(bare_lab):
    done = onebit("probe", "a", "-c", bare_lab.settings(slot={"period": 1, "block": 16}))
    assert (done.returncode, done.stdout) == (1, "")
    assert "slot.block: a node that sends blocks answers no thresholds" in done.stderr
