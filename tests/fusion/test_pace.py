"""Pacing and its symptoms, on a simulated clock."""

import heapq
import math
from array import array
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker import frames
from broker.attendance import Peer
from broker.pace import LONGEST_WAIT
from fusion.core.roster import NodeState
from nodes.bridge.relays import GatewayRelay
from nodes.link import Request
from onebit.offline.simulate import simulate_run
from onebit.settings import Settings
from onebit.settings.scenario import Scenario
from tests.fusion.test_centre import Bench


class Network(Bench):
    """Each node reads for so many seconds, and queues the thresholds that come meanwhile."""

    def __init__(self, reads, link=0.0, **rules):
        super().__init__(**{"period": 0.1, "deadline": None, "paced": True, **rules})
        self.reads, self.link = reads, link
        self._free, self._answers = dict.fromkeys(reads, 0.0), []
        self.join(*reads)

    def run(self, seconds):
        """The number of bits in each slot."""
        centre, end, bits = self.centre, self.now + seconds, []
        while self.now < end:
            if self._answers and self._answers[0][0] <= max(centre.due, self.now):
                self.now, name, slot = heapq.heappop(self._answers)
                self.send(f"node/{name}/bit", f"{slot} 1")
                continue
            self.now = max(self.now, centre.due)
            if centre.is_open:
                bits.append(int(abs(centre.close(self.now)[0].signs).sum()))
                continue
            for name in self.open():
                if math.isfinite(read := self.reads[name]):
                    done = self._free[name] = max(self._free[name], self.now) + read
                    heapq.heappush(self._answers, (done + self.link, name, centre.slot))
        return bits


@pytest.mark.parametrize(
    ("reads", "link", "period"),
    [
        ([0.01, 0.05], 0, 0.1),
        ([0.75], 0, 0.75),
        ([0.001, 0.001, 0.3, 0.75], 0, 0.75),
        ([0.001, 2], 0, 2),
        ([0.001] * 3, 0.4, 0.401),
    ],
)
def test_every_bit_is_used_at_the_pace_of_the_slowest(reads, link, period):
    network = Network({f"n{place}": read for place, read in enumerate(reads)}, link)
    network.run(max(2, 10 * period))
    bits = network.run(20 * period)
    assert set(bits) == {len(reads)}
    assert len(bits) == pytest.approx(20, abs=1)
    assert not network.centre.late.lasting(network.now, 10)


def test_the_pace_returns_when_the_slow_node_dies_and_one_stall_does_not_change_it():
    network = Network({"fast": 0.001, "slow": 0.75})
    network.run(30)
    network.reads["slow"] = math.inf
    network.run(4)
    assert len(network.run(10)) == pytest.approx(100, abs=1)
    network.run(10)
    network._free["fast"] = network.now + 3
    network.run(3.3)
    assert network.centre.pace.need == 0


@pytest.mark.parametrize(("rules", "read"), [({}, LONGEST_WAIT + 2), ({"paced": False}, 0.75)])
def test_a_node_beyond_the_bound_or_the_users_pace_is_named_and_holds_nobody_up(rules, read):
    network = Network({"fast": 0.001, "slow": read}, **rules)
    assert len(network.run(25)) == pytest.approx(250, abs=2)
    assert network.centre.late.lasting(network.now, 10) == {"slow": pytest.approx(read)}
    assert not network.centre.twice.cases


@pytest.mark.parametrize(
    ("slot", "bits"), [({}, 10), ({"period": 0.1}, 1), ({"deadline": 0.4}, 5)], ids=str
)
def test_simulate_paces_itself_unless_a_pace_is_set(slot, bits):
    settings = Settings(slot=slot, simulation={"nodes": 10, "delay": 0.8})
    result = simulate_run(settings, Scenario(settings), 200, 0)
    assert result.bits_a_slot == pytest.approx(bits, abs=0.4)


def test_a_gateway_gives_up_waiting_where_the_centre_keeps_its_own_pace(caplog):
    timely, answers = [], {}
    link = SimpleNamespace(answer=lambda request, signs: timely.append(request.slot == tick // 10))
    relay = GatewayRelay(link, 0.06, paced=True)
    for tick in range(3000):  # of 10 ms
        now, slot = tick / 100, tick // 10
        if tick % 10 == 0:
            for node in relay.open(Request(slot, array("q"), array("d")), ["fast", "slow"], now):
                answers[tick + (75 if node == "slow" else 1)] = node, slot
        if tick in answers:
            relay.take(*answers.pop(tick), True, now)
        relay.flush(now)
    assert not all(timely)
    assert all(timely[-100:])
    assert "the centre does not wait for slow nodes" in caplog.text


def test_an_id_is_shared_by_a_slow_twin_or_by_two_routes():
    bench = Bench(period=1)
    bench.join("a", "b", "c")
    bench.send("gateway/g/members", frames.format_members(["c"]))
    for _ in range(8):
        sent = bench.open()
        bench.answer("a", "b", "c")
        bench.send("node/a/bit", f"{bench.centre.slot - 3} 1")
        bench.frame("g", sent["g"], [1], [1])
        bench.close()
        bench.now += 1
    assert bench.centre.twice.lasting(bench.now, 10).keys() == {"a", "c"}
    assert not bench.centre.twice.lasting(bench.now + 11, 10)


@given(st.lists(st.integers(1000, 1050)))
def test_a_peer_knows_which_recent_slots_it_has_answered(slots):
    peer = Peer("a")
    assert list(map(peer.hear, slots)) == [slot in slots[:n] for n, slot in enumerate(slots)]


def test_a_retired_node_is_gone_at_once_unless_the_roster_names_it():
    bench, listed = Bench(), Bench(roster=["a", "b"])
    bench.send("gateway/g/members", frames.format_members(["x", "y"]))
    for each in (bench, listed):
        each.join("a", "b")
        each.slot("a", "b")
        each.send("gateway/g/members", b"")
        each.open()
        for name in "bx":
            each.send(f"node/{name}/status", b"")
        each.close()
        each.slot("a")
    assert bench.spy.ids == ("a", "y")
    assert listed.centre.nodes().named(NodeState.OFFLINE) == ["b"]
