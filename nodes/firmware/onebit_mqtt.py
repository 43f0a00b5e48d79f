"""A onebit node for MicroPython boards with a network, on umqtt.simple.

import onebit_mqtt
onebit_mqtt.run("kitchen", read, "192.168.1.10")
"""

import select
import socket
import time

try:
    from umqtt.simple import MQTTClient
except ImportError:
    from umqtt import MQTTClient  # where some vendors' firmware has it

_QUIET_MS = 2000  # without a threshold, before the node announces itself again
_LONGEST_QUIET_MS = 120_000  # that wait doubles each time, up to this
_TIMEOUT_SECONDS = 10  # for any read or write, so that a dead link cannot hang the board
_HELD_BLOCKS = 16  # while the broker is away; at most 17 kB of a board's RAM
_UNVERIFIED = (
    "onebit: warning: the broker is not verified. To verify it, pass an ssl.SSLContext, after its "
    "load_verify_locations(cafile='ca.der') and with verify_mode = ssl.CERT_REQUIRED"
)


def run(node, read, host, prefix="onebit/lab", keepalive=30, before_connect=None, **options):
    """Answer thresholds for ever. `read()` gives a number; None or an exception skips the slot.

    `before_connect()` may bring Wi-Fi back. Options: port, user, password, and as ssl a context
    that verifies the broker.
    """
    base = prefix + "/node/" + node + "/"
    pause = 1
    while True:
        client = _Client(base, host, keepalive, **options)
        try:
            _prepare(before_connect)
            requests = _connect(client, base)
            pause = 1
            _serve(client, base, requests, read, keepalive * 1000)
        except Exception as error:  # umqtt reports a cut connection in several ways
            print("onebit: no broker:", repr(error))
        finally:
            client.close()  # without a goodbye, so that the will is sent
        time.sleep(pause)
        pause = min(2 * pause, 16)


def sender(node, host, prefix="onebit/lab", before_connect=None, after_close=None, **options):
    """A `send` for onebit_blocks.run. It connects, publishes and disconnects for each block.

    A block that cannot be sent waits in RAM, and goes out before the next one.
    `before_connect()` and `after_close()` may turn the radio on and off.
    """
    topic = prefix + "/node/" + node + "/block"
    client = _Client(topic, host, 30, **options)
    unsent = []

    def send(payload):
        unsent.append(payload)
        if len(unsent) > _HELD_BLOCKS:
            unsent.pop(0)
            print("onebit: the queue is full: dropped the oldest block")
        try:
            _prepare(before_connect)
            client.connect()
            while unsent:
                # At QoS 1 this waits, so the radio stays on until the broker has the block.
                client.publish(_wire(topic), _Bytes(unsent[0]), qos=1)
                unsent.pop(0)
            client.disconnect()
        finally:
            client.close()
            if after_close:
                after_close()

    return send


def _prepare(before_connect):
    """The link may be up though this fails, as when it also asks an NTP server for the time."""
    try:
        if before_connect:
            before_connect()
    except Exception as error:
        print("onebit: before_connect failed, connecting anyway:", repr(error))


class _Client(MQTTClient):
    """umqtt on a socket of ours, since its releases differ in timeouts and in TLS."""

    def __init__(self, name, host, keepalive, port=0, user=None, password="", **tls):
        self._sock, self._secure = None, _tls_starter(host, **tls)
        port = port or (8883 if self._secure else 1883)
        login = {"user": _wire(user), "password": _wire(password or "")}
        super().__init__(_wire(name), host, port=port, keepalive=keepalive, **login)

    @property
    def sock(self):
        return self._sock

    @sock.setter
    def sock(self, plain):
        self._sock = plain and _Socket(plain, self._secure)

    def close(self):
        if self._sock:
            self._sock.close()
        self._sock, self.pid = None, 0  # umqtt's count of packets would outgrow its 16 bits


