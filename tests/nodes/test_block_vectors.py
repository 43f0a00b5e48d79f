"""Every implementation of the rule and the block gives the published thresholds and bytes."""

import json
import re
import struct
import subprocess

import numpy as np
import pytest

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


def in_python(readings, time):
    node, thresholds, payloads = BlockEncoder(), [], []
    for _, part, began in in_blocks(readings, time):
        for reading in part:
            thresholds.append(node.threshold)
            node.add(None if np.isnan(reading) else reading >= node.threshold)
        payloads.append(node.take(began))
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


def in_micropython(readings, time):
    parts = [
        (part.tobytes(), began and round(began * 1e6))
        for _, part, began in in_blocks(readings, time)
    ]
    code = f"""
import onebit_blocks, onebit_serial, struct
node = onebit_blocks.Encoder({BLOCK})
for part, began in {parts!r}:
    for reading in struct.unpack("%dd" % (len(part) // 8), part):
        print("T", struct.pack(">f", node.state[0]).hex())
        node.add(reading >= node.state[0] if reading == reading else None)
        saved, node = node.save(0), onebit_blocks.Encoder({BLOCK})
        node.restore(saved)
    onebit_serial.sender()(node.take(began))
"""
    return printed(micropython(code))


def built(readings, time, compiler, *flags):
    words = ",".join(map(hex, np.float32(readings).view(np.uint32).tolist()))
    seconds, ticks = divmod(round((time or 0) * 65536), 65536)
    macros = f"-DREADINGS={words}", f"-DSECONDS={seconds}", f"-DTICKS={ticks}"
    return compiled(compiler, "blocks.c", "-std=c99", "-Os", *macros, *flags)


def in_c(readings, time):
    checks = "-Wconversion", "-fsanitize=undefined,bounds-strict", "-fno-sanitize-recover=all"
    return printed([built(readings, time, "gcc", *checks)])


def on_avr(readings, time):
    firmware = built(readings, time, "avr-gcc", "-mmcu=atmega328p")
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
