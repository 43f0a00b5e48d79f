"""Real nodes that send blocks, on real mosquitto."""

import itertools
import json
import re
import subprocess
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import onebit
from broker.arrays.masks import unpack_signs
from broker.arrays.steering import Steering
from broker.blocks import COLD, Block, format_block, parse_block
from nodes.bridge.protocol import Splitter, parse_line
from onebit_base.errors import InputError
from tests.nodes.rigs.boards import Board, aggregator, celsius, micropython, sketch, sleeper, write
from tests.support import processes
from tests.support.threads import beside
from tests.support.waiting import until


def blocks(tap, node):
    return list(map(parse_block, tap.payloads(f"node/{node}/block")))


def signs(sent):
    return np.concatenate([np.int8([]), *(unpack_signs(b.masks, b.readings) for b in sent)])


def followed(tap, node, reading, bits=40):
    """Wait for this many bits, and check that one unbroken run of the rule gave them all."""
    until(lambda: np.count_nonzero(signs(blocks(tap, node))) >= bits, f"bits from {node}", 60)
    sent = blocks(tap, node)
    rule = Steering([sent[0].start])
    for block in sent:
        assert rule.states() == [block.start]
        found = signs([block])[:, None]
        assert np.array_equal(rule.steer(np.where(found, reading, np.nan))[1], found)
    assert all(b.first >= a.first + a.readings for a, b in itertools.pairwise(sent))
    return sent


def assert_dated(sent, period):
    starts = [block.time - block.first * period for block in sent]
    assert np.median(np.abs(np.diff(starts))) < period / 10
    assert time.time() - 120 < starts[0] < time.time()


def run(lab, slot, **options):
    beside(lab, onebit.Node("pi", config=lab.settings(slot=slot), **options).run)


def line(payload):
    return b"K " + (payload + bytes([-sum(payload) % 256])).hex().encode()


