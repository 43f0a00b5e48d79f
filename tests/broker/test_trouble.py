"""A connection that fails says why. The ports are those of one real mosquitto."""

import contextlib
import datetime
import http.server
import re
import resource
import signal
import socket
import threading

import pytest
import trustme

from broker import diagnosis, dialler
from broker.connection import Change, Connection, Message
from broker.ports import is_listening
from broker.settings import Address, MqttSettings
from onebit_base.processes import child
from tests.broker.test_connection import receives
from tests.support.processes import own_port
from tests.support.waiting import program, until

WEBSOCKETS = {"transport": "websockets"}


@contextlib.contextmanager
def mosquitto(folder, **listeners):
    """Gives each listener's port. The log is in `folder`."""
    ports = {name: own_port() for name in listeners}
    lines = ["user root", "allow_anonymous true", "log_type all", f"log_dest file {folder}/log"]
    for name, options in listeners.items():
        lines += [f"listener {ports[name]} 127.0.0.1", *options]
    (folder / "conf").write_text("\n".join([*lines, ""]))
    with child([program("mosquitto"), "-c", str(folder / "conf")]):
        until(lambda: all(is_listening(Address("127.0.0.1", port)) for port in ports.values()))
        yield ports


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("broker")


@pytest.fixture(scope="module")
def ports(folder):
    ca, tomorrow = trustme.CA(), datetime.datetime.now(datetime.UTC) + datetime.timedelta(1)
    ca.cert_pem.write_to_path(folder / "ca")
    for name, start in (("now", None), ("early", tomorrow)):
        pem = ca.issue_cert("127.0.0.1", not_before=start).private_key_and_cert_chain_pem
        pem.write_to_path(folder / name)
    tls, early = ([f"certfile {folder / n}", f"keyfile {folder / n}"] for n in ("now", "early"))
    ws = ["protocol websockets", "socket_domain ipv4"]
    mutual = [*tls, f"cafile {folder / 'ca'}", "require_certificate true"]
    listeners = {"plain": [], "ws": ws, "tls": tls, "wss": ws + tls, "early": early}
    with (
        mosquitto(folder, **listeners, mutual=mutual) as ports,
        http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as web,
    ):
        threading.Thread(target=web.serve_forever, daemon=True).start()
        yield {**ports, "http": web.server_port, "closed": own_port()}
        web.shutdown()


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(dialler, "RETRY_SECONDS", 0.05)


def complains(connection, cause, *others):
    def said():
        for each in (connection, *others):
            each.poll(0.02)
        return re.search(cause, connection.trouble or "")

    until(said, cause)


def settings_for(folder, port, tls=None, **more):
    files = tls and {key: folder / name for key, name in tls.items()}
    return MqttSettings(port=port, tls=files, **more)


TLS = {"tls": {"ca": "ca"}}


@pytest.mark.parametrize(
    ("port", "settings", "cause"),
    [
        ("closed", {}, "nothing listens there"),
        ("ws", {}, "set mqtt.transport: websockets"),
        ("wss", TLS, "set mqtt.transport: websockets"),
        ("http", {}, "it speaks HTTP"),
        ("http", WEBSOCKETS, "Check mqtt.path"),
        ("plain", WEBSOCKETS, "Remove mqtt.transport"),
        ("plain", TLS, "Remove mqtt.tls"),
        ("tls", {}, "Set mqtt.tls"),
        ("mutual", {}, "Set mqtt.tls"),
        ("wss", WEBSOCKETS, "Set mqtt.tls"),
        ("early", TLS, "Set this machine's clock"),
        ("mutual", {"tls": {"ca": "ca", "cert": "early"}}, "the broker's clock"),
    ],
)
def test_the_cause_and_the_cure_are_named(ports, folder, caplog, port, settings, cause):
    with Connection(settings_for(folder, ports[port], **settings)) as connection:
        complains(connection, cause)
    assert cause in caplog.text


def test_a_broker_that_is_out_of_files_is_called_full(lab):
    resource.prlimit(lab.broker.process.pid, resource.RLIMIT_NOFILE, (20, 20))
    for _ in range(20):
        lab.stack.enter_context(socket.create_connection(("127.0.0.1", lab.port)))
    for tls in (False, True):
        with Connection(MqttSettings(port=lab.port, tls=tls)) as connection:
            complains(connection, "as a full broker does")


def test_a_frozen_broker_is_named_until_it_thaws(lab):
    with Connection(MqttSettings(port=lab.port, keepalive=2)) as connection:
        receives(connection, Change.CONNECTED)
        lab.broker.process.send_signal(signal.SIGSTOP)
        complains(connection, "frozen")
        lab.broker.process.send_signal(signal.SIGCONT)
        receives(connection, Change.CONNECTED)
        assert connection.trouble is None


def test_a_port_that_never_answers_is_not_blamed_on_tls(monkeypatch):
    monkeypatch.setattr(diagnosis, "_SURVEY_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = Address(*mute.getsockname())
        assert diagnosis.survey(address, MqttSettings(tls=True)) == diagnosis.FROZEN


def test_a_client_id_that_another_process_has_is_named(ports, monkeypatch):
    settings = MqttSettings(port=ports["plain"], client_id="twin")
    with Connection(settings) as first:
        monkeypatch.setattr(dialler, "_ids_in_use", set())
        with Connection(settings) as second:
            receives(first, Change.CONNECTED)
            complains(first, "the same mqtt.client_id", second)


def test_connections_that_share_their_settings_get_ids_of_their_own(ports, folder):
    with contextlib.ExitStack() as stack:
        for name in ("exact", "exact", "any-*", "any-*"):
            settings = MqttSettings(port=ports["plain"], client_id=name)
            receives(stack.enter_context(Connection(settings)), Change.CONNECTED)
    seen = {
        line.split(" as ")[1].split()[0]
        for line in (folder / "log").read_text().splitlines()
        if " as " in line
    }
    assert {"exact", "exact-2"} < seen
    assert len([name for name in seen if name.startswith("any-")]) == 2


@pytest.mark.parametrize(("port", "settings"), [("ws", {}), ("wss", TLS)])
def test_websockets_carry_many_filters_and_large_messages(ports, folder, port, settings):
    sent = [Message(f"echo/{n}", bytes([n]) * (4 * n**2)) for n in range(50)]
    settings = settings_for(folder, ports[port], path="/a?b=c", **WEBSOCKETS, **settings)
    with Connection(settings, [message.topic for message in sent]) as connection:
        receives(connection, Change.CONNECTED)
        connection.publish_all(message[:2] for message in sent)
        heard = []
        until(lambda: heard.extend(connection.poll(0.1)) or len(heard) >= len(sent))
    assert heard == sent


def test_services_share_one_file_with_a_client_id_over_websockets(ports, bare_lab):
    mqtt = {"port": ports["ws"], "client_id": "lab-*", **WEBSOCKETS}
    settings = bare_lab.settings(mqtt=mqtt, simulation={"nodes": 20})
    services = [bare_lab.start(command, settings) for command in ("fusion", "nodes")]
    bare_lab.port = ports["plain"]
    bare_lab.tap().next_estimates(10, where=lambda estimate: estimate["nodes"] == 20)
    assert not any("lost the broker" in service.output for service in services)
