"""The slot logic, with both ends wired together in memory."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker import frames
from broker.attendance import PATIENCE, PROBES_A_SLOT
from broker.rollcall import Outcome
from broker.topics import Topics
from fusion.core.accuracy import Accuracy
from fusion.core.messages import threshold_messages
from fusion.core.roster import NodeState
from fusion.core.rules import Rules
from fusion.core.steered import SteeredCentre
from fusion.core.wire import Wire
from fusion.estimators.cqp import CqpEstimator
from fusion.maths.cqp import SolverError


class Spy(CqpEstimator):
    def enrol(self, ids):
        super().enrol(ids)
        self.ids = ids

    def update(self, thresholds, signs):
        self.heard = {name: sign > 0 for name, sign in zip(self.ids, signs, strict=True) if sign}
        return super().update(thresholds, signs)


class Bench:
    def __init__(self, estimator=None, **rules):
        self.now = 0.0
        self.spy = estimator or Spy()
        self.centre = SteeredCentre(self.spy, Rules(**{"deadline": 1, **rules}), first_slot=100)
        self.wire = Wire(self.centre, Accuracy(10), Topics("P"))

    def send(self, topic, payload, retained=False):
        payload = payload.encode() if isinstance(payload, str) else payload
        self.wire.receive(f"P/{topic}", payload, retained, self.now)

    def join(self, *names):
        for name in names:
            self.send(f"node/{name}/status", "online")

    def open(self):
        opened = self.centre.open(self.now)
        messages = threshold_messages(Topics("P"), opened) if opened else []
        return {topic.split("/")[2]: payload for topic, payload in messages}

    def close(self):
        return self.centre.close(self.now)[1]

    def answer(self, *names, bit=1):
        for name in names:
            self.send(f"node/{name}/bit", f"{self.centre.slot} {bit}")

    def frame(self, gateway, sent, present, high):
        masks = (np.packbits(mask, bitorder="little").tobytes() for mask in (present, high))
        self.send(f"gateway/{gateway}/bits", b"\x01B" + sent[2:18] + b"".join(masks))

    def slot(self, *answering):
        """Run one slot; gives who was asked, and whether it had to wait for its deadline."""
        asked = self.open()
        self.answer(*(name for name in answering if name in asked))
        waited = self.centre.due > self.now
        self.now = max(self.now, self.centre.due)
        self.close()
        return set(asked), waited


def test_a_node_that_stops_answering_stops_holding_slots_up_and_is_taken_back():
    bench = Bench()
    bench.join("a", "b")
    assert bench.slot("a", "b") == ({"a", "b"}, False)
    assert [bench.slot("a")[1] for _ in range(PATIENCE + 2)] == [True] * PATIENCE + [False] * 2
    assert bench.centre.nodes().named(NodeState.SILENT) == ["b"]
    bench.slot("a")
    bench.answer("b")  # it lost the race, though it met the deadline
    assert bench.slot("a") == ({"a", "b"}, True)


def test_a_node_that_is_always_too_late_holds_nothing_up():
    bench = Bench()
    bench.join("a", "b")
    for _ in range(5):
        _, waited = bench.slot("a")
        bench.now += 2
        bench.answer("b")
    assert not waited
    assert bench.centre.bits[Outcome.LATE] == 5


def test_a_node_that_leaves_releases_the_slot_and_is_tried_after_a_reconnect():
    bench = Bench()
    bench.join("a", "b")
    bench.open()
    bench.answer("a")
    bench.send("node/b/status", "offline")
    assert bench.centre.due <= bench.now
    bench.close()
    assert bench.slot("a")[0] == {"a"}
    bench.centre.peers.doubt_departures()
    assert bench.slot("a") == ({"a", "b"}, False)


def test_slots_keep_to_their_grid_and_do_not_rush_after_a_stall():
    bench = Bench(period=10)
    bench.join("a")
    dues = []
    for bench.now in (0, 10.5, 20.2, 95):
        bench.slot("a")
        dues.append(bench.centre.due)
    assert dues == [10, 20, 30, 105]


def test_nodes_are_listed_in_natural_order_or_the_rosters():
    bench, listed = Bench(), Bench(roster=["z", "a"])
    names = [f"n{number}" for number in range(1, 60)]
    for newcomers in (names[:8] + names[9:], names[8:9]):
        bench.join(*reversed(newcomers))
        bench.slot()
    listed.join("a", "stranger")
    assert listed.slot()[0] == {"z", "a"}
    assert (bench.spy.ids, listed.spy.ids) == (tuple(names), ("z", "a"))


def test_made_up_ids_neither_grow_the_network_nor_push_real_nodes_out():
    bench = Bench(max_peers=1000)
    bench.join("real")
    bench.slot("real")
    for wave in range(5):
        bench.join(*(f"junk-{wave}-{number}" for number in range(2000)))
        asked, _ = bench.slot("real")
        assert "real" in asked
        assert len(asked) <= PROBES_A_SLOT + 1
        assert len(bench.spy.ids) == 1000
    bench.join("newcomer")
    assert "newcomer" in bench.slot("real")[0]


def test_a_silent_node_is_asked_all_through_a_flood():
    bench = Bench()
    bench.join("real")
    bench.slot("real")
    for wave in range(2 * PATIENCE):
        bench.join(*(f"junk-{wave}-{number}" for number in range(2 * PROBES_A_SLOT)))
        assert "real" in bench.slot()[0]


def test_a_gateway_that_never_answers_gives_its_places_back():
    bench = Bench()
    bench.join("a")
    bench.send("gateway/g/members", frames.format_members(["x", "y"]))
    for _ in range(201):
        bench.slot("a")
        bench.now += 1
    assert bench.spy.ids == ("a",)


def test_departed_nodes_are_forgotten():
    bench = Bench()
    bench.join("a", "b")
    bench.send("node/b/status", "offline")
    for _ in range(1002):
        bench.slot("a")
    assert bench.spy.ids == ("a",)


def test_a_failed_solve_gives_no_estimate_and_the_next_slot_runs():
    class Failing:
        def minimize(self, thresholds, signs):
            raise SolverError("out of iterations")

    bench = Bench(Spy(solver=lambda noise, nodes: Failing()))
    bench.join("a", "b")
    low, high = sorted(sent := bench.open(), key=lambda name: float(sent[name].split()[1]))
    bench.answer(low, bit=0)
    bench.answer(high, bit=1)
    closed = bench.close()
    assert (np.isnan(closed.values[0]), closed.failures) == (True, ["out of iterations"])
    assert len(bench.open()) == 2


def test_a_gateway_and_per_node_topics_give_the_same_estimates():
    names, rng = [f"n{number}" for number in range(21)], np.random.default_rng(0)
    direct, mixed, members = Bench(), Bench(), names[:3:-1]
    direct.join(*names)
    mixed.join(*names[:4])
    mixed.send("gateway/g/members", frames.format_members(members))
    for _ in range(30):
        thresholds = {name: float(sent.split()[1]) for name, sent in direct.open().items()}
        frame = mixed.open()["g"]
        assert struct.unpack("<17d", frame[18:]) == tuple(thresholds[name] for name in members)
        bits = {n: int(5 + rng.normal() >= thresholds[n]) for n in names if rng.random() < 0.8}
        for name, bit in bits.items():
            direct.answer(name, bit=bit)
            if name not in members:
                mixed.answer(name, bit=bit)
        mixed.frame("g", frame, [n in bits for n in members], [bits.get(n, 1) for n in members])
        assert direct.close().row(0) == mixed.close().row(0)
    assert direct.centre.bits == mixed.centre.bits


def test_a_gateway_is_held_to_the_roster_and_to_the_members_that_were_asked():
    bench = Bench(roster=["a", "b"])
    bench.send("gateway/g/members", frames.format_members(["stranger", "a", "b"]))
    sent = bench.open()["g"]
    bench.send("gateway/g/members", frames.format_members(["b", "a", "stranger"]))
    bench.frame("g", sent[:10] + bytes(4) + sent[14:], [1, 1, 1], [0, 0, 0])
    bench.answer("b", bit=0)
    bench.frame("g", sent, [1, 1, 1], [0, 1, 1])
    bench.close()
    assert bench.spy.heard == {"a": True, "b": False}
    counted = {outcome: count for outcome, count in bench.centre.bits.items() if count}
    assert counted == {"accepted": 2, "repeated": 1, "unknown": 1, "malformed": 1}
    assert set(bench.open()) == {"g", "b"}  # a's own topic is no longer tried


names = st.sampled_from("abcde")
events = st.one_of(
    st.tuples(st.just("status"), names, st.sampled_from(["online", "online", "offline", "?"])),
    st.tuples(
        st.just("bit"), names, st.sampled_from([0, 0, 0, -1, 1]), st.booleans(), st.booleans()
    ),
    st.tuples(st.sampled_from(["turn", "turn", "reconnect"])),
)


@given(st.lists(events, min_size=30, max_size=120))
def test_only_first_timely_bits_of_asked_nodes_reach_the_estimator(script):
    bench, asked, expected, sent, slots = Bench(), {}, {}, 0, [99]
    for kind, *details in script:
        if kind == "status":
            bench.send(f"node/{details[0]}/status", details[1])
        elif kind == "reconnect":
            bench.centre.peers.doubt_departures()
        elif kind == "bit":
            name, shift, bit, retained = details
            bench.send(f"node/{name}/bit", f"{bench.centre.slot + shift} {bit:d}", retained)
            sent += 1
            if name in asked and not shift and not retained:
                expected.setdefault(name, bit)
        elif bench.centre.is_open:
            estimate = bench.close().row(0)
            assert bench.spy.heard == expected
            assert estimate.nodes == len(expected)
            asked, expected = {}, {}
        elif asked := bench.open():
            assert bench.centre.slot == slots[-1] + 1
            slots.append(bench.centre.slot)
    assert sum(bench.centre.bits.values()) == sent


def test_a_reference_counts_before_or_after_its_estimate_and_then_expires():
    accuracy = Accuracy(window=3)
    accuracy.add_references(1, [2.0])
    assert accuracy.score() is None
    accuracy.add_estimates(1, [1.0])
    accuracy.add_estimates(2, [4.0])
    accuracy.add_references(2, [6.0])
    assert accuracy.score().nmse == pytest.approx(5 / 40)
    for slot in (3, 4, 5):
        accuracy.add_estimates(slot, [0.0])
    assert accuracy.score() is None
    accuracy.add_references(5, [0.0])
    assert accuracy.score().nmse is None


def test_a_reading_is_the_estimate_moved_to_the_side_that_its_bit_shows():
    bench = Bench()
    bench.join("a", "b", "c", "mute")
    sent = {name: float(payload.split()[1]) for name, payload in bench.open().items()}
    low, middle, high = sorted("abc", key=sent.get)
    bench.answer(low, bit=0)
    bench.answer(middle, high, bit=1)
    value = bench.close().values[0]
    bench.join("0-new")
    bench.open()
    table = bench.centre.nodes()
    readings = dict(zip(table.ids, table.readings, strict=True))
    assert sent[low] < value < sent[high]
    assert [readings[low], readings[high]] == [sent[low], sent[high]]
    assert readings[middle] == max(value, sent[middle])
    assert np.isnan([readings["mute"], readings["0-new"]]).all()
