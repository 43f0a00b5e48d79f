"""Files as releases wrote them. Add one for each new format, and never edit the old."""

import contextlib
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from broker.payloads import parse_references
from broker.topics import Topics
from fusion.core.bits import Bits
from fusion.core.messages import estimate_messages
from fusion.estimators.protocol import Estimates
from fusion.estimators.recipe import Recipe
from fusion.service.storage.record import Record
from fusion.service.storage.state import FORMAT, StateFile
from onebit import Estimate, read_trace


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_released_format_opens_whole(tmp_path, version):
    path = Path(shutil.copy(Path(__file__).parent / f"state-{version}.json", tmp_path))
    tracker = Recipe("track").build()
    StateFile(path, tracker).load()
    tracker.enrol(["7", "küche", "b", "a", "stuck"])
    calibration = tracker.calibration()
    assert calibration.offsets == pytest.approx([1.5, 0.5, -0.5, -1.5, 0], abs=0.1)
    assert calibration.faulty.tolist() == [False] * 4 + [True]
    assert list(tmp_path.iterdir()) == [path]


def test_a_format_1_state_that_counted_an_unplugged_probe_is_soon_put_right():
    state = json.loads(Path(__file__).with_name("state-1.json").read_text())["calibration"]
    nodes = state["nodes"]
    nodes["faulty"][4], nodes["offset"][4], nodes["vote"][4], nodes["doubt"][4] = (
        0,
        -148,
        -148,
        1e-3,
    )
    state["datum"] = np.mean(nodes["vote"])
    tracker, rng = Recipe("track").build(), np.random.default_rng(0)
    tracker.restore(state)
    tracker.enrol(state["ids"])
    for _ in range(100):
        readings = np.r_[21 + np.array([-1.5, -0.5, 0.5, 1.5]) + rng.normal(0, 0.1, 4), -127]
        thresholds = tracker.thresholds()
        estimate = tracker.update(thresholds, np.where(readings >= thresholds, 1, -1).astype("i1"))
        assert not estimate.settled or abs(estimate.value - 21) < 0.3
    assert estimate.settled


def test_a_trace_of_format_1_opens_whole():
    trace = read_trace(Path(__file__).with_name("trace-1.bin"))
    assert (trace.ids, trace.slots.tolist()) == (
        ["a", "küche", "b"],
        [1800000000000, 1800000000001],
    )
    assert trace.times.tolist() == [1800000000.25, 1800000000.5]
    assert trace.thresholds[1].tolist() == [20.5, -1e-9, 101325]
    assert trace.signs.tolist() == [[1, -1, 0], [0, 1, -1]]


def test_a_trace_of_format_2_opens_whole():
    trace = read_trace(Path(__file__).with_name("trace-2.bin"))
    assert trace.ids == ["a", "küche"]
    assert trace.slots.tolist() == list(range(3599999997, 3600000002))
    assert trace.times.tolist() == [1799999998.5 + n / 2 for n in range(5)]
    assert trace.signs.T.tolist() == [[1, 0, 1, -1, 0], [0, -1, -1, -1, 1]]
    assert trace.thresholds.T.tolist() == [
        [0, 0.75, 0.75, 1.625, 0],
        [0, 0, -0.75, -1.625, -3.375],
    ]


def test_batches_of_format_1_are_written_and_read_as_released():
    stored = json.loads(Path(__file__).with_name("batches-1.json").read_text())
    found = Estimates.of([Estimate(21.5, 3, 0.25, settled=False), None], 3600000000)
    bits = Bits(3600000000, (), None, None, 2, 1800000000.0, 0.5, blocks=())
    (topic, payload), _ = estimate_messages(Topics("P"), bits, found, 0)
    assert json.loads(payload) == {**stored[topic], "causes": ["unstated", "no-estimate"]}
    time, values = parse_references(json.dumps(stored["P/references"]).encode())
    assert (time, values) == (1800000000.5, pytest.approx([21.4, math.nan], nan_ok=True))


@pytest.mark.parametrize(
    ("version", "row"), [(1, "9,2.5,21.0,,3,0,20.0"), (2, "9,2.5,21.0,,3,0,20.0,0")]
)
def test_a_record_goes_on_in_its_own_columns(tmp_path, version, row):
    path = Path(shutil.copy(Path(__file__).with_name(f"record-{version}.csv"), tmp_path))
    before = path.read_text()
    with contextlib.closing(Record(path)) as record:
        record.append(Estimates.of([Estimate(21.0, 3, settled=False)], 9), [2.5], [20.0])
    assert path.read_text() == f"{before}{row}\n"


def test_a_trace_of_format_3_has_its_late_blocks_in_their_slots():
    trace = read_trace(Path(__file__).with_name("trace-3.bin"))
    assert (trace.ids, trace.slots.tolist()) == (["a", "küche"], list(range(100, 112)))
    assert trace.times.tolist() == [slot / 2 for slot in range(100, 112)]
    assert trace.signs[:, 0].tolist() == [1, 1, -1, 1, -1, -1, 1, -1, 1, -1, -1, 1]
    assert trace.signs[:, 1].tolist() == [0] * 6 + [-1, 1, 1, -1, 0, 0]
