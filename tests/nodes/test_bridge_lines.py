"""The bridge's parts, without a broker."""

import json
import math
import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.bridge import aggregator, protocol
from nodes.bridge.port import SerialPort
from nodes.bridge.relays import GatewayRelay
from nodes.link import Request
from onebit.settings import load_settings
from onebit_base.errors import InputError
from tests.nodes.rigs.boards import Board
from tests.support.waiting import until

slots = st.integers(0, 10**18 - 1)
pieces = st.sampled_from([b"B", b"H", b" ", b"1", b"0", b";", b"\r", b"\xff", b"{", b"-", b"1.5"])
junk = st.binary() | st.lists(pieces).map(b"".join)


@given(st.lists(junk | st.just(b"x" * 4100 + b"H")), st.integers(1, 2000))
def test_lines_do_not_depend_on_how_the_stream_is_cut(lines, size):
    data, splitter = b"\n".join(lines), protocol.Splitter()
    found = [line for at in range(0, len(data), size) for line in splitter.feed(data[at:][:size])]
    assert found == [line for line in data.split(b"\n")[:-1] if len(line) <= 4096]


@given(slots, st.booleans(), st.sampled_from(["", "\r"]))
def test_a_bit_survives_each_envelope(slot, bit, end):
    line = f"B {slot} {bit:d}{end}"
    node, aggregated = protocol.parse_aggregated(f"15783.6;\x1b[31mm3-1;{line}\x1b[39m".encode())
    wrapped = json.dumps({"timestamp": 1.5, "node_id": node, "payload": line}).encode()
    published = protocol.parse_published(wrapped) + protocol.parse_published(line.encode())
    assert node == "m3-1"
    assert list(map(protocol.parse_line, [aggregated, *published])) == [(slot, bit)] * 3


@given(junk)
def test_noise_is_never_a_bit(data):
    for line in [
        data,
        *protocol.parse_published(data),
        (protocol.parse_aggregated(data) or [b""])[-1],
    ]:
        if said := protocol.parse_line(line):
            assert line.strip(b"\0 \t\r\n").split()[0] == (b"H" if len(said) == 1 else b"B")


@pytest.mark.parametrize("line", ["Hello", "H 1", "B 1", "B 1 2", "B 1 10", "B -1 1", "xB 1 1"])
def test_near_misses_are_log_lines(line):
    assert protocol.parse_line(line.encode()) is None


@pytest.mark.parametrize("payload", ["{", "{}", '{"payload": 1}', '{"payload": "\\ud800"}'])
def test_other_json_is_passed_over(payload):
    assert protocol.parse_published(payload.encode()) == []


@given(st.from_regex(r"[A,;\n ]?m3[A,;\n _-]?-[01٣+_]?[12]\n?", fullmatch=True), slots, st.floats())
def test_a_line_for_an_addressable_node_reaches_it_alone(node, slot, threshold):
    if protocol.is_addressable(node):
        (line,) = f"{node};{protocol.format_threshold(slot, threshold).decode()}".splitlines()
        prefix, _ = line.split(";")
        kind, number = prefix.rsplit("-", 1)
        assert "," not in prefix
        assert f"{kind.lower()}-{int(number)}" == node


@pytest.mark.parametrize("node", ["m3-101", "node-a8-1", "nrf52840dk-10", "arduino-zero-2"])
def test_the_testbeds_names_are_addressable(node):
    assert protocol.is_addressable(node)


def listen(lab, line):
    stop = threading.Event()
    thread = threading.Thread(target=line.run, args=(lambda *_: None, stop))
    thread.start()
    lab.stack.callback(thread.join)
    lab.stack.callback(stop.set)
    until(lambda: line.open_since)
    return line


def test_a_port_that_is_not_read_neither_blocks_nor_gets_half_a_threshold(bare_lab, caplog):
    board = Board(bare_lab, "tty").plug()
    port = listen(bare_lab, SerialPort("a", str(board.device), 115_200))
    for _ in range(10_000):
        port.send("a", b"T 1800000000000 21.437500001\n")
    assert "not keeping up" in caplog.text
    received = b""
    while b"T 2 0\n" not in received:
        received += os.read(board.wire, 65_536)
        port.send("a", b"T 2 0\n")
    whole = {line for line in received.split(b"\n")[:-1] if not line.endswith(b"!")}
    assert whole == {b"T 1800000000000 21.437500001", b"T 2 0"}


def test_a_stalled_aggregator_gets_whole_lines_and_is_started_again(bare_lab, monkeypatch, caplog):
    os.mkfifo(gate := bare_lab.folder / "gate")
    got = bare_lab.folder / "got"
    line = listen(bare_lab, aggregator.Aggregator(f"cat {gate}; cat >> {got}"))
    for _ in range(10_000):
        line.send("m3-1", b"T 1800000000000 21.437500001\n")
    assert "not keeping up" in caplog.text
    gate.write_text("")
    until(lambda: line.send("m3-1", b"T 2 0\n") or (got.exists() and "T 2 0" in got.read_text()))
    assert set(got.read_text().splitlines()) == {"m3-1;T 1800000000000 21.437500001", "m3-1;T 2 0"}

    first = line.open_since
    monkeypatch.setattr(aggregator, "_MUTE_SECONDS", 0.1)
    until(lambda: (line.open_since or first) > first)
    assert "mute" in caplog.text


def test_a_gateway_stops_waiting_for_a_silent_node_and_takes_it_back(caplog):
    frames = []
    link = SimpleNamespace(
        answer=lambda request, signs: frames.append((request.slot, signs.tolist()))
    )
    relay = GatewayRelay(link, wait=0.5)

    def slot(number, now):
        asked = set(relay.open(Request(number, np.arange(2), np.zeros(2)), "ab", now))
        relay.take("a", number, False, now)
        relay.take("a", number, True, now)
        relay.take("b", number + 1, True, now)
        relay.flush(now)
        return asked

    for number in range(3):
        slot(number, number)
        assert (len(frames), relay.due) == (number, number + 0.5)
        relay.flush(relay.due)
    assert slot(3, 3.0) == {"a", "b"}
    assert slot(4, 3.1) == {"a"}
    assert (frames, relay.due) == ([(number, [-1, 0]) for number in range(5)], math.inf)

    relay.take("b", 2, True, 3.2)  # too late to count as an answer
    assert "'b' took 1.2 s and a frame waits 0.5 s" in caplog.text
    slot(5, 3.2)
    assert frames[-1] == (5, [-1, 0])
    relay.take("b", 3, True, 3.3)
    slot(6, 3.3)
    relay.take("b", 6, True, 3.4)
    relay.flush(3.4)
    assert frames[-1] == (6, [-1, 1])


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"ports": {"a": "x", "b": "x"}}, "x is given to two nodes"),
        ({"ports": {"a#": "x"}}, "cannot hold the character '#'"),
        ({"exec": " "}, "bridge.exec: cannot be empty"),
        ({"iotlab": {"root": "iotlab/+"}}, "bridge.iotlab.root"),
    ],
)
def test_bad_settings(section, cause):
    with pytest.raises(InputError, match=cause):
        load_settings(None, {"bridge": section})
