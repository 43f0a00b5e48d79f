import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fusion.core.bits import Bits
from fusion.service.storage.trace import TraceFile
from onebit import OnebitError, read_trace
from tests.support.processes import onebit


def write(path, slots, ids=("a", "küche")):
    with contextlib.closing(TraceFile(path)) as file:
        for slot in slots:
            signs = np.resize(np.int8([1, 0, -1]), len(ids))
            thresholds = slot + np.arange(len(ids)) / 3
            file.append(Bits(slot, ids, thresholds[None], signs[None], time=slot / 2))
    return path.read_bytes()


def test_a_roster_that_changes_gives_one_table(tmp_path):
    write(tmp_path / "t", [1])
    write(tmp_path / "t", [2], ("b", "c", "a"))
    trace = read_trace(tmp_path / "t")
    assert (trace.ids, trace.times.tolist()) == (["a", "küche", "b", "c"], [0.5, 1])
    assert trace.signs.tolist() == [[1, 0, 0, 0], [-1, 0, 1, 0]]
    nan = np.nan
    assert_array_equal(trace.thresholds, [[1, 1 + 1 / 3, nan, nan], [2 + 2 / 3, nan, 2, 2 + 1 / 3]])


@given(st.integers(0, 178), st.integers(0, 300))
def test_a_cut_at_any_byte_costs_only_the_torn_slot(tmp_path_factory, kept, zeros):
    path, roster, size = tmp_path_factory.mktemp("trace") / "t", 22, 52
    left = write(path, [1, 2, 3])[:kept] + bytes(zeros)
    path.write_bytes(left)
    assert write(path, [7, 8]).startswith(left)
    whole = max(kept - roster, 0) // size
    # A record that ends in zeros may be made whole by them.
    assert read_trace(path).slots.tolist() in ([*[1, 2, 3][:n], 7, 8] for n in (whole, whole + 1))


@given(st.integers(0, 177), st.integers(1, 255))
def test_a_damaged_byte_never_becomes_a_wrong_value(tmp_path_factory, place, flip):
    path = tmp_path_factory.mktemp("trace") / "t"
    content = bytearray(write(path, [1, 2, 3]))
    content[place] ^= flip
    path.write_bytes(content)
    with contextlib.suppress(OnebitError):
        trace = read_trace(path)
        assert len(trace.slots) >= 2
        assert_array_equal(trace.thresholds[:, 0], trace.slots)


def test_another_file_is_neither_written_nor_played(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(OnebitError, match="holds something else"):
        TraceFile(path)
    assert path.read_text() == "mine"
    assert "holds no slot" in onebit("replay", "--trace", path).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--out", "t"), "one of the inputs"),
        (("--plot", "p.png"), "no --plot"),
        (("t",), "no FILE"),
    ],
)
def test_replay_refuses_what_does_not_go_with_a_trace(tmp_path, flags, cause):
    write(tmp_path / "t", [1])
    assert cause in onebit("replay", "--trace", "t", *flags, cwd=tmp_path).stderr