def _tls_starter(host, ssl=None, ssl_params=None):
    """A function that starts TLS on a socket, or None for no TLS."""
    if not ssl:
        return None
    import ssl as library

    params = dict(ssl_params or {})
    params["server_hostname"] = params.get("server_hostname") or host
    has_context = hasattr(ssl, "wrap_socket")
    mode = getattr(ssl, "verify_mode", None) if has_context else params.get("cert_reqs")

    def start(plain):
        if mode is None or mode != library.CERT_REQUIRED:
            print(_UNVERIFIED)
        if has_context:
            return ssl.wrap_socket(plain, server_hostname=host)
        return library.wrap_socket(plain, **params)

    return start


class _Socket:
    """Reads and writes all that was asked for, or raises within the timeout."""

    def __init__(self, plain, secure):
        self.stream, self._secure = plain, secure

    def connect(self, address):
        self.stream.settimeout(_TIMEOUT_SECONDS)
        self.stream.connect(address)
        try:  # noqa: SIM105
            # umqtt writes a message in pieces, and Nagle's algorithm would hold all but the first.
            self.stream.setsockopt(6, getattr(socket, "TCP_NODELAY", 1), 1)
        except (AttributeError, OSError):
            pass
        if self._secure:
            self.stream = self._secure(self.stream)

    def read(self, size):
        data = self.stream.read(size)
        if data is None or len(data) < size:  # half a threshold would still be a number
            raise OSError("the link was cut")
        return data

    def write(self, data, size=None):
        data = memoryview(data)[:size]
        if len(data) and self.stream.write(data) != len(data):
            raise OSError("the link was cut")

    def setblocking(self, _):
        """umqtt calls this for every message, and on a board it would erase the timeout."""

    settimeout = setblocking

    def makefile(self, *_):
        return self

    def close(self):
        self.stream.close()


class _Bytes(bytes):
    """Some vendors' umqtt expects text, and encodes whatever it is given."""

    def encode(self):
        return self

    def __len__(self):  # MicroPython does not pass this one on to a subclass
        return len(memoryview(self))


def _wire(text):
    # umqtt takes a string's length in characters, which is wrong beyond ASCII.
    if not isinstance(text, str):
        return text and _Bytes(text)
    data = text.encode()
    return text if len(data) == len(text) else _Bytes(data)


def _connect(client, base):
    requests = [None]  # only the newest threshold is worth a reading

    def on_message(_topic, payload):
        requests[0] = payload

    client.set_callback(on_message)
    client.set_last_will(_wire(base + "status"), "offline", retain=True)
    client.connect()
    client.subscribe(_wire(base + "threshold"))
    return requests


def _serve(client, base, requests, read, keepalive_ms):
    status, bit = _wire(base + "status"), _wire(base + "bit")
    poller = select.poll()
    poller.register(client.sock.stream, select.POLLIN)
    client.publish(status, "online", retain=True)
    heard = pinged = quiet_since = time.ticks_ms()
    quiet_limit = _QUIET_MS
    while True:
        wait = 0 if requests[0] else 250
        for _ in range(100):
            if not poller.poll(wait):
                break
            client.wait_msg()
            heard, wait = time.ticks_ms(), 0
        now = time.ticks_ms()
        if time.ticks_diff(now, heard) > 1.5 * keepalive_ms:
            raise OSError("the broker is silent")
        if time.ticks_diff(now, pinged) > keepalive_ms // 2:  # umqtt never pings by itself
            client.ping()
            pinged = now
        quiet = time.ticks_diff(now, quiet_since)
        if requests[0]:
            answer, requests[0] = _answer(requests[0], read), None
            if answer:
                client.publish(bit, answer)
            quiet_since, quiet_limit = now, min(max(3 * quiet, _QUIET_MS), _LONGEST_QUIET_MS)
        elif quiet > quiet_limit:  # the centre may not have heard of us
            client.publish(status, "online", retain=True)
            quiet_since, quiet_limit = now, min(2 * quiet_limit, _LONGEST_QUIET_MS)


def _answer(request, read):
    try:
        slot, threshold = request.decode().split()  # the slot stays text: it outgrows 32 bits
        threshold, reading = float(threshold), read()
        if not slot.isdigit() or threshold != threshold:
            raise ValueError("not a threshold")
        if reading is None or reading is False or reading - reading != 0:
            raise ValueError("no reading")
        return slot + (" 1" if reading >= threshold else " 0")
    except Exception as error:
        print("onebit: skipped a slot:", repr(error))
        return None
