"""Every implementation of the rule and the block gives the published thresholds and bytes."""

import json
import re
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.arrays.masks import pack_signs, unpack_signs
from broker.arrays.steering import Steering, recover
from broker.blocks import Block, BlockEncoder, RuleState, format_block, parse_block
from nodes.bridge.protocol import parse_line
from tests.nodes.rigs.boards import ROOT, compiled, micropython
from tests.support.waiting import program

VECTORS = json.loads((ROOT / "docs/block-vectors.json").read_text())
BLOCK = 32


def floats(numbers):
    """As 32-bit floats, with NaN for null."""
    return np.array(numbers, np.float32).astype(float)


def in_blocks(readings, time):
    for number, first in enumerate(range(0, len(readings), BLOCK)):
        yield first, readings[first : first + BLOCK], time and time + number


def in_python(readings, time, max_bytes=0):
    node, thresholds, payloads = BlockEncoder(max_bytes=max_bytes or 99), [], []
    sent = 0
    for taken, reading in enumerate(readings, 1):
        thresholds.append(node.threshold)
        node.add(None if np.isnan(reading) else reading >= node.threshold)
        full = node.is_full or taken - sent == BLOCK
        while full or sent < taken == len(readings):
            payloads.append(node.take(time and time + len(payloads)))
            full, sent = False, sent + parse_block(payloads[-1]).readings
    return thresholds, payloads


def in_numpy(readings, time):
    fleet, thresholds, payloads = Steering(1), [], []
    for first, part, began in in_blocks(readings, time):
        (start,) = fleet.states()
        met, signs = fleet.steer(part[:, None])
        thresholds += met[:, 0].tolist()
        payloads.append(
            format_block(Block(first, len(part), RuleState(*start), pack_signs(signs[:, 0]), began))
        )
    return thresholds, payloads


def printed(command):
    """The lines `T <a float's bits>`, and the blocks as the bridge would read them."""
    done = subprocess.run(command, capture_output=True, timeout=60, check=True)
    text = done.stdout + done.stderr  # simavr has the serial line on stderr
    words = re.findall(rb"T ([0-9a-f]{8})", text)
    thresholds = [struct.unpack(">f", bytes.fromhex(word.decode()))[0] for word in words]
    return thresholds, [parse_line(line).payload for line in re.findall(rb"K [0-9a-f]+", text)]


def in_micropython(readings, time, max_bytes=0):
    code = f"""
import onebit_blocks, onebit_serial, struct
def new():
    return onebit_blocks.Encoder({BLOCK}, {max_bytes or None})
node, began, left = new(), {time and round(time * 1e6)}, {len(readings)}
for reading in struct.unpack("%dd" % left, {readings.tobytes()!r}):
    print("T", struct.pack(">f", node.state[0]).hex())
    node.add(reading >= node.state[0] if reading == reading else None)
    saved, node, left = node.save(0), new(), left - 1
    node.restore(saved)
    full = node.is_full()
    while full or (node.count and not left):
        onebit_serial.sender()(node.take(began))
        full, began = False, began and began + 1_000_000
"""
    return printed(micropython(code))


def built(readings, time, max_bytes, compiler, *flags):
    words = ",".join(map(hex, np.float32(readings).view(np.uint32).tolist()))
    seconds, ticks = divmod(round((time or 0) * 65536), 65536)
    macros = f"-DREADINGS={words}", f"-DSECONDS={seconds}", f"-DTICKS={ticks}"
    return compiled(
        compiler, "blocks.c", "-std=c99", "-Os", f"-DMAX_BYTES={max_bytes}", *macros, *flags
    )


def in_c(readings, time, max_bytes=0):
    checks = "-Wconversion", "-fsanitize=undefined,bounds-strict", "-fno-sanitize-recover=all"
    return printed([built(readings, time, max_bytes, "gcc", *checks)])


def on_avr(readings, time, max_bytes=0):
    firmware = built(readings, time, max_bytes, "avr-gcc", "-mmcu=atmega328p")
    return printed([program("simavr"), "-m", "atmega328p", "-f", "16000000", firmware])


