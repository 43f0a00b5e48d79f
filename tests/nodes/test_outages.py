"""Blocks wait for a broker that is away, and go out at the QoS that lets it keep them."""

import contextlib
import itertools
import socket
import threading
import time

import pytest

import onebit
from broker.blocks import COLD, Block, parse_block
from broker.connection import Connection
from broker.settings import MqttSettings
from broker.topics import Topics
from nodes import outbox
from nodes.bridge.forwarder import Forwarder
from nodes.bridge.readings import LatestReadings
from nodes.bridge.stand_in import BlockStandIn
from onebit.live.services import run_fleet
from onebit.settings import load_settings
from onebit.settings.scenario import Scenario
from tests.nodes.rigs.boards import micropython
from tests.support.threads import beside
from tests.support.waiting import until


class FaultyLink:
    """A TCP relay to the broker. While it is `mute` it swallows all; while `down` it hangs up."""

    def __init__(self, lab):
        self.mute = self.down = False
        self.swallowed = 0
        self._broker, self._sockets = lab.port, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()
        lab.stack.callback(self._close, self._server)
        lab.stack.callback(self.cut)

    def cut(self):
        self.down, self.mute = True, False
        while self._sockets:
            self._close(self._sockets.pop())

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                if self.down:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._broker))
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(4096):
                if self.mute:
                    self.swallowed += len(data)
                else:
                    sink.sendall(data)

    @staticmethod
    def _close(sock):
        with sock, contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)


def firsts(tap, node):
    """Without the copies that a broken link may cause."""
    return list(dict.fromkeys(parse_block(p).first for p in tap.payloads(f"node/{node}/block")))


def test_no_block_is_lost_to_a_link_that_goes_mute_and_then_breaks(lab):
    link, tap = FaultyLink(lab), lab.tap("node/+/block")
    slot = {"period": 0.02, "block": 4, "deadline": 0.05}
    node = onebit.Node("pi", lambda: 21, config=lab.settings(slot=slot), port=link.port)
    beside(lab, node.run)
    readings = LatestReadings("s/+", None, 60)
    readings.take("s/hall", b"21", time.monotonic(), time.time())
    bridge = BlockStandIn(readings, Topics(lab.prefix), False, 0.02, 4)
    beside(lab, lambda stop: bridge.run(MqttSettings(port=link.port), stop))
    until(lambda: firsts(tap, "pi") and firsts(tap, "hall"))
    link.mute = True
    until(lambda: link.swallowed > 500)
    link.cut()
    before = len(firsts(tap, "pi"))
    link.down = False
    until(lambda: min(len(firsts(tap, name)) for name in ("pi", "hall")) > before + 15)
    for name in ("pi", "hall"):
        assert {b - a for a, b in itertools.pairwise(firsts(tap, name))} == {4}


def test_a_full_queue_drops_the_oldest_and_says_how_many(lab, monkeypatch, caplog):
    monkeypatch.setattr(outbox, "MAX_BYTES", 10_000)
    tap = lab.tap("block")
    with Connection(MqttSettings(port=lab.port)) as connection:
        with outbox.Outbox(connection, None) as queue:
            for number in range(100):
                queue.put(f"{lab.prefix}/block", bytes([number]) * 50)
            assert "the queue of 40 blocks is full" in caplog.text
            until(lambda: connection.poll(0.1) and connection.connected)
        assert "60 blocks were lost" in caplog.text
    until(lambda: [payload[0] for payload in tap.payloads("block")] == list(range(60, 100)))
    assert "stopping" not in caplog.text
    with Connection(MqttSettings(port=lab.port)) as never, outbox.Outbox(never, None) as queue:
        queue.put("block", b"")
    assert "stopping: 1 blocks did not reach the broker" in caplog.text


def test_a_bridge_dates_an_undated_block_that_has_to_wait(lab):
    tap, block = lab.tap("node/a/block"), Block(0, 8, COLD, b"\xff\x35")
    with Connection(MqttSettings(port=lab.port)) as link, outbox.Outbox(link, None) as queue:
        forwarder, heard = Forwarder(queue, Topics(lab.prefix), 60, 8), time.time()
        forwarder.forward("a", block)
        until(lambda: link.poll(0.1) and link.connected)
        forwarder.forward("a", block)
    until(lambda: len(tap.messages) == 2)
    times = [parse_block(payload).time for payload in tap.payloads("node/a/block")]
    assert times == [pytest.approx(heard - 7 * 60, abs=5), None]


def test_blocks_go_at_qos_1_unless_that_is_turned_off_or_too_slow(lab):
    tap, seen = lab.tap(), {}
    tap.client.on_message = lambda _client, _data, m: seen.update({m.topic.split("/")[3]: m.qos})
    tap.client.subscribe(f"{lab.prefix}/node/+/block", qos=1)
    slow, fast = {"period": 0.01, "block": 4}, {"period": 1e-4, "block": 16}
    for name, mqtt in (("pi", {}), ("pi-0", {"qos": 0})):
        beside(lab, onebit.Node(name, lambda: 1, config=lab.settings(slot=slow, mqtt=mqtt)).run)
    for name, slot, mqtt in (("slow", slow, {}), ("fast", fast, {}), ("fast-1", fast, {"qos": 1})):
        settings = load_settings(lab.settings(slot=slot, mqtt=mqtt, simulation={"ids": [name]}))
        beside(lab, lambda stop, own=settings: run_fleet(own, Scenario(own), stop))
    until(lambda: len(seen) == 5)
    assert seen == {"pi": 1, "pi-0": 0, "slow": 1, "fast": 0, "fast-1": 1}


def test_micropython_holds_its_newest_blocks(lab):
    link, tap = FaultyLink(lab), lab.tap("node/+/block")
    link.cut()
    send = f"onebit_mqtt.sender('esp', '127.0.0.1', port={link.port})"
    code = f"import onebit_blocks, onebit_mqtt\nonebit_blocks.run(lambda: 1, {send}, 0.01, 2)"
    board = lab.spawn(micropython(code))
    board.says("dropped the oldest block")
    link.down = False
    until(lambda: len(firsts(tap, "esp")) > 16)
    times = board.output.count("could not send"), board.output.count("dropped the oldest")
    assert times[0] - times[1] == 15  # the sixteenth was the one that got through
    assert 0 < firsts(tap, "esp")[0] < 2 * times[0]
    assert firsts(tap, "esp") == sorted(firsts(tap, "esp"))
