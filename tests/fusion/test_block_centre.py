"""The block centre on a simulated clock: a slot is a second, and slot numbers are the time."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from broker.arrays.steering import Steering
from broker.blocks import COLD, Block, BlockEncoder, format_block, parse_block
from broker.payloads import format_references
from broker.topics import Topics
from fusion.core.accuracy import Accuracy
from fusion.core.bits import Bits
from fusion.core.blocks.centre import BlockCentre
from fusion.core.blocks.placing import BlockOutcome, Placing
from fusion.core.estimation import estimate
from fusion.core.roster import NodeState
from fusion.core.rules import Rules
from fusion.core.wire import Wire
from fusion.estimators.cqp_blocks import BlockCqp, ExactBlockCqp
from fusion.estimators.protocol import Estimate, Estimates
from fusion.maths.noise import Noise
from fusion.maths.solvers import ExactSolver

K, DEADLINE, START = 8, 20, 1_000_000
WARM = COLD.after(True)


def block(first, time=None, readings=K, start=WARM):
    mask = ((1 << readings) - 1).to_bytes((readings + 7) // 8, "little")
    return Block(first % 2**32, readings, start, mask + bytes(len(mask)), time)


class Counter:
    """Its estimate is the number of bits."""

    look_ahead = 0

    def __init__(self):
        self.calls = []

    def enrol(self, ids):
        pass

    def update_many(self, thresholds, signs, count, *, block=1, hurried=False):
        self.calls.append((thresholds, signs, count))
        bits = np.count_nonzero(signs[:count], axis=1).tolist()
        return Estimates.of([Estimate(n, n) if n else None for n in bits], 0)


class Rig:
    def __init__(self, estimator=None, **rules):
        rules = Rules(**{"period": 1, "deadline": DEADLINE, "block": K, **rules})
        self.centre = BlockCentre(estimator or Counter(), rules, START, START)
        self.accuracy, self.drops = Accuracy(100, lag=100, first_counts=True), []
        note = lambda kind, cause: self.drops.append(cause)  # noqa: E731
        self.wire = Wire(self.centre, self.accuracy, Topics("P"), note)
        self.now, self.values, self.delays = START, {}, []

    def until(self, seconds):
        while self.now < START + seconds:
            self.now += 1
            while self.centre.due <= self.now and (closed := self.centre.close(self.now)):
                batch, found = closed
                self.delays.append(self.now - batch.first)
                for row, value in enumerate(found.values.tolist()):
                    assert self.values.setdefault(batch.first + row - START, value) is value
        return self

    def send(self, name, first, at=None, dated=True, **options):
        self.until(first + K - 1 if at is None else at)
        payload = format_block(block(first, START + first if dated else None, **options))
        self.wire.receive(f"P/node/{name}/block", payload, False, self.now)

    def fates(self):
        return {str(outcome): count for outcome, count in self.centre.blocks.items() if count}

    def states(self):
        table = self.centre.nodes()
        return dict(zip(table.ids, map(NodeState, table.states), strict=True))


@given(st.lists(st.floats(0, 3), min_size=2, max_size=40), st.integers(0, 2**32 - 1))
def test_jitter_moves_a_clockless_node_no_further_than_its_recent_least_delay(delays, counter):
    placing = Placing(DEADLINE)
    for n, delay in enumerate(delays):
        outcome, start = placing.place(block(counter + n * K), n * K + K - 1 + delay, None)
        assert outcome is BlockOutcome.ACCEPTED
        assert abs(start - n * K - min(delays[max(n - 7, 0) : n + 1])) <= 0.75 + 1e-9


@given(st.permutations(range(1, 7)), st.booleans(), st.integers(0, 2**32 - 1))
def test_blocks_in_any_order_land_on_their_own_slots_once(order, dated, counter):
    placing = Placing(10 * K)
    for n, arrival in [(0, K - 1), *((n, 7 * K) for n in order)]:
        arguments = block(counter + n * K), arrival, n * K if dated else None
        assert placing.place(*arguments)[1] == n * K
        assert placing.place(*arguments) == (BlockOutcome.REPEATED, None)
    assert placing.awaited(0) == 7 * K


@given(st.floats(-0.02, 0.02))
def test_a_drifting_clock_is_followed(drift):
    placing = Placing(DEADLINE)
    for n in range(300):
        _, start = placing.place(block(n * K), (n * K + K - 1) * (1 + drift), None)
        assert abs(start - n * K * (1 + drift)) < 2.5


_ANY_BLOCK = st.tuples(
    st.integers(0, 3),
    st.integers(0, 60) | st.integers(0, 2**32 - 1),
    st.none() | st.floats(-40, 40) | st.floats(-START, 4e9 - START),
    st.integers(1, K),
    st.sampled_from([COLD, WARM]),
)


@given(st.lists(_ANY_BLOCK, max_size=60))
def test_no_block_holds_up_the_others_or_lands_far_from_its_arrival(blocks):
    rig, steady = Rig(), itertools.count(0, K)
    due = next(steady)
    for wait, first, date, readings, state in [*blocks, (80, 0, None, 1, WARM)]:
        target = rig.now - START + wait
        while due + K - 1 <= target:
            rig.send("good", due)
            due = next(steady)
        rig.until(target)
        time = None if date is None else rig.now + date
        rig.centre.take_block("odd", block(first, time, readings, state), rig.now)
        assert all(each.start <= rig.now + DEADLINE + 1 for each in rig.centre._store._placed)
    assert all(rig.values[slot] >= 1 for slot in range(rig.now - START - K - DEADLINE - 1))
    assert max(rig.delays) <= rig.centre.delay + 1


def test_a_flood_from_one_node_is_not_held():
    rig = Rig()
    for n in range(2000):
        rig.centre.take_block("a", block(n * K, START + n % 15), rig.now)
        rig.centre.take_block("b", block(n * K), rig.now)
    assert len(rig.centre._store._placed) < 20


def test_slots_wait_for_unaligned_blocks_and_for_a_lost_one_no_longer_than_stated():
    rig = Rig(roster=("a", "b"))
    for first in range(0, 120, K):
        rig.send("a", first)
        if first != 64:
            rig.send("b", first + 3, dated=False)
        if first == 48:
            assert max(rig.until(first + K + 3).values) == first + K - 1
    rig.until(300)
    expected = [1] * 3 + [2] * 64 + [1] * K + [2] * 45 + [1] * 3
    assert [rig.values[slot] for slot in range(123)] == expected
    assert rig.fates() == {"accepted": 29}
    assert K + DEADLINE <= max(rig.delays) <= rig.centre.delay + 1
    assert max(rig.values) < 160  # and then no slots at all, with nobody there


def test_a_node_is_silent_only_once_its_blocks_are_overdue():
    rig = Rig(roster=("a", "never"), block=64)
    assert set(rig.until(63 + DEADLINE).states().values()) == {NodeState.LIVE}
    rig.send("a", 20, at=83, readings=64)
    assert rig.until(83 + 3 * 64).states() == {"a": NodeState.LIVE, "never": NodeState.SILENT}
    assert rig.until(84 + 3 * 64 + DEADLINE).states()["a"] is NodeState.SILENT


def test_each_kind_of_bad_block_is_counted_and_changes_no_estimate():
    rig = Rig(roster=("a", "b"))
    for first in range(0, 80, K):
        rig.send("a", first)
        if first not in (8, 64):
            rig.send("b", first)
    rig.send("b", 64)
    rig.send("b", 8)
    rig.send("b", 16)
    rig.send("c", 72)
    rig.send("a", 80, at=0, readings=K + 1)
    rig.send("a", 10**6, at=0)
    for payload, retained in [(b"junk", 0), (bytes(10**6), 0), (format_block(block(80)), 1)]:
        rig.wire.receive("P/node/a/block", payload, retained, rig.now)
    rig.wire.receive("P/node/a/bit", b"5 1", False, rig.now)
    once = ["reordered", "late", "repeated", "unknown", "early", "malformed", "retained"]
    assert rig.fates() == {"accepted": 18, "oversized": 2, **dict.fromkeys(once, 1)}
    assert "slot.block" in rig.drops[-1]
    assert [rig.until(120).values[slot] for slot in range(80)] == [2] * K + [1] * K + [2] * 64


@pytest.mark.parametrize(
    ("change", "lost"),
    [("restart", 0), ("node's clock", 0), ("centre's clock", 0), ("pause", 1), ("lost start", 1)],
)
@pytest.mark.parametrize("step", [-1e5, 1e5])
def test_restarts_pauses_and_steps_of_a_clock_cost_at_most_a_block(change, lost, step):
    rig = Rig()
    for slot in range(0, 240, K):
        rig.send("steady", slot, dated=False)
        first, time, state = slot, START + slot if "clock" in change else None, WARM
        if slot >= 120:
            first -= {"restart": 120, "lost start": 112, "pause": 40}.get(change, 0)
            state = WARM if first else COLD
            time = time + step if change == "node's clock" else time
            rig.centre.wall_offset = step * (change == "centre's clock")
        if not (change == "pause" and 80 <= slot < 120):
            rig.centre.take_block("a", block(first, time, start=state), rig.now)
    found = [rig.until(300).values[slot] for slot in range(120, 240)]
    assert found == [1] * (lost * K) + [2] * (120 - lost * K)


def test_the_estimator_gets_the_nodes_own_thresholds_and_rows_to_look_ahead():
    spy, node, met = Counter(), BlockEncoder(), []
    spy.look_ahead = 10
    rig = Rig(spy, period=0.001, block=100, deadline=1, roster=("a",))
    for slot in range(200):
        met.append(0 if slot == 50 else node.threshold)
        node.add(None if slot == 50 else node.threshold <= 21.5)
        if slot % 100 == 99:
            payload, now = node.take(START + (slot - 99) / 1000), START + slot / 1000
            rig.wire.receive("P/node/a/block", payload, False, now)
            rig.centre.close(now)
    (early, signs, first), (late, _, second) = spy.calls
    assert (first, second, len(early), len(late)) == (90, 100, 100, 110)
    assert [*(early * (signs != 0))[:90, 0], *late[:, 0]] == met
    assert rig.centre.nodes().readings == pytest.approx([21.5], abs=1e-3)


def test_an_estimator_that_is_too_slow_sheds_slots_and_stays_recent():
    rig = Rig(BlockCqp(Noise(), ExactSolver))
    for first in range(0, 2000, K):
        now = START + first + K - 1
        rig.centre.take_block("a", block(first), now)
        closed = rig.centre.close(now, out_of_time=lambda: True)
    batch, found = closed
    assert batch.count == len(found.values) == 1
    assert now - batch.first <= rig.centre.delay + 3 * K
    assert 1600 < rig.centre.shed < 1800
    assert len(rig.centre._store._grid.held) < 10


def test_references_of_every_kind_are_scored_once_whenever_they_come():
    rig = Rig()
    receive = lambda topic, payload: rig.wire.receive(topic, payload, False, START + 4)  # noqa: E731
    receive("P/references", format_references(START, [1.0, math.nan, 3.0]))
    receive("P/reference", b"5")
    found = rig.accuracy.add_estimates(START, np.full(5, 2.0))
    assert_array_equal(found, [1, math.nan, 3, math.nan, 5])
    receive("P/reference", b"%d 4" % (START + 3))
    receive("P/reference", b"%d 99" % START)
    assert rig.accuracy.score().nmse == pytest.approx((1 + 1 + 9 + 4) / (1 + 9 + 25 + 16))
    for values, time in [([1], 1e99), (["1"], START), ([1e200], START), (3, START)]:
        receive("P/references", json.dumps({"format": 1, "time": time, "values": values}).encode())
    assert rig.wire.dropped["reference"] == 4


@pytest.mark.parametrize(("nodes", "level"), [(1, 0), (3, 0.001), (40, 101325)])
def test_the_cqp_of_whole_arrays_is_that_of_each_slot(nodes, level):
    rng = np.random.default_rng(nodes)
    readings = level + np.sin(np.arange(300) / 9)[:, None] + rng.normal(0, 0.3, (300, nodes))
    readings[rng.random(readings.shape) < 0.3] = np.nan
    readings[220:, -1] = np.inf
    arrays, noise = Steering(nodes).steer(readings), Noise(rng.uniform(0.1, 3, nodes))
    found = []
    for estimator in (ExactBlockCqp(noise, ExactSolver), BlockCqp(noise, ExactSolver)):
        estimator.enrol(list(map(str, range(nodes))))
        estimate(estimator, Bits(0, (), *arrays, 20, blocks=()))
        found.append(estimate(estimator, Bits(20, (), *(a[20:] for a in arrays), 280, blocks=())))
    assert_allclose(found[0].values, found[1].values, rtol=1e-11, atol=1e-11)
    for field in ("nodes", "saturated", "settled"):
        assert_array_equal(getattr(found[0], field), getattr(found[1], field))
    assert found[0].settled[100:200].mean() > 0.6
    assert not found[0].settled[-30:][arrays[1][-30:, -1] != 0].any()


@pytest.mark.parametrize(
    ("readings", "times", "named"),
    [
        (K, [0, K, 2 * K, 3 * K], False),
        (K, [0, K, 2 * K + 9, 3 * K + 9], False),  # its clock was set
        (K, [0, 2 * K, 4 * K], True),
        (K, [0, K / 2, K], True),
        (K, [0, 2 * K, 4 * K, 5 * K], False),
        (2 * K, [0], True),
    ],
)
def test_a_node_with_other_slot_settings_is_named_until_they_are_right(readings, times, named):
    rules = Rules(1, DEADLINE, block=K)
    centre, node = BlockCentre(BlockCqp(Noise(), ExactSolver), rules, START, START), BlockEncoder()
    for time in times:
        for bit in range(readings):
            node.add(bit % 2 == 0)
        centre.take_block("a", parse_block(node.take(START + time)), START + time + readings)
    assert ("a" in centre.mismatch.cases) == named


@pytest.mark.parametrize("nodes", [3, 4, 30])
@pytest.mark.parametrize("wrong", [85, -127, 1e9])
def test_the_cqp_is_not_settled_where_an_error_code_drags_it(nodes, wrong):
    readings = np.random.default_rng(nodes).normal(21, 0.1, (600, nodes))
    readings[300:, 0] = wrong
    estimator = ExactBlockCqp(Noise(), ExactSolver)
    estimator.enrol(list(map(str, range(nodes))))
    found = estimator.update_many(*Steering(nodes).steer(readings), 600)
    errors = np.abs(found.values - 21)
    assert found.settled[100:300].mean() > 0.95
    assert errors[300:].max() > 2
    assert errors[100:][found.settled[100:]].max() < 1


def overloaded(cost, seconds, may_hurry=True):
    """Run at 100 Hz. A slot takes `cost(time, hurried)` periods. Gives (time, hurried, shed)s."""

    class Slow(Counter):
        def update_many(self, thresholds, signs, count, *, block=1, hurried=False):
            nonlocal now
            history.append((now, hurried, centre.shed))
            now += count * 0.01 * cost(now, hurried)
            return super().update_many(thresholds, signs, count)

    now, first, history = 0.0, 0, []
    rules = Rules(0.01, 0.2, roster=("a",), block=50)
    centre = BlockCentre(Slow(), rules, now, START, may_hurry=may_hurry)
    while now < seconds:
        while (arrival := (first + 49) * 0.01) <= now:
            centre.take_block("a", block(first, START + first * 0.01, 50), arrival)
            first += 50
        centre.close(now)
        now = max(now, centre.due)
    return np.array(history).T


def test_a_centre_that_falls_behind_hurries_and_goes_back_to_full_effort():
    def cost(time, hurried):
        return 1.5 if 20 < time < 28 and not hurried else 0.3

    times, hurried, shed = overloaded(cost, 60)
    began, ended = times[1:][np.diff(hurried) != 0]
    assert 20 < began < 28
    assert began + 10 <= ended < began + 15
    assert not shed.any()
    assert not overloaded(cost, 60, may_hurry=False)[1].any()


def test_slots_are_shed_only_if_hurrying_is_not_enough():
    _, hurried, shed = overloaded(lambda time, hurried: 1.3 if hurried else 1.6, 40)
    assert 0 < hurried.argmax() < (shed > 0).argmax()
    assert hurried[hurried.argmax() :].all()


def test_a_machine_that_is_too_slow_tries_full_effort_ever_more_seldom():
    times, hurried, shed = overloaded(lambda time, hurried: 0.5 if hurried else 1.5, 400)
    pauses = np.diff(times[1:][np.diff(hurried) < 0])
    assert 2 <= len(pauses) <= 4
    assert (np.diff(pauses) > 15).all()
    assert not shed.any()


def test_a_nodes_newest_reading_is_the_estimators_own_where_it_gives_one():
    class Decoder(Counter):
        def update_many(self, thresholds, signs, count, *, block=1, hurried=False):
            found = super().update_many(thresholds, signs, count)
            self.bits += np.count_nonzero(signs[:count], axis=0)
            return replace(found, readings=np.where(signs[:count], self.bits, np.nan))

    decoder = Decoder()
    decoder.bits = np.zeros(3)
    rig = Rig(decoder, roster=("a", "b", "never"))
    for first in range(0, 80, K):
        rig.send("a", first)
        if first < 40:
            rig.send("b", first)
        rig.centre.nodes()
    for second in range(80, 120):
        table = rig.until(second).centre.nodes()
    assert_array_equal(table.readings, [80, 40, math.nan])
