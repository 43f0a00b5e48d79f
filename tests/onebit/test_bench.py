import json

import pytest

from onebit.bench.row import BenchRow
from tests.support.processes import onebit
from tests.support.waiting import program


def test_every_part_is_measured_beside_its_peer():
    program("mosquitto")
    # An override meant for a real network must not reach the benchmark's own.
    done = onebit("bench", "--quick", "--json", env={"ONEBIT_MQTT__PREFIX": "real/#"}, timeout=170)
    rows = json.loads(done.stdout)["rows"]
    assert len(rows) == 27
    assert [row["met"] for row in rows if row["unit"] == "bits"] == [True, None]
    assert [row["met"] for row in rows if row["unit"] == "nodes"] == [True]
    assert all(row["ours"] > 0 and row["theirs"] > 0 for row in rows)
    live = [row for row in rows if row["unit"] in ("slots/s", "ms/slot")]
    assert [row["latency_p99_ms"] >= row["latency_median_ms"] > 0 for row in live] == [True] * 6


@pytest.mark.parametrize(
    ("figures", "met"),
    [
        ({"ours": 1, "theirs": 120, "inverse": True, "at_least": 100}, True),
        ({"ours": 1, "theirs": 90, "inverse": True, "at_least": 100}, False),
        ({"ours": 1.3, "theirs": 1, "at_most": 1.25}, False),
        ({"at_least": 500, "skipped": "cvxpy is not installed"}, None),
    ],
)
def test_a_target_is_met_only_when_measured_and_reached(figures, met):
    assert BenchRow("what", "peer", "ms", **figures).met is met
