import socket
import time

from broker.connection import Change, Connection, Message
from broker.settings import MqttSettings
from tests.support.processes import Lab, own_port
from tests.support.waiting import until


def receives(connection, wanted):
    until(lambda: wanted in connection.poll(0.1), wanted)


def test_it_fails_over_and_subscribes_again(lab):
    spare = Lab(lab.folder, lab.stack)
    spare.start_broker()
    brokers = [f"127.0.0.1:{port}" for port in (own_port(), lab.port, spare.port)]
    with Connection(MqttSettings(brokers=brokers), ["echo"]) as connection:
        receives(connection, Change.CONNECTED)
        assert connection.address.port == lab.port
        lab.kill_broker()
        receives(connection, Change.CONNECTED)
        assert connection.address.port == spare.port
        connection.publish("echo", b"again")
        receives(connection, Message("echo", b"again"))


def test_it_moves_on_from_a_port_that_does_not_speak_mqtt(lab):
    with socket.create_server(("127.0.0.1", 0)) as impostor:
        brokers = [f"127.0.0.1:{port}" for port in (impostor.getsockname()[1], lab.port)]
        with Connection(MqttSettings(brokers=brokers)) as connection:
            connection.poll(0)
            with impostor.accept()[0] as caller:
                caller.sendall(b"HTTP/1.1 400 Bad Request\r\n" * 10)
                receives(connection, Change.CONNECTED)
            assert connection.address.port == lab.port


def test_a_busy_owner_keeps_its_connection_and_leaves_a_flood_at_the_broker(lab):
    flood = [(f"{lab.prefix}/flood", b"%d" % n) for n in range(7000)]
    with Connection(MqttSettings(port=lab.port, keepalive=2), ["#"]) as connection:
        receives(connection, Change.CONNECTED)
        connection.publish_all(flood)
        time.sleep(6)  # the owner's work, for twice as long as the broker would wait
        heard = connection.poll(0)
        assert 0 < len(heard) <= 2000
        until(lambda: heard.extend(connection.poll(0.1)) or len(heard) >= len(flood))
    assert heard == [Message(*message) for message in flood]


def test_it_subscribes_to_eight_filters_at_a_time():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        Connection(MqttSettings(port=server.getsockname()[1]), "abcdefghijklmnopq") as connection,
    ):
        connection.poll(0)
        with server.accept()[0] as caller, caller.makefile("rb") as stream:
            caller.sendall(b"\x20\x02\x00\x00")
            receives(connection, Change.CONNECTED)
            _connect, *bodies = (stream.read(stream.read(2)[1]) for _ in range(4))
    # After the packet's id, each of these filters takes four bytes.
    assert [(len(body) - 2) / 4 for body in bodies] == [8, 8, 1]


def test_closing_delivers_the_last_messages_and_no_will(lab):
    tap = lab.tap("#")
    will = (f"{lab.prefix}/will", b"gone")
    with Connection(MqttSettings(port=lab.port), ["#"], will) as connection:
        receives(connection, Change.CONNECTED)
        connection.publish_all((f"{lab.prefix}/count", b"%d" % n) for n in range(3000))
    tap.publish("end", b"")
    until(lambda: tap.payloads("end"))
    assert (len(tap.payloads("count")), tap.payloads("will")) == (3000, [])


def test_an_idle_connection_keeps_pinging():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        Connection(MqttSettings(port=server.getsockname()[1], keepalive=2)) as connection,
    ):
        connection.poll(0)
        with server.accept()[0] as caller, caller.makefile("rb") as stream:
            caller.settimeout(20)
            caller.sendall(b"\x20\x02\x00\x00")
            receives(connection, Change.CONNECTED)
            stream.read(stream.read(2)[1])  # its CONNECT
            for _ in range(2):
                assert stream.read(2) == b"\xc0\x00"
                caller.sendall(b"\xd0\x00")
            assert connection.connected
