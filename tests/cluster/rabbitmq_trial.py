"""Failover on a real cluster: `make cluster`. It takes a minute or two, so it is not in CI."""

import contextlib
import os
import secrets
import signal
import time
from pathlib import Path

import pytest

from tests.support.processes import own_port
from tests.support.tap import Tap
from tests.support.waiting import program, until

# Debian's wrapper on the PATH would switch to the system's own user and folders.
SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
NAMES = [f"onebit{number}@localhost" for number in range(3)]
NODES_A_MEMBER = 10


def start_member(lab, name, mqtt_port, shared):
    home = lab.folder / name
    home.mkdir()
    peers = (f"cluster_formation.classic_config.nodes.{n} = {peer}" for n, peer in enumerate(NAMES))
    lines = [
        "listeners.tcp = none",
        f"mqtt.listeners.tcp.1 = 127.0.0.1:{mqtt_port}",
        "mqtt.tcp_listen_options.nodelay = true",
        "distribution.listener.interface = 127.0.0.1",
        "cluster_formation.peer_discovery_backend = classic_config",
        *peers,
    ]
    (home / "rabbitmq.conf").write_text("\n".join(lines) + "\n")
    (home / "plugins").write_text("[rabbitmq_mqtt].\n")
    environment = shared | {
        "RABBITMQ_NODENAME": name,
        "RABBITMQ_DIST_PORT": str(own_port()),
        "RABBITMQ_CONFIG_FILE": str(home / "rabbitmq.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(home / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(home / "data"),
        "RABBITMQ_LOG_BASE": str(home / "log"),
    }
    member = lab.spawn([SERVER], "rabbitmq", env=environment)
    lab.stack.callback(kill, member)
    until(lambda: "completed with 1 plugins" in member.output, f"{name} to start", timeout=180)
    return member


def kill(member):
    """The server is a script and its children, in a process group of their own."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(member.process.pid, signal.SIGKILL)


@pytest.mark.timeout(600)
def test_the_centre_fails_over_when_its_member_is_killed(bare_lab):
    lab, ports = bare_lab, [own_port() for _ in NAMES]
    assert SERVER.exists(), "install Debian's package rabbitmq-server"
    (lab.folder / ".erlang.cookie").write_text(secrets.token_hex(16))
    (lab.folder / ".erlang.cookie").chmod(0o400)
    shared = {
        "HOME": str(lab.folder),
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(own_port()),
        # Left to itself, Erlang would start a port mapper that outlives the trial.
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false",
    }
    lab.spawn([program("epmd")], "epmd", env=shared)
    members = [start_member(lab, *member, shared) for member in zip(NAMES, ports, strict=True)]

    def settings(first, **more):
        brokers = [f"127.0.0.1:{port}" for port in ports[first:] + ports[:first]]
        return lab.settings(mqtt={"brokers": brokers}, slot={"period": 0.1}, **more)

    for member in range(len(NAMES)):
        ids = [f"m{member}-{number}" for number in range(NODES_A_MEMBER)]
        simulation = {"ids": ids, "seed": member, "signal": {"kind": "constant", "amplitude": 21}}
        lab.start("nodes", settings(member, simulation=simulation)).says(
            f"connected to the broker at 127.0.0.1:{ports[member]}"
        )
    centre = lab.start("fusion", settings(0))
    tap = lab.stack.enter_context(Tap(ports[2], lab.prefix))

    def whole(estimate):
        return estimate["nodes"] == NODES_A_MEMBER * len(NAMES) and abs(estimate["value"] - 21) < 1

    before = tap.next_estimates(20, where=whole)[-1]
    assert f"connected to the broker at 127.0.0.1:{ports[0]}" in centre.output
    kill(members[0])
    killed_at = time.time()
    centre.says("lost the broker")
    after = tap.next_estimates(20, where=whole)[0]
    assert after["slot"] > before["slot"]
    assert centre.output.count("connected to the broker") >= 2
    print(f"\nAll 30 nodes counted again {after['time'] - killed_at:.1f} s after the kill.")
