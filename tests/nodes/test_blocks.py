"""The rule and the block, in plain Python and on arrays."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.arrays.masks import pack_signs, unpack_signs
from broker.arrays.steering import Steering, recover
from broker.blocks import COLD, TOP, Block, BlockEncoder, RuleState, format_block, parse_block
from fusion.core.blocks.grid import Placed, decode

quick = settings(max_examples=100, deadline=None, derandomize=True)
levels = st.builds(lambda m, e: m * 2.0**e, st.integers(-(2**24), 2**24), st.integers(-42, 52))
states = st.builds(RuleState, levels, st.integers(0, TOP), st.integers(-8, 8))
runs = st.lists(st.tuples(st.sampled_from([1, -1, 0]), st.integers(1, 12)), min_size=1)
sign_lists = runs.map(lambda pairs: [sign for sign, length in pairs for _ in range(length)])


def steered(readings):
    return Steering(1).steer(np.array(readings, float)[:, None])[0][:, 0]


@quick
@given(states, sign_lists, st.integers(0, 2**32 - 1), st.none() | st.integers(0, 2**48 - 1))
def test_a_block_alone_gives_back_the_nodes_thresholds(start, signs, first, ticks):
    node, thresholds, time = BlockEncoder(start, first), [], ticks and ticks / 65536
    for sign in signs:
        thresholds.append(node.threshold)
        node.add(sign > 0 if sign else None)
    block = parse_block(node.take(time))
    assert block == Block(first, len(signs), start, pack_signs(np.int8(signs)), time)
    column = unpack_signs(block.masks, block.readings)[:, None]
    assert recover([block.start], column)[:, 0].tolist() == thresholds
    fleet = Steering([start])
    assert fleet.follow(column)[:, 0].tolist() == thresholds
    node.add(True)
    following = parse_block(node.take())
    assert (following.first, [following.start]) == ((first + len(signs)) % 2**32, fleet.states())


@quick
@given(states, sign_lists, st.integers(0, 40), st.binary(max_size=3), st.integers(0, 3))
def test_a_damaged_block_is_refused_or_decodes(start, signs, place, patch, cut):
    payload = format_block(Block(7, len(signs), start, pack_signs(np.int8(signs)), 1.8e9))
    with contextlib.suppress(ValueError):
        block = parse_block(payload[:place] + patch + payload[place + cut :])
        column = unpack_signs(block.masks, block.readings)[:, None]
        assert np.isfinite(recover([block.start], column)).all()


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ("", "14 to 1043 bytes"),
        ("01" * 1044, "14 to 1043 bytes"),
        ("02 0100 00000000 00000000 a010 01", "version 1"),
        ("01 0000 00000000 00000000 a010 01", "readings, not 0"),
        ("01 0110 00000000 00000000 a010 01", "readings, not 4097"),
        ("01 0140 00000000 00000000 a010 01", "20 bytes, not 14"),
        ("01 0100 00000000 0000c07f a010 01", "state"),
        ("01 0100 00000000 01000000 a010 01", "state"),
        ("01 0100 00000000 00000000 6911 01", "state"),
        ("01 0100 00000000 00000000 a022 01", "state"),
        ("01 0100 00000000 00000000 a010 02", "not taken"),
        ("01 0280 00000000 00000000 a010 01 02", "not taken"),
    ],
)
def test_a_malformed_block_is_refused_with_the_cause(payload, cause):
    with pytest.raises(ValueError, match=cause):
        parse_block(bytes.fromhex(payload))


def test_256_readings_and_their_time_take_51_bytes():
    assert len(format_block(Block(0, 256, COLD, b"\xff" * 64, 1.8e9))) == 51


def test_a_fleets_thresholds_are_recovered_with_skips_and_a_stuck_node():
    random = np.random.default_rng(0)
    readings = random.normal(size=(500, 6)) * [1, 1e-6, 0, 0, 1, 1] + [0, 1e-3, 0, 20, 1e5, 0]
    readings[100:300, 5] = np.inf
    readings[random.random(readings.shape) < 0.1] = np.nan
    thresholds, signs = Steering(6).steer(readings)
    assert np.array_equal(signs, (readings >= thresholds) * 1 - (readings < thresholds))
    assert np.array_equal(recover([COLD] * 6, signs), thresholds)


@pytest.mark.parametrize("value", [0.001, -0.001, 101325, -101325, 1e-6, 1e9])
def test_a_cold_node_finds_any_size_to_one_percent(value):
    assert steered([value] * 300)[200:] == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize(("value", "noise"), [(0.001, 1e-6), (101325, 1)])
def test_the_threshold_stays_inside_the_noise(value, noise):
    thresholds = steered(np.random.default_rng(1).normal(value, noise, 1000))
    assert np.sqrt(np.mean((thresholds[200:] - value) ** 2)) < noise


def test_the_step_grows_under_bits_that_are_pure_noise():
    fleet = Steering(200)
    fleet.follow(np.random.default_rng(0).choice(np.int8([-1, 1]), (100, 200)))
    assert np.mean([step for _, step, _ in fleet.states()]) > COLD.step + 10


@pytest.mark.parametrize("before", [20, 0, np.inf, -np.inf])
def test_a_steady_or_stuck_node_finds_the_next_reading_soon(before):
    assert steered([before] * 2000 + [21.5] * 200)[2100:] == pytest.approx(21.5, rel=0.01)


def test_blocks_of_a_stuck_sensor_are_decoded_without_a_step_for_each_bit(monkeypatch):
    node, placed, wanted = BlockEncoder(), [], []
    for length in (1000, 999, 1000, 600, 3):
        for _ in range(length):
            wanted.append(node.threshold)
            node.add(True)
        placed.append(Placed("a", 0, parse_block(node.take())))
    monkeypatch.delattr(Steering, "follow")
    assert [level for each in decode(placed) for level in each.thresholds[:-1]] == wanted
