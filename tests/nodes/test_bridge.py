"""`onebit bridge` on pseudo-terminals, an aggregator and IoT-LAB's topics, with real firmware."""

import contextlib
import itertools
import json
import os
import signal

import psutil
import pytest

from tests.nodes.rigs.boards import (
    Asker,
    Board,
    aggregator,
    celsius,
    ended,
    impatient_bridge,
    micropython,
    sketch,
)
from tests.support.processes import Lab, onebit
from tests.support.waiting import until

MUTE_NODE = ["sh", "-c", 'while read -r word slot level; do echo "B $slot 1"; done']


def test_local_ports(lab):
    asker = Asker(lab)
    uno, late = Board(lab, "uno").plug(sketch()), Board(lab, "late")
    pico = Board(lab, "pico").plug(micropython("import onebit_serial as o; o.run(lambda: -3.5)"))
    mute = Board(lab, "mute").plug(MUTE_NODE)  # as if its only `H` had come before the bridge
    ports = {"küche": uno, "pico": pico, "late": late, "mute": mute}
    settings = lab.settings(bridge={"ports": {name: str(b.device) for name, b in ports.items()}})
    bridge = impatient_bridge(lab, settings)
    assert asker.brackets("küche", celsius())
    assert asker.brackets("pico", -3.5)
    assert asker.ask("mute", 0) == 1
    bridge.says(f"waiting for the port {late.device}: No such file")
    assert asker.statuses("late") == []

    late.plug(sketch(100))
    uno.boot(sketch(200))
    assert asker.brackets("late", celsius(100))
    assert asker.brackets("küche", celsius(200))
    bridge.says("b'B 12 maybe\\r', not `B <slot> <bit>`")

    uno.unplug()
    asker.sees("küche", "offline")
    asker.send("küche", 0)
    assert asker.brackets("pico", -3.5)
    uno.plug(sketch(150))
    asker.sees("küche", "online")
    assert asker.brackets("küche", celsius(150))

    assert bridge.stop() == 0
    for name in ports:
        asker.sees(name, "offline")


def test_an_aggregator_that_dies_is_started_again_and_nothing_is_broadcast(lab):
    asker = Asker(lab)
    nodes = {"m3-1": sketch(100), "node-a8-2": sketch(200), "kitchen": sketch(), "m3,1": sketch()}
    bridge = lab.start("bridge", lab.settings(), "--exec", aggregator(lab.folder, nodes))
    assert asker.brackets("m3-1", celsius(100))
    bridge.says("would go to every node")
    for name in ("kitchen", "m3,1", "m3-9"):
        asker.send(name, 0)
    asker.send("m3-1", "1\nreboot")
    assert asker.brackets("node-a8-2", celsius(200))

    os.kill(int((lab.folder / "pid").read_text()), signal.SIGKILL)
    until(lambda: "offline" in asker.statuses("m3-1"))
    asker.sees("m3-1", "online")
    assert asker.brackets("m3-1", celsius(100))

    lab.kill_broker()
    lab.start_broker()
    asker = Asker(lab)
    asker.sees("m3-1", "online")
    assert asker.brackets("node-a8-2", celsius(200))
    assert asker.statuses("kitchen") == []
    assert not (lab.folder / "broadcast").exists()

    started = {process.pid for process in psutil.Process(bridge.process.pid).children(True)}
    assert (len(started) > len(nodes), bridge.stop()) == (True, 0)
    ended(started)


@pytest.mark.parametrize("own_broker", [False, True])
def test_iotlabs_topics(lab, own_broker):
    def say(tap, line):
        wrapped = json.dumps({"timestamp": 1.5, "node_id": "m3-7", "payload": line})
        tap.publish("site/m3-7/out", wrapped)

    def node(tap, topic, payload):
        if payload.endswith(b"\n"):  # the testbed adds none
            _, slot, threshold = payload.decode().split()
            say(tap, "sampling")
            say(tap, f"B {slot} {float(threshold) <= 21.5:d}")

    testbed, iotlab = lab, {"root": f"{lab.prefix}/site/"}
    if own_broker:
        testbed = Lab(lab.folder, lab.stack.enter_context(contextlib.ExitStack()))
        testbed.start_broker()
        iotlab["mqtt"] = {"port": testbed.port}
    asker, tap = Asker(lab), testbed.tap("site/+/in", on_message=node)
    tap.publish("site/m3-8/out", "H", retain=True)
    impatient_bridge(lab, lab.settings(bridge={"iotlab": iotlab}))
    until(lambda: say(tap, "H") or asker.statuses("m3-7"))
    assert asker.brackets("m3-7", 21.5)
    assert asker.statuses("m3-8") == []
    if own_broker:
        testbed.kill_broker()
        asker.sees("m3-7", "offline")
        testbed.start_broker()
        assert asker.brackets("m3-7", 21.5)


def test_the_bridge_as_a_gateway(lab):
    def estimates(nodes, count=1):
        return tap.next_estimates(count, where=lambda estimate: estimate["nodes"] == nodes)

    tap, board = lab.tap("estimate", "node/#"), Board(lab, "uno").plug(sketch())
    command = aggregator(lab.folder, {f"m3-{number}": sketch() for number in range(1, 8)})
    settings = lab.settings(start=20, dither=1)
    arguments = ["--gateway", "site", "--exec", command, "--serial", board.device]
    bridge = impatient_bridge(lab, settings, *arguments)
    lab.start("fusion", settings)
    values = sorted(estimate["value"] for estimate in estimates(8, 30))
    assert values[15] == pytest.approx(celsius(), abs=0.25)

    board.halt()
    last = estimates(7, 20)[5:]
    gaps = sorted(b["time"] - a["time"] for a, b in itertools.pairwise(last))
    assert gaps[len(gaps) // 2] < 0.5  # waiting for it would take 0.75 s a slot
    board.boot(sketch())
    estimates(8)

    board.unplug()
    bridge.says("left: uno")
    estimates(7)
    board.plug(sketch())
    estimates(8)

    bridge.kill()
    until(lambda: lab.metric("onebit_nodes", state="offline") == 8)
    assert {topic for topic, _ in tap.messages} == {"estimate"}
    assert lab.metric("onebit_dropped_messages_total", kind="frame") == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "nothing to bridge"),
        (["--exec", "./no-such-aggregator"], "cannot run './no-such-aggregator'"),
        (["--serial", "a=x", "--serial", "a=y"], "two ports have the id 'a'"),
    ],
)
def test_bad_arguments(bare_lab, arguments, cause):
    done = onebit("bridge", "-c", bare_lab.settings(), *arguments, cwd=bare_lab.folder)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