@pytest.mark.parametrize("node", [in_python, in_numpy, in_micropython, in_c, on_avr])
def test_a_node_gives_the_published_vectors(node):
    for case in VECTORS:
        thresholds, payloads = node(floats(case["readings"]), case["time"])
        assert thresholds == floats(case["thresholds"]).tolist(), case["name"]
        assert [payload.hex() for payload in payloads] == case["payloads"], case["name"]


@pytest.mark.parametrize("node", [in_numpy, in_micropython, in_c, on_avr])
def test_a_node_rounds_as_the_integers_do_where_steps_are_near_the_last_bit(node):
    readings = floats(np.random.default_rng(2).normal(2**17, 0.05, 320))
    assert node(readings, None) == in_python(readings, None)


def decoded(payload):
    block = parse_block(payload)
    return recover([block.start], unpack_signs(block.masks, block.readings)[:, None])[:, 0]


def with_skips(count, share, seed=0):
    rng = np.random.default_rng(seed)
    return floats(np.where(rng.random(count) < share, np.nan, rng.normal(21, 1, count)))


@pytest.mark.parametrize("node", [in_micropython, in_c, on_avr])
@pytest.mark.parametrize(("time", "max_bytes"), [(None, 16), (None, 18), (1.8e9, 22)])
def test_every_node_cuts_its_blocks_alike_at_a_limit_in_bytes(node, time, max_bytes):
    readings = with_skips(250, 0.04)
    assert node(readings, time, max_bytes) == in_python(readings, time, max_bytes)


@given(st.integers(21, 60), st.booleans(), st.sampled_from([0, 0.005, 0.3]), st.integers(0, 99))
@settings(max_examples=30)
def test_limited_blocks_fit_lose_nothing_and_are_as_long_as_they_can_be(limit, dated, share, seed):
    readings, time = with_skips(900, share, seed), 1.8e9 if dated else None
    node, thresholds, payloads = BlockEncoder(max_bytes=limit, dated=dated), [], []
    for reading in readings:
        thresholds.append(node.threshold)
        node.add(None if np.isnan(reading) else reading >= node.threshold)
        if node.is_full:
            payloads.append(node.take(time))
    assert max(map(len, payloads)) <= limit
    found = np.concatenate(list(map(decoded, payloads))).tolist()
    assert found == thresholds[: len(found)]
    for block in map(parse_block, payloads):
        assert block.start.threshold == thresholds[block.first]
        if len(one_more := readings[block.first :][: block.readings + 1]) > block.readings:
            masks = pack_signs(np.isfinite(one_more).astype(np.int8))
            assert len(format_block(Block(0, len(one_more), block.start, masks, time))) > limit


def test_a_limit_that_holds_no_block_is_refused_or_sends_nothing():
    with pytest.raises(ValueError, match="at least 21"):
        BlockEncoder(max_bytes=20, dated=True)
    code = "import onebit_blocks; onebit_blocks.run(float, print, 1, 8, max_bytes=11)"
    done = subprocess.run(micropython(code), capture_output=True, timeout=20)
    assert b"max_bytes must be 15" in done.stdout + done.stderr
    lines = subprocess.check_output(built(with_skips(9, 0), None, 11, "gcc")).splitlines()
    assert {line for line in lines if line.startswith(b"K")} == {b"K 00"}


def test_each_published_payload_decodes_alone():
    for case in VECTORS:
        found = np.concatenate([decoded(bytes.fromhex(text)) for text in case["payloads"]])
        assert found.tolist() == floats(case["thresholds"]).tolist(), case["name"]


def test_a_block_of_version_1_opens_whole():
    payload = (ROOT / "tests/released/block-1.bin").read_bytes()
    block = parse_block(payload)
    assert (block.first, block.time) == (524, 1800000000.25)
    signs = unpack_signs(block.masks, block.readings)
    assert signs.tolist() == [-1, -1, 0, 1, 1, -1, 1, -1, -1, -1]
    assert decoded(payload)[[0, 3, 9]].tolist() == [23.75, 20, 21.5]