def test_the_command_sends_dated_blocks_and_nothing_else(lab):
    tap, settings = lab.tap("#"), lab.settings(slot={"period": 0.01, "block": 16})
    arguments = "--id", "pi", "--file", write(lab.folder / "temp", 21500), "--scale", 0.001
    node = lab.start("node", settings, *arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    sent = followed(tap, "pi", 21.5)
    assert [(b.first, b.readings) for b in sent] == [(16 * n, 16) for n in range(len(sent))]
    assert sent[0].start == COLD
    assert_dated(sent, 0.01)
    assert node.stop() == 0
    assert {topic for topic, _ in tap.messages} == {"node/pi/block"}
    imported = set(re.findall(r"\| +(\w+)", node.output))
    assert imported & {"paho", "scipy", "piqp", "matplotlib"} == {"paho"}


def test_failed_and_hung_reads_are_skips_and_the_blocks_go_on(lab, caplog):
    calls, release = itertools.count(), threading.Event()

    def compare(threshold):
        call = next(calls)
        if call == 1:
            release.wait()
        # The late bit is a wrong one, so it would show if it were used.
        return {0: None, 1: False}.get(call, threshold <= 21.5)

    tap = lab.tap("#")
    run(lab, {"period": 0.01, "block": 8}, compare=compare, timeout=0.2)
    lab.stack.callback(release.set)
    until(lambda: len(blocks(tap, "pi")) > 3 and "read failed" in caplog.text)
    assert not signs(blocks(tap, "pi")).any()
    release.set()
    followed(tap, "pi", 21.5)
    assert "took longer than 0.2 s" in caplog.text


def test_blocks_need_a_period_and_no_gateway(bare_lab):
    with pytest.raises(InputError, match=r"slot\.period"):
        onebit.Node("pi", float, config=bare_lab.settings(slot={"period": 1e-5, "block": 8}))
    settings = bare_lab.settings(slot={"block": 8})
    done = processes.onebit("bridge", "-c", settings, "--exec", "cat", "--gateway", "site")
    assert (done.returncode, "bridge.gateway" in done.stderr) == (1, True)


def test_micropython_awake_and_in_deep_sleep(lab):
    def main(node, options):
        radio = "before_connect=lambda: print('on'), after_close=lambda: print('off')"
        send = f"onebit_mqtt.sender({node!r}, '127.0.0.1', port={lab.port}, {radio})"
        return f"import onebit_blocks, onebit_mqtt\nonebit_blocks.run(send={send}, {options})"

    tap, asleep = lab.tap("#"), "read=lambda: -3.5, period=0.1, block=4, sleep=True, dated=True"
    compare = "compare=lambda level, bits=[2]: bits.pop() if bits else level <= 7"
    awake = f"read=None, {compare}, period=0.02, block=8, dated=True"
    lab.spawn(micropython(main("küche", awake)))
    boards = {memory: sleeper(lab, main(memory, asleep), memory) for memory in ("rtc", "file")}

    sent = followed(tap, "küche", 7)
    assert signs(sent)[0] == 0
    assert_dated(sent, 0.02)
    assert_dated(followed(tap, "rtc", -3.5, bits=16), 0.1)
    assert {block.time for block in followed(tap, "file", -3.5, bits=16)} == {None}
    for board in boards.values():
        assert re.match(r"((asleep\n)+on\noff\n){3}", board.output.removeprefix("on\noff\n"))
    assert {topic.split("/")[-1] for topic, _ in tap.messages} == {"block"}


def test_a_pico_reads_once_a_period_though_its_sleep_ends_early_and_has_a_limit():
    """Its time is simulated. `machine` behaves as in MicroPython's rp2 port."""
    code = """
import onebit_blocks, time
class Pico:
    platform, now, naps = "rp2", 0, 0
    def ticks_us(self):
        return self.now % 2**30
    def ticks_diff(self, end, start):
        return (end - start + 2**29) % 2**30 - 2**29
    def sleep_us(self, length):
        self.now += length
    def time_ns(self):
        return 1000 * self.now
    def lightsleep(self, length):
        if length >= 2**32 // 1000:
            raise ValueError("sleep too long")
        self.naps += 1
        self.now += 1000 * (min(length, 64) if self.naps % 3 else length)
    gmtime, sleep_ms = staticmethod(time.gmtime), None
board = onebit_blocks.sys = onebit_blocks.time = sys.modules["machine"] = Pico()
onebit_blocks.run(lambda: print(board.now) or 21, lambda _: sys.exit(), 7200, 5, sleep=True)
"""
    times = subprocess.check_output(micropython(code), timeout=20).split()
    assert list(map(int, times)) == [7_200_000_000 * slot for slot in range(5)]


def test_micropython_sends_undated_blocks_until_ntp_answers(lab):
    code = f"""
import onebit_blocks, onebit_mqtt, time
def radio_on(tries=[]):
    tries.append(1)
    if len(tries) < 3:
        raise OSError(110)  # as ntptime.settime does
    onebit_blocks._unix_us = true_time
true_time, onebit_blocks._unix_us = onebit_blocks._unix_us, time.ticks_us
send = onebit_mqtt.sender("esp", "127.0.0.1", port={lab.port}, before_connect=radio_on)
onebit_blocks.run(lambda: 1, send, 0.01, 4, dated=True)
"""
    tap = lab.tap("#")
    board = lab.spawn(micropython(code))
    until(lambda: len(blocks(tap, "esp")) >= 4)
    sent = blocks(tap, "esp")[:4]
    assert [block.time is None for block in sent] == [True, True, True, False]
    assert sent[0].first == 0
    assert "could not send" not in board.output


def test_micropython_keeps_its_slots_through_a_send_that_is_slow_and_fails(bare_lab):
    code = """
import onebit_blocks, onebit_serial, time
def send(payload):
    onebit_serial.sender()(payload)
    time.sleep_ms(110)
    raise OSError("no broker")
onebit_blocks.run(lambda: 1, send, 0.01, 4, dated=True)
"""
    board = bare_lab.spawn(micropython(code))
    until(lambda: board.output.count("could not send a block") >= 5)
    lines = re.findall(r"K \w+\n", board.output)
    sent = [parse_block(parse_line(text.encode()).payload) for text in lines]
    assert all(b.first - a.first >= 12 for a, b in itertools.pairwise(sent))
    assert all(signs([block]).any() for block in sent)
    assert_dated(sent, 0.01)


def test_micropython_keeps_to_its_limit_in_bytes_and_dates_the_shorter_blocks(bare_lab):
    code = """
import onebit_blocks, onebit_serial
def read(count=[0]):
    count[0] += 1
    return 21 if count[0] % 25 else None
onebit_blocks.run(read, onebit_serial.sender(), 0.004, 32, dated=True, max_bytes=23)
"""
    board = bare_lab.spawn(micropython(code))
    until(lambda: board.output.count("K ") > 6)
    lines = re.findall(r"K \w+\n", board.output)
    payloads = [parse_line(text.encode()).payload for text in lines]
    sent = list(map(parse_block, payloads))
    assert max(map(len, payloads)) == 23
    assert all(b.first >= a.first + a.readings for a, b in itertools.pairwise(sent))
    assert_dated(sent, 0.004)


def test_the_bridge_publishes_blocks_from_every_kind_of_line(lab):
    tap, longest = lab.tap("node/#"), format_block(Block(0, 4096, COLD, b"\x7f" * 1024, 1.8e9))
    uno = Board(lab, "uno").plug()
    command = aggregator(lab.folder, {"m3-1": sketch(200, "block_node"), "m3-2": sketch()})
    own = {"ports": {"uno": str(uno.device)}, "exec": command, "iotlab": {"root": "onebit/lab/x"}}
    bridge = lab.start("bridge", lab.settings(slot={"period": 0.01, "block": 64}, bridge=own))
    bridge.says("opened the port")
    uno.boot(sketch(100, "block_node"))

    said = json.dumps({"payload": f"{line(longest)[:-2].decode()}\n{line(longest).decode()}"})
    until(lambda: tap.publish("x/m3-7/out", said) and tap.payloads("node/m3-7/block"))
    assert set(tap.payloads("node/m3-7/block")) == {longest}
    followed(tap, "uno", celsius(100))
    followed(tap, "m3-1", celsius(200))
    bridge.says("a damaged block")
    bridge.says("'m3-2' waits for thresholds, but slot.block is set")
    assert bridge.stop() == 0
    assert {topic.split("/")[-1] for topic, _ in tap.messages} == {"block"}


@given(st.integers(2, 31), st.sampled_from(b"0123456789abcdefg\xff"))
def test_one_wrong_digit_on_the_line_is_seen(place, digit):
    payload = format_block(Block(5, 8, COLD, b"\xff\x35"))
    (whole,) = Splitter().feed(line(payload) + b"\r\n")
    damaged = whole[:place] + bytes([digit]) + whole[place + 1 :]
    assert parse_line(damaged) == ((payload,) if damaged == whole else None)
