"""Why a connection fails, and what to do about it. Each text follows "the broker at HOST:PORT:".

A full broker, a TLS port and a WebSocket port all just hang up on a plain client. To tell them
apart, `survey` calls the same address again, with and without TLS, and never with a login.
"""

import socket
import ssl
import time
from enum import Enum, auto

from broker.settings import Address, MqttSettings

FROZEN = (
    "it does not answer, so it is frozen, overloaded or cut off. Check the network, and restart "
    "the broker"
)
FULL = (
    "it hangs up at once, as a full broker does. Raise its limit of open files (ulimit -n) and its "
    "max_connections"
)
HUNG_UP = "it hung up. If that lasts, the broker's log says why"
ID_TAKEN = (
    "it drops each new connection, as it does when another client has the same mqtt.client_id. "
    "Give each service its own id, or end the id with *"
)
DROPPED = (
    "it drops each new connection. Look in its log for a quota, a denied topic or a limit on the "
    "size of messages"
)

_SURVEY_SECONDS = 1.5  # the wait for each trial connection; the caller is held up meanwhile
_NOT_YET_VALID = 9  # OpenSSL's X509_V_ERR_CERT_NOT_YET_VALID
# A CONNECT without an id. Its keepalive is two line feeds, so that a web server answers too.
_HELLO = b"\x10\x0c\x00\x04MQTT\x04\x02\n\n\x00\x00"
_CONNACK = b"\x20"


class _Reply(Enum):
    MQTT = auto()
    HTTP = auto()
    OTHER = auto()
    TLS_ALERT = auto()
    HANG_UP = auto()
    SILENCE = auto()


def unreachable(error: Exception) -> str | None:
    """The cause, if the error shows that no server was reached."""
    if isinstance(error, socket.gaierror):
        return "its name is unknown. Check mqtt.host, and this machine's DNS"
    if isinstance(error, ConnectionRefusedError):
        return "Connection refused: nothing listens there. Start it, or check mqtt.host and port"
    if isinstance(error, ConnectionError | TimeoutError | ssl.SSLError | ValueError):
        return None
    return f"{getattr(error, 'strerror', None) or error}. Check mqtt.host, and the network"


def declined(reason: str) -> str:
    """For a CONNACK that says no, to something other than the login."""
    cure = {
        "Client identifier not valid": "Set mqtt.client_id to an id that it allows",
        "Unsupported protocol version": "Have it allow MQTT 3.1.1",
    }.get(reason, "It may be full or still starting; its log says which")
    return f"it answers {reason!r}. {cure}"


def too_early(error: ssl.SSLCertVerificationError) -> str | None:
    """A machine without a clock of its own boots in the past, which waiting cures."""
    if error.verify_code != _NOT_YET_VALID:
        return None
    today = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
    return f"its certificate is not yet valid at {today}. Set this machine's clock, or wait for NTP"


def survey(address: Address, settings: MqttSettings) -> str | None:
    """What the port is, if that explains why it gave these settings no answer."""
    try:
        secure = _call(address, tls=True)
        reply = secure or _call(address, tls=False)
    except OSError as error:
        return unreachable(error) or "no machine answers. Check mqtt.host, and any firewall"
    if secure and not settings.tls:
        return "it speaks TLS. Set mqtt.tls, or use its plain port"
    if settings.tls and not secure and reply in (_Reply.MQTT, _Reply.HTTP):
        return "it does not speak TLS. Remove mqtt.tls, or use its TLS port, often 8883"
    websockets = settings.transport == "websockets"
    match reply:
        case _Reply.MQTT if websockets:
            return "it speaks MQTT without WebSocket. Remove mqtt.transport, or change mqtt.port"
        case _Reply.HTTP if websockets:
            return "it speaks HTTP, but has no WebSocket there. Check mqtt.path and mqtt.port"
        case _Reply.HTTP:
            return (
                "it speaks HTTP or WebSocket. Use its MQTT port, often 1883, or set "
                "mqtt.transport: websockets"
            )
        case _Reply.OTHER:
            return "it does not speak MQTT. Check mqtt.port"
        case _Reply.TLS_ALERT:
            return "it ends the TLS handshake. It may want a client certificate (mqtt.tls.cert)"
        case _Reply.SILENCE:
            return FROZEN
        case _Reply.HANG_UP if not secure:
            return FULL
    return None


def _call(address: Address, *, tls: bool) -> _Reply | None:
    """How the port answers an MQTT greeting; None if it does not take up TLS."""
    sock = socket.create_connection(address, _SURVEY_SECONDS)
    agreed = not tls
    try:
        if tls:
            # Nothing secret is sent and nothing is trusted, so the certificate does not matter.
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            sock, agreed = context.wrap_socket(sock, server_hostname=address.host), True
        sock.sendall(_HELLO)
        said = sock.recv(4)
    except OSError as error:
        if isinstance(error, ssl.SSLError) and "ALERT" in str(error):
            return _Reply.TLS_ALERT
        if not agreed:
            return None
        return _Reply.SILENCE if isinstance(error, TimeoutError) else _Reply.HANG_UP
    finally:
        sock.close()
    if said.startswith((b"HTTP", b"<")):
        return _Reply.HTTP
    return {_CONNACK: _Reply.MQTT, b"": _Reply.HANG_UP}.get(said[:1], _Reply.OTHER)
