"""A network that sends blocks, as real processes."""

import csv
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from broker.blocks import BlockEncoder
from onebit import read_trace
from tests.support.processes import onebit
from tests.support.waiting import until

EXAMPLES = Path(__file__).parents[2] / "examples"
SLOT = {"period": 0.001, "block": 100, "deadline": 2}
# A centre whose estimator needs twice the real time, unless it is hurried.
SLOW = """
import time
from fusion.estimators import cqp_blocks
from onebit.cli import main

class Slow(cqp_blocks.ExactBlockCqp):
    def update_many(self, thresholds, signs, count, *, block=1, hurried=False):
        time.sleep(0 if hurried else 0.002 * count)
        return super().update_many(thresholds, signs, count)

cqp_blocks.ExactBlockCqp = Slow
main()
"""


def one_block():
    node = BlockEncoder()
    node.add(True)
    return node.take()


def test_every_slot_is_published_recorded_and_traced_and_nothing_is_sent_down(lab):
    record, trace, out = (lab.folder / name for name in ("record.csv", "trace", "out.csv"))
    simulation = {"nodes": 12, "loss": 0.05, "signal": {"frequency": 50, "offset": 100}}
    settings = lab.settings(
        slot=SLOT, estimator="track", simulation=simulation, record=str(record), trace=str(trace)
    )
    tap = lab.tap("estimate", "estimates", "node/+/threshold", "node/sim-1/block")
    tap.publish("node/old/block", one_block(), retain=True).wait_for_publish()
    centre = lab.start("fusion", settings)
    centre.says("taking blocks of 100 readings")
    lab.start("nodes", settings)
    tap.next_estimates(15)
    tap.publish("node/sim-1/block", tap.payloads("node/sim-1/block")[-1])
    tap.publish("node/sim-1/block", b"junk")
    tap.publish("node/steered/status", b"online")
    centre.says("give the node the same `slot.block`")
    for outcome in ("retained", "repeated", "malformed"):
        assert lab.metric("onebit_blocks_total", outcome=outcome) == 1
    until(lambda: 0 < (lab.metric("onebit_nmse") or 1) < 1e-4)
    assert lab.metric("onebit_nodes", state="live") == 12
    assert lab.metric("onebit_warming_up") == 0
    live = json.loads(lab.get("/live.json")[1])
    assert 2.1 < live["delay"] == lab.metric("onebit_estimate_delay_seconds") < 3.2
    assert all(80 < node["reading"] < 120 for node in live["nodes"])
    assert 80 < lab.metric("onebit_node_reading", node="sim-1") < 120
    assert centre.stop() == 0

    with record.open() as file:
        rows = list(csv.DictReader(file))
    recorded = {int(row["slot"]): float(row["value"]) for row in rows}
    until(lambda: tap.estimates()[-1]["slot"] == max(recorded))
    published = {
        batch["slot"] + row: value
        for batch in map(json.loads, tap.payloads("estimates"))
        for row, value in enumerate(batch["values"])
        if value is not None
    }
    assert published == recorded
    assert len(recorded) == len(rows) > 1000
    assert float(rows[-1]["time"]) == pytest.approx(int(rows[-1]["slot"]) / 1000, abs=0.01)
    assert float(rows[-1]["reference"]) == pytest.approx(float(rows[-1]["value"]), abs=5)
    assert not any(topic.endswith("threshold") for topic, _ in tap.messages)

    loaded = read_trace(trace)
    assert trace.stat().st_size < loaded.signs.size
    assert set(recorded) <= set(loaded.slots.tolist())
    onebit("replay", "--trace", trace, "-c", settings, "--out", out)
    slots, values = np.genfromtxt(out, delimiter=",", skip_header=1, usecols=(0, 1)).T
    assert_allclose(values, [recorded.get(slot, math.nan) for slot in slots], rtol=1e-12)


def test_a_block_in_a_steered_network_is_counted_and_explained(lab):
    tap, centre = lab.tap(), lab.start("fusion", lab.settings())
    centre.says("running the network")
    tap.publish("node/a/block", one_block())
    centre.says("give it the node's `slot.block`")
    assert lab.metric("onebit_blocks_total", outcome="unexpected") == 1


def test_a_centre_that_falls_behind_says_that_it_hurries_and_sheds_nothing(lab):
    settings = lab.settings(slot={**SLOT, "deadline": 0.2}, solver="exact", simulation={"nodes": 3})
    tap, centre = lab.tap(), lab.spawn([sys.executable, "-c", SLOW, "fusion", "-c", settings])
    lab.start("nodes", settings)
    tap.next_estimates(1)
    centre.says("it hurries the estimator")
    assert "hurried" in [each["kind"] for each in json.loads(lab.get("/live.json")[1])["findings"]]
    assert lab.metric("onebit_shed_slots_total") == 0


def test_the_example_of_skewed_clocks_is_aligned_live(lab):
    example = yaml.safe_load((EXAMPLES / "skewed-clocks.yaml").read_text())
    settings = lab.settings(**example)
    lab.start("fusion", settings).says("taking blocks")
    lab.start("nodes", settings)
    until(lambda: lab.metric("onebit_node_clock_error_seconds"))
    until(lambda: 0 < (lab.metric("onebit_nmse") or 1) < 2e-3, timeout=60)
    errors = [lab.metric("onebit_node_clock_error_seconds", node=f"sim-{n}") for n in range(1, 31)]
    assert np.std(errors) == pytest.approx(example["simulation"]["skew"], rel=0.4)
