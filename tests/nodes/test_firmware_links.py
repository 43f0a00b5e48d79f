"""The MicroPython nodes on links that die, and on brokers that want a login and TLS."""

import contextlib
import socket
import ssl

import pytest
import trustme

from tests.nodes.rigs.boards import documented, micropython
from tests.operations.plain import admitted, login, run
from tests.support.waiting import program, until

# On an ESP32 or a Pico W, unlike in the Unix port, `setblocking` erases the timeout.
BOARD = """
import socket, onebit_blocks, onebit_mqtt
class Socket(socket.socket):
    def setblocking(self, blocking):
        self.settimeout(None if blocking else 0)
class usocket:
    socket, getaddrinfo = Socket, socket.getaddrinfo
sys.modules["umqtt.simple"].socket = usocket
onebit_mqtt._TIMEOUT_SECONDS = 0.3
"""
STEERED = "onebit_mqtt.run('büro', lambda: 21.5, {})"
BLOCKS = "onebit_blocks.run(lambda: 21.5, onebit_mqtt.sender('büro', {}), 0.05, 4)"
CONNACK, SUBACK = b"\x20\2\0\0", b"\x90\3\0\1\0"
REQUEST = b"\x30\x0a\0\1t77 21.9"


@pytest.mark.parametrize(
    ("main", "said"),
    [
        (STEERED, CONNACK[:2]),
        (STEERED, CONNACK + SUBACK + REQUEST[:-3]),
        (BLOCKS, CONNACK + b"\x40\2\0"),
    ],
    ids=["greeting", "threshold", "acknowledgement"],
)
def test_a_link_that_dies_inside_a_packet_is_given_up(bare_lab, main, said):
    with socket.create_server(("127.0.0.1", bare_lab.port)) as server:
        server.settimeout(20)
        bare_lab.spawn(micropython(BOARD + main.format(f"'127.0.0.1', port={bare_lab.port}")))
        link, heard = server.accept()[0], b""
        with link, contextlib.suppress(ConnectionResetError):
            link.settimeout(20)
            link.sendall(said)
            while data := link.recv(4096):
                heard += data
        assert b"MQTT" in heard
        assert b"/bit" not in heard
        server.accept()[0].close()  # it tries again


def test_a_login_beyond_ascii_on_a_broker_that_is_verified(bare_lab):
    program("mosquitto")
    lab, ours, theirs = bare_lab, trustme.CA(), trustme.CA()
    for name, ca in (("ca.der", ours), ("other.der", theirs)):
        (lab.folder / name).write_bytes(ssl.PEM_cert_to_DER_cert(ca.cert_pem.bytes().decode()))
    ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(lab.folder / "b.pem")
    (lab.folder / "password").write_text("größer als €")
    tls = {"cert": "b.pem", "key": "b.pem"}
    settings = lab.settings(broker={"credentials": "accounts", "tls": tls})
    run("credentials", "büro", "-c", settings, "--password-file", lab.folder / "password")
    viewer = run("credentials", "wall", "-c", settings, "--role", "viewer").stdout.strip()
    lab.start("broker", settings).says("listening on")

    def board(main, host="127.0.0.1", ca="ca.der", tls="ssl=context"):
        context = documented("python", "SSLContext").replace("ca.der", ca).split("\n\n")[1]
        options = f"{host!r}, port={lab.port}, user='büro', password='größer als €', {tls}"
        code = f"import ssl, onebit_blocks, onebit_mqtt\n{context}\n{main.format(options)}"
        return lab.spawn(micropython(code), cwd=lab.folder)

    older = "ssl=True, ssl_params=dict(cert_reqs=2, cadata=open('ca.der', 'rb').read())"
    context = ssl.create_default_context(cadata=ours.cert_pem.bytes().decode())
    tap = lab.tap("node/#", prepare=login("wall", viewer, context))
    for main in (STEERED, BLOCKS):
        board(main, ca="other.der").says("not correctly signed")
    board(STEERED, host="localhost").says("does not match")
    board(BLOCKS, host="localhost", tls=older).says("does not match")
    assert not tap.messages

    for given in ("True", "ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)"):  # these verify nothing
        for main, leaf in ((STEERED, "status"), (BLOCKS, "block")):
            tap.messages.clear()
            unverified = board(main, host="localhost", tls=f"ssl={given}")
            until(lambda leaf=leaf: set(tap.payloads(f"node/büro/{leaf}")) - {b"offline"})
            connects = 1 if main is STEERED else 2
            until(lambda out=unverified, n=connects: out.output.count("is not verified") >= n)
            assert "verify_mode = ssl.CERT_REQUIRED" in unverified.output
            unverified.kill()
    tap.messages.clear()

    verified = board(STEERED), board(BLOCKS, tls=older)
    until(
        lambda: (
            len(tap.payloads("node/büro/block")) > 1
            and b"online" in tap.payloads("node/büro/status")
        )
    )
    word = run("credentials", "centre", "-c", settings, "--role", "centre").stdout.strip()
    until(lambda: admitted(lab, "centre", word, context))
    centre = lab.tap(prepare=login("centre", word, context))
    centre.publish("node/büro/threshold", "7 21.4")
    assert until(lambda: tap.payloads("node/büro/bit")) == [b"7 1"]
    assert not any("not verified" in each.output for each in verified)
