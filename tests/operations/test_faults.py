"""Brokers, centres and nodes that die and return."""

import pytest

from tests.operations.plain import PlainNodes, names, near, using
from tests.operations.test_clocks import Clock
from tests.support.processes import own_port
from tests.support.waiting import program, until

QUICK = {"period": 0.02, "deadline": 0.3}


def test_the_broker_may_start_last(bare_lab):
    program("mosquitto")
    lab = bare_lab
    settings = lab.settings(simulation={"nodes": 10})
    for service in (lab.start("fusion", settings), lab.start("nodes", settings)):
        service.says("waiting for the broker")
    assert lab.get("/healthz") == (503, "no connection to the broker\n")
    assert lab.get("/livez")[0] == 200
    lab.start_broker()
    lab.tap().next_estimates(where=using(10), timeout=5)
    assert lab.get("/healthz")[0] == 200


@pytest.mark.parametrize("end", ["kill", "terminate"])
def test_estimates_resume_when_the_broker_returns(lab, end):
    """Five of the nodes never announce themselves again. A polite broker may fire a will."""
    tap, plain = lab.tap("estimate", "status"), PlainNodes(lab, names(5))
    lab.tap(prepare=lambda client: client.will_set(f"{lab.prefix}/node/n0/status", "offline"))
    settings = lab.settings(simulation={"nodes": 10}, slot=QUICK)
    lab.start("fusion", settings)
    lab.start("nodes", settings)
    tap.next_estimates(where=using(15))
    until(lambda: lab.metric("onebit_node_answer_ratio", node="n1"))

    getattr(lab.broker.process, end)()
    until(lambda: lab.metric("onebit_broker_connected") == 0)
    assert lab.get("/healthz")[0] == 503
    assert lab.metric("onebit_nodes", state="live") == 0
    assert lab.metric("onebit_node_answer_ratio", node="n1") == 0
    lab.broker.process.wait()
    until(lambda: not plain.tap.client.is_connected())

    lab.start_broker()
    tap.next_estimates(where=using(15), timeout=5)
    late = lab.tap("status")
    until(lambda: late.payloads("status")[-1:] == [b"online"], "the retained status")


def test_a_killed_centre_finds_its_nodes_and_the_signal_again(lab):
    tap, nodes = lab.tap("estimate", "status"), PlainNodes(lab, names(20))
    settings = lab.settings(slot=QUICK)
    centre = lab.start("fusion", settings)
    tap.next_estimates(5, where=near(21))
    centre.kill()
    until(lambda: tap.payloads("status") == [b"online", b"offline"])
    before, nodes.level = tap.estimates()[-1], -5000

    centre = lab.start("fusion", settings)
    after = tap.next_estimates(5, where=lambda e: near(-5000)(e) and using(20)(e))
    assert after[0]["slot"] > before["slot"]
    assert centre.stop() == 0
    until(lambda: tap.payloads("status") == [b"online", b"offline"] * 2)
    assert "Traceback" not in centre.output


def test_half_the_nodes_vanish_then_all_and_then_they_return(lab):
    ids, tap = names(20), lab.tap()
    nodes = PlainNodes(lab, ids)
    lab.start("fusion", lab.settings(slot=QUICK))
    tap.next_estimates(5, where=using(20))

    nodes.mute = set(ids[:10])
    until(lambda: lab.metric("onebit_nodes", state="silent") == 10)
    times = [estimate["time"] for estimate in tap.next_estimates(21, where=using(10))]
    assert times[-1] - times[0] < 20 * QUICK["deadline"] / 2, "the silent hold slots up"

    nodes.mute = set(ids)
    until(lambda: lab.metric("onebit_nodes", state="silent") == 20)
    published, empty = len(tap.messages), lab.metric("onebit_empty_slots_total")
    until(lambda: lab.metric("onebit_empty_slots_total") >= empty + 2)
    assert len(tap.messages) == published

    nodes.level, nodes.mute = 40, set()
    tap.next_estimates(5, where=lambda e: near(40)(e) and using(20)(e))


def test_a_second_centre_stops_and_the_first_goes_on(lab):
    tap = lab.tap("estimate", "status")
    PlainNodes(lab, names(5))
    settings = lab.settings()
    first = lab.start("fusion", settings)
    tap.next_estimates()

    past = Clock(lab.folder, -1e9).env  # so that it claims to have started first
    elsewhere = lab.start("fusion", lab.settings(http={"port": own_port()}), env=past)
    beside = lab.start("fusion", settings)
    assert (elsewhere.process.wait(30), beside.process.wait(30)) == (1, 1)
    assert "error: another centre is already running the network 'lab'" in elsewhere.output
    assert "is already in use. Is another one running?" in beside.output

    tap.next_estimates(5)
    slots = [estimate["slot"] for estimate in tap.estimates()]
    assert slots == sorted(set(slots))
    assert slots[-1] - slots[0] < len(slots) + 20, "a slot of the second centre was published"
    assert tap.payloads("status") == [b"online"]
    assert first.process.poll() is None
