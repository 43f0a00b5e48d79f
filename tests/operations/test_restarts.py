"""Blocks outlive a centre that restarts, and a link that is down."""

import json
import time

import numpy as np
import pytest

from broker.blocks import BlockEncoder
from onebit import read_trace
from tests.support.processes import onebit, own_port
from tests.support.waiting import until

SLOT = {"period": 0.01, "block": 20, "deadline": 1}


def recorded(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


@pytest.mark.parametrize(
    ("mqtt", "clockless"), [({}, 0), ({"client_id": "centre"}, 5)], ids=["dated", "own id, undated"]
)
def test_a_centre_that_restarts_under_running_nodes_leaves_the_record_whole(lab, mqtt, clockless):
    record = lab.folder / "record.csv"
    shared = {"slot": SLOT, "solver": "exact", "simulation": {"nodes": 5, "clockless": clockless}}
    settings = lab.settings(**shared, mqtt=mqtt, record=str(record))
    tap, centre = lab.tap("estimate", "node/sim-1/block"), lab.start("fusion", settings)
    centre.says("taking blocks")
    lab.start("nodes", lab.settings(**shared))
    tap.next_estimates(5)
    assert centre.stop() == 0
    sent, stopped_at = len(tap.payloads("node/sim-1/block")), recorded(record)["slot"][-1]
    until(lambda: len(tap.payloads("node/sim-1/block")) > sent + 12)

    seen, back_at, centre = len(tap.estimates()), time.time(), lab.start("fusion", settings)
    tap.next_estimates(5)
    assert centre.stop() == 0
    rows = recorded(record)
    steps = np.diff(rows["slot"])
    assert steps.min() == 1
    assert (steps - 1).sum() <= 2
    assert rows["slot"][-1] > stopped_at + 240
    assert np.median(rows["nodes"][rows["slot"] > stopped_at][:240]) == 5
    assert min(each["time"] for each in tap.estimates()[seen:]) > back_at - 2


def test_a_second_centre_neither_takes_the_session_nor_stays(lab):
    settings = lab.settings(slot=SLOT, solver="exact", simulation={"nodes": 3})
    tap, centre = lab.tap(), lab.start("fusion", settings)
    lab.start("nodes", settings)
    tap.next_estimates(2)
    second = onebit("fusion", "-c", settings, env={"ONEBIT_HTTP__PORT": str(own_port())})
    assert "another centre is already running" in second.stderr
    tap.next_estimates(2)
    assert "lost the broker" not in centre.output


def test_blocks_too_late_for_the_estimate_fill_the_hole_in_the_trace(lab):
    trace, out = lab.folder / "trace", lab.folder / "out.csv"
    settings = lab.settings(slot={**SLOT, "deadline": 0.3}, solver="exact", trace=str(trace))
    tap, centre = lab.tap("estimates"), lab.start("fusion", settings)
    centre.says("taking blocks")
    nodes, rng = {name: BlockEncoder() for name in "abc"}, np.random.default_rng(0)
    start, unsent = round(time.time(), 2), []
    for number in range(20):
        for name, node in nodes.items():
            for reading in rng.normal(21, 0.1, 20):
                node.add(bool(reading >= node.threshold))
            unsent.append((f"node/{name}/block", node.take(start + 0.2 * number)))
        until(lambda number=number: time.time() > start + 0.2 * (number + 1))
        while unsent and not 5 <= number < 14:  # the link is down for so long
            tap.publish(*unsent.pop(0)).wait_for_publish()
    until(lambda: lab.metric("onebit_bits_total", outcome="late"))
    assert centre.stop() == 0

    live = [json.loads(each)["values"] for each in tap.payloads("estimates")]
    assert sum(value is not None for values in live for value in values) < 340
    whole = read_trace(trace)
    assert np.count_nonzero(whole.signs) == 3 * 400
    onebit("replay", "--trace", trace, "-c", settings, "--out", out)
    values = np.genfromtxt(out, delimiter=",", skip_header=1, usecols=1)
    assert np.abs(values[~np.isnan(values)][100:] - 21).max() < 0.5
    assert np.count_nonzero(~np.isnan(values)) == 400
