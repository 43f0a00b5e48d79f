"""Real encoders and estimators through the block centre, on a simulated clock.

A slot is a second, and times count from the centre's start.
"""

import collections
import gc
import math

import numpy as np
import pytest

from broker.blocks import BlockEncoder, parse_block
from fusion.core.accuracy import Accuracy
from fusion.core.blocks.centre import BlockCentre
from fusion.core.rules import Rules
from fusion.core.steered import SteeredCentre
from fusion.estimators.recipe import Recipe
from fusion.maths.solvers import ExactSolver
from fusion.service.diagnosis import Diagnosis
from fusion.service.status import Status
from tests.fusion.test_block_centre import Counter

K, DEADLINE, START, HOUR = 16, 5, 1_000_000, 3600
both_estimators = pytest.mark.parametrize("estimator", ["cqp", "track"])
dated_or_not = pytest.mark.parametrize("clock", [0, None], ids=["dated", "undated"])


def blocks(name, first, end, level=21.0, *, clock=0, pace=1.0, resets=False, noise=0.1, size=K):
    """Each as (when it is sent, the node, the block). The node's clock is `clock` seconds ahead."""
    rng, node, found = np.random.default_rng([abs(first), *name.encode()]), BlockEncoder(), []
    for count in range(0, int((end - first) * pace) - size + 1, size):
        node = BlockEncoder() if resets else node
        for reading in rng.normal(level, noise, size):
            node.add(bool(reading >= node.threshold))
        payload = node.take(None if clock is None else START + first + count + clock)
        found.append((first + (count + size - 1) / pace, name, parse_block(payload)))
    return found


def fleet(*arguments, names="abcde", **options):
    return sorted(each for name in names for each in blocks(name, *arguments, **options))


def watch(centre, trusted=()):
    """A function that gives the findings at a time, by kind."""
    rules = centre.rules
    counts = centre.bits, centre.blocks, {}, Accuracy(10), centre.nodes()
    status = Status("lab", "", None, rules.period, rules.block, centre.delay, *counts)
    status.started_at = -math.inf
    diagnosis = Diagnosis(centre, status, "P", trusted)

    def look(now):
        status.nodes = centre.nodes()
        # The load is the real machine's, and the first block takes longer than `no-nodes` waits.
        found = diagnosis.look(now)
        return {each.kind: each for each in found if each.kind not in ("overloaded", "no-nodes")}

    return look


class Network:
    def __init__(self, estimator=None, start=0, **rules):
        built = Recipe(estimator, solver=ExactSolver).build(for_blocks=True) if estimator else None
        rules = Rules(1, DEADLINE, block=K, **rules)
        self.centre = BlockCentre(built or Counter(), rules, start, START + start)
        self.now, self._look = start, watch(self.centre)
        self.values, self.settled, self.ages, self.late, self.findings = {}, {}, [], [], {}
        self.wrong = []
        """The settled slots that are far from 21, where the tests' rooms are."""
        self.centre.on_late = lambda each: self.late.append((each.node, each.start - START))

    def play(self, messages, end):
        waiting = collections.deque(sorted(messages, key=lambda each: each[0]))
        while self.now < end:
            self.now += 1
            while waiting and waiting[0][0] <= self.now:
                arrival, name, block = waiting.popleft()
                self.centre.take_block(name, block, arrival)
            while self.centre.due <= self.now and (closed := self.centre.close(self.now)):
                self._note(*closed)
            for kind, finding in self._look(self.now).items():
                self.findings.setdefault(kind, (self.now, list(finding.nodes)))
        return self

    def come_back(self, messages, now):
        """Take what the broker has queued until `now`. Gives the messages that are left."""
        self.now, self.centre.queued = now, True
        for _, name, block in (each for each in messages if each[0] <= now):
            self.centre.take_block(name, block, now)
        self.centre.queued = False
        self.centre.resume(now)
        return [each for each in messages if each[0] > now]

    def stop(self):
        while closed := self.centre.finish(self.now):
            self._note(*closed)

    def _note(self, bits, found):
        rows = np.flatnonzero(~np.isnan(found.values))
        for row in rows:
            slot = int(bits.first + row - START)
            assert slot not in self.values
            self.values[slot] = found.values[row]
            if found.settled[row]:
                self.settled[slot] = found.values[row]
                if abs(found.values[row] - 21) > np.fmax(1, 5 * found.stds[row]):
                    self.wrong.append(slot)
        if len(rows) and bits.first + rows[-1] >= self.centre.present_from:
            self.ages.append(self.now - slot)


@both_estimators
@dated_or_not
@pytest.mark.parametrize("noise", [0, 0.1], ids=["same bytes", "noisy"])
@pytest.mark.parametrize("weak", ["a", "abcde"])
def test_a_node_that_resets_at_every_block_is_named(estimator, clock, noise, weak):
    messages = fleet(0, 480, names=sorted(set("abcde") - set(weak)), clock=clock)
    messages += fleet(0, 480, 21.3, names=weak, clock=clock, resets=True, noise=noise)
    network = Network(estimator).play(messages, 480)
    assert network.findings.keys() == {"restarting"}
    assert network.findings["restarting"][1] == list(weak)
    assert network.centre.blocks["accepted"] == len(messages)
    assert not network.wrong


