"""The broker that onebit starts: when mosquitto fails, and when files are few."""

import os
import re
import socket

import pytest

from broker.server.accounts import add_account
from broker.server.local import local_broker
from broker.settings import Address, BrokerSettings
from onebit_base.errors import OnebitError
from tests.support.processes import ONEBIT, own_port
from tests.support.waiting import program, until


@pytest.fixture
def confined(tmp_path, monkeypatch):
    """A mosquitto that fails as it does under AppArmor."""
    fake = tmp_path / "mosquitto"
    fake.write_text('#!/bin/sh\necho "Error: Unable to open config file $2." >&2; exit 3\n')
    fake.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")


def test_the_demo_falls_back_and_still_uses_every_bit(bare_lab, confined):
    demo = bare_lab.spawn([*ONEBIT, "demo"])
    demo.says("amqtt (mosquitto would not start: Error: Unable to open config file")
    port = int(re.search(r"on 127.0.0.1:(\d+)", demo.output)[1])
    bare_lab.port = port
    estimates = bare_lab.tap().next_estimates(20)
    assert [estimate["nodes"] for estimate in estimates] == [100] * 20
    assert estimates[-1]["slot"] - estimates[0]["slot"] == 19


def test_a_secured_broker_names_the_cause_and_the_cure(tmp_path, confined):
    add_account(tmp_path, "a", [])
    address, security = Address("127.0.0.1", own_port()), BrokerSettings(credentials=tmp_path)
    with pytest.raises(OnebitError) as caught, local_broker(address, security):
        pass
    assert re.search(r"Unable to open config file.*AppArmor.*apparmor_parser", str(caught.value))
    assert f'"{tmp_path}/acl" r,' in str(caught.value)


def test_the_broker_takes_all_the_files_it_may_and_says_when_they_are_too_few(bare_lab):
    lab = bare_lab
    program("mosquitto")
    limited = ["sh", "-c", 'ulimit -Sn 40; ulimit -Hn 132; exec "$@"', "sh"]
    broker = lab.spawn([*limited, *ONEBIT, "broker", "-c", lab.settings()])
    broker.says("listening on")
    assert re.search("room for 100 nodes, not 10,000. Raise .* to 10032", broker.output)

    def taken():
        caller = lab.stack.enter_context(socket.create_connection(("127.0.0.1", lab.port), 20))
        try:
            caller.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x3c\x00\x00")
            return caller.recv(4) == b"\x20\x02\x00\x00"
        except ConnectionError:
            return False

    assert all(taken() for _ in range(100))
    until(lambda: not taken())
    broker.says("the broker is out of open files")