@both_estimators
@pytest.mark.parametrize("speed", [1.5, 4, 1000])
@pytest.mark.parametrize("bursts", [1, 5])
def test_old_blocks_that_are_the_first_to_be_heard_keep_their_own_time(estimator, speed, bursts):
    old = fleet(-HOUR, 480 - HOUR, 5.0)
    step = 5 * bursts
    handed = [(n // step * bursts * K / speed, *each[1:]) for n, each in enumerate(old)]
    network = Network(estimator).play(handed + fleet(400, 800), 800)
    assert min(network.values) == 400
    assert max(network.settled) > 750
    assert not network.wrong
    assert sorted(network.late) == [(n, s - HOUR) for n in "abcde" for s in range(0, 480, K)]


@pytest.mark.parametrize("speed", [1.5, 1000])
@pytest.mark.parametrize(
    ("clock", "restarts"), [(0, False), (0, True), (-HOUR, False), (-HOUR, True), (HOUR, False)]
)
def test_blocks_that_waited_for_their_link_keep_their_own_slots(speed, clock, restarts):
    runs = [(0, 240), (240, 1200)] if restarts else [(0, 1200)]
    sent = [each for run in runs for each in blocks("a", *run, clock=clock)]
    came = [(t if t < 160 else max(t, 400 + (t - 160) / speed), *rest) for t, *rest in sent]
    network = Network().play(came, 1230)
    assert not network.values.keys() & set(range(160, 360))
    late = {slot for _, start in network.late for slot in range(start, start + K)}
    assert late | network.values.keys() == set(range(1200))
    assert "shared-id" not in network.findings


@both_estimators
@pytest.mark.parametrize("clock", [-HOUR, HOUR])
def test_clocks_that_are_an_hour_wrong_work(estimator, clock):
    network = Network(estimator).play(fleet(0, 480, clock=clock), 480)
    assert len(network.settled.keys() & range(200, 460)) > 240
    assert not network.wrong
    assert set(range(2 * K, 460)) <= network.values.keys()
    assert not network.findings


@dated_or_not
@pytest.mark.parametrize("gap", [0, 3, 40])
def test_blocks_that_all_come_twice_are_no_finding(clock, gap):
    sent = fleet(0, 480, clock=clock)
    network = Network().play(sent + [(t + gap, *rest) for t, *rest in sent], 480)
    assert not network.findings
    assert [network.values[slot] for slot in range(460)] == [5] * 460


@dated_or_not
def test_a_clock_that_runs_fast_is_no_finding(clock):
    sent = blocks("a", 0, 2000, clock=clock, pace=1.06) + blocks("b", 0, 2000)
    network = Network().play(sent, 1980)
    assert not network.findings
    assert np.mean(list(network.values.values())) > 1.95


def test_undated_blocks_of_a_much_shorter_period_are_a_mismatch():
    network = Network().play(blocks("a", 0, 300, clock=None, pace=3), 300)
    assert network.findings.keys() == {"mismatch"}


@pytest.mark.parametrize("clocks", [(0, 0), (None, None), (0, None), (-HOUR, -2 * HOUR)])
@pytest.mark.parametrize("head_start", [0, 5, 2 * K, 500])
def test_two_nodes_with_one_id_are_named(clocks, head_start):
    first = blocks("a", -head_start, 300, clock=clocks[0])
    sent = [each for each in first if each[0] > 0] + blocks("a", 0, 300, 25.0, clock=clocks[1])
    assert Network().play(sent, 300).findings["shared-id"][1] == ["a"]


def test_nodes_that_all_fall_silent_are_named_once_three_blocks_are_overdue():
    network = Network().play(fleet(0, 160), 300)
    assert network.findings == {"silent": (159 + 3 * K + DEADLINE, list("abcde"))}


class Steered:
    def __init__(self, trusted=()):
        self.centre = SteeredCentre(Recipe("track", trusted=trusted).build(), Rules(1, 0.5))
        self._look, self._rng, self.now = watch(self.centre, trusted), np.random.default_rng(0), 0

    def play(self, slots, **readings):
        """Gives the last slot's findings."""
        for name in readings:
            self.centre.peers.join_node(name)
        for _ in range(slots):
            self.now += 1
            if opened := self.centre.open(self.now):
                for node in (node for node in opened.nodes if node.name in readings):
                    reading = self._rng.normal(readings[node.name], 0.1)
                    bit = reading >= opened.thresholds[node.index]
                    self.centre.take_bit(node.name, opened.slot, bit, self.now)
                self.centre.close(self.now)
            findings = self._look(self.now)
        return findings


@pytest.mark.parametrize("offline", [False, True])
def test_steered_nodes_that_all_go_away_are_named(offline):
    network = Steered()
    assert not network.play(50, a=21, b=21)
    for node in list(network.centre.peers.nodes.values()) if offline else ():
        network.centre.leave(node)
    assert network.play(6)["silent"].nodes == ["a", "b"]
    assert not network.play(3, a=21, b=21)


def test_it_is_said_when_no_trusted_node_is_left():
    network = Steered(trusted=["a"])
    assert not network.play(100, a=21, b=23, c=23)
    assert "its std grows" in network.play(15, b=23, c=23)["untrusted"].text
    assert not network.play(5, a=21, b=23, c=23)


def test_it_is_said_when_only_flagged_nodes_answer():
    network, healthy = Steered(), dict.fromkeys("abcd", 21)
    network.play(200, **healthy, probe=21)
    assert not network.play(200, **healthy, probe=85)
    finding = network.play(6, probe=85)["outvoted"]
    assert (finding.nodes, "delete its `state` file" in finding.cure) == (["probe"], True)
    assert not network.play(5, **healthy, probe=85)


@pytest.mark.parametrize("clock", [0, None, -HOUR, HOUR])
@pytest.mark.parametrize("away", [1, 40, 2000])
def test_a_centre_that_is_restarted_estimates_each_slot_once(clock, away):
    end = 480 + away // K * K
    sent = sorted(blocks("a", 0, end, clock=clock) + blocks("b", 7, end, clock=clock))
    before = Network().play([each for each in sent if each[0] <= 200], 200)
    before.stop()
    after = Network(start=200 + away)
    after.centre.begin_after(START + max(before.values))
    after.play(after.come_back([each for each in sent if each[0] > 200], 200 + away), end + 30)
    assert [*before.values, *after.values] == list(range(min(before.values), end))
    assert {after.values[slot] for slot in range(200, end - K)} == {2}
    assert max(after.ages) <= after.centre.delay + K
    assert not after.findings
    assert not after.centre.shed


@dated_or_not
def test_a_centre_that_lost_its_broker_catches_up(clock):
    sent = fleet(0, 800, clock=clock)
    network = Network().play([each for each in sent if each[0] <= 200], 200)
    network.play(network.come_back([each for each in sent if each[0] > 200], 600), 810)
    assert network.values == dict.fromkeys(range(800), 5)
    assert not network.findings


@dated_or_not
def test_queued_blocks_of_nodes_that_have_since_stopped_are_never_the_present(clock):
    network = Network(start=10**6)
    network.centre.begin_after(None)
    network.come_back(fleet(0, 160, clock=clock) + fleet(5000, 5160, clock=clock), 10**6)
    network.play([], 10**6 + 200)
    assert list(network.values) == ([] if clock is None else [*range(160), *range(5000, 5160)])
    assert not network.ages
    assert len(network.centre.estimator.calls) < 10


def reachable(root):
    """How many objects it keeps alive, without code and classes."""
    seen, waiting = set(), [root]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not callable(each):
            seen.add(id(each))
            waiting += gc.get_referents(each)
    return len(seen)


@pytest.mark.parametrize("way", ["steered", "blocks", "old blocks", "no slot passes"])
def test_ids_that_come_and_go_leave_nothing_behind(way, monkeypatch):
    monkeypatch.setattr("broker.rollcall._REMEMBERED_SLOTS", 100)
    estimator = Recipe("cqp", solver=ExactSolver).build(for_blocks=way != "steered")
    rules = Rules(1, DEADLINE, max_peers=20, block=None if way == "steered" else K)
    centre = BlockCentre(estimator, rules, 0, START) if rules.block else None
    centre, sizes = centre or SteeredCentre(estimator, rules), []
    block, look = (
        blocks("a", 0, K, clock=-HOUR if way == "old blocks" else None)[0][2],
        watch(centre),
    )
    for number in range(1, 1801):
        name, now = f"n{number}", 0 if way == "no slot passes" else number
        if rules.block:
            centre.take_block(name, block, now)
        else:
            centre.peers.join_node(name)
            centre.take_bit(name, centre.open(now).slot, True, now)
        centre.close(now)
        look(now)
        if way == "no slot passes":
            centre.peers.retire(name)
        if number in (600, 1800):
            sizes.append(reachable(centre))
    assert sizes[1] < 1.2 * sizes[0]


def test_every_slot_around_a_restart_rests_on_half_the_nodes():
    sent = sorted(each for k in range(8) for each in blocks(f"n{k}", 2 * k, 480))
    before = Network().play([each for each in sent if each[0] <= 200], 200)
    before.stop()
    after = Network(start=230)
    after.centre.begin_after(START + max(before.values))
    after.play(after.come_back([each for each in sent if each[0] > 200], 230), 480)
    nodes = before.values | after.values
    assert min(nodes[slot] for slot in range(100, 400)) >= 4
