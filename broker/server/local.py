"""Start a broker on this machine: mosquitto where it works, or else amqtt."""

import contextlib
import logging
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from broker.ports import is_listening, listen
from broker.server.capacity import CURE, is_full, make_room, shortfall
from broker.server.security import security_files, security_options
from broker.settings import Address, BrokerSettings
from onebit_base.errors import InputError, OnebitError
from onebit_base.logs import Throttle
from onebit_base.processes import child, find_program, python_module

log = logging.getLogger(__name__)

_START_SECONDS = 30  # a broker may need this long to listen on a small, busy machine
_COUNT_SECONDS = 3  # between looks at whether it is running out of open files
_OPEN = BrokerSettings()
_USUAL_NODES = 10_000  # the default of `limits.nodes`


class _NoStartError(OnebitError):
    """Holds the broker's last words."""


class LocalBroker:
    process: subprocess.Popen[bytes]
    without_mosquitto: str | None = None
    """Why this is the embedded broker, if it is."""

    def __init__(self, name: str, address: Address, security: BrokerSettings) -> None:
        self.name = name
        self.address = address
        self._security = security
        self._files = list(security_files(security).values())
        self._loaded = self._versions()
        self._warnings = Throttle(log)
        self._counted_at = time.monotonic()

    @contextlib.contextmanager
    def running(self, command: list[str]) -> Iterator[None]:
        """It listens for the length of a `with` block."""
        with child(command, stderr=subprocess.PIPE) as self.process:
            said: deque[str] = deque(maxlen=3)
            relay = threading.Thread(target=self._relay, args=(said,), daemon=True)
            relay.start()
            give_up = time.monotonic() + _START_SECONDS
            while not is_listening(self.address):
                if (status := self.process.poll()) is not None:
                    relay.join(1)
                    raise _NoStartError(" ".join(said) or f"it ended with status {status}")
                if time.monotonic() > give_up:
                    raise _NoStartError(f"it did not listen within {_START_SECONDS} s")
                time.sleep(0.02)
            yield

    def tend(self) -> None:
        """Call this often: it raises if the broker has ended, and has it read changed files."""
        if self.process.poll() is not None:
            raise OnebitError(f"the broker ended with status {self.process.returncode}")
        if time.monotonic() - self._counted_at > _COUNT_SECONDS:
            self._counted_at = time.monotonic()
            if is_full(self.process.pid):  # of which mosquitto may say nothing
                self._warnings.warn("full", "the broker is out of open files. %s", CURE)
        if (versions := self._versions()) == self._loaded:
            return
        try:
            security_files(self._security)
        except InputError as error:
            self._warnings.warn("reload", "keeping the broker's settings as they were: %s", error)
        else:
            self._loaded = versions
            self.process.send_signal(signal.SIGHUP)
            log.info("the broker reads its accounts and certificates again")

    def _relay(self, said: deque[str]) -> None:
        with contextlib.suppress(ValueError):  # the pipe is closed when the broker is ended
            for raw in self.process.stderr or ():
                line = raw.decode(errors="replace").strip()
                if line and "run as root" not in line:
                    said.append(line)
                    self._warnings.warn(line[:5], "the broker says: %s", line)

    def _versions(self) -> list[tuple[int, int, int]]:
        try:
            return [(s.st_ino, s.st_ctime_ns, s.st_size) for s in map(Path.stat, self._files)]
        except OSError:
            return []


def mosquitto_configuration(address: Address, security: BrokerSettings = _OPEN) -> str:
    lines = [resources.files("broker").joinpath("mosquitto.conf").read_text()]
    # Started as root, mosquitto would become a user who cannot read our files or be ended with us.
    if os.name == "posix" and os.geteuid() == 0:
        lines.append("user root")
    lines.append(f"listener {address.port} {address.host}")
    return "\n".join([*lines, *security_options(security), ""])


@contextlib.contextmanager
def local_broker(
    address: Address, security: BrokerSettings = _OPEN, nodes: int = _USUAL_NODES
) -> Iterator[LocalBroker]:
    """A broker that is listening, for the length of a `with` block."""
    mosquitto, secured = find_program("mosquitto"), security.credentials or security.tls
    if secured and not mosquitto:
        raise OnebitError(
            "broker.credentials, broker.tls: these need mosquitto, which is not installed"
        )
    listen(address, "mqtt").close()
    if lack := shortfall(nodes):
        log.warning("limits.nodes: %s", lack)
    elif room := make_room():
        log.info("the limit of open files leaves the broker room for %d nodes", room)
    with contextlib.ExitStack() as stack:
        broker, reason = None, "mosquitto is not installed"
        if mosquitto:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="onebit-"))
            configuration = Path(folder, "mosquitto.conf")
            configuration.write_bytes(os.fsencode(mosquitto_configuration(address, security)))
            broker = LocalBroker("mosquitto", address, security)
            try:
                stack.enter_context(broker.running([mosquitto, "-c", str(configuration)]))
            except _NoStartError as error:
                broker, reason = None, f"mosquitto would not start: {str(error).rstrip('.')}"
                if secured:
                    raise OnebitError(f"{reason}. {_cure(reason, security)}") from None
        yield broker or stack.enter_context(_embedded(address, reason))


@contextlib.contextmanager
def _embedded(address: Address, reason: str) -> Iterator[LocalBroker]:
    broker = LocalBroker(f"the slower embedded broker amqtt ({reason})", address, _OPEN)
    broker.without_mosquitto = reason
    try:
        with broker.running([*python_module("broker.server.embedded"), str(address)]):
            yield broker
    except _NoStartError as error:
        raise OnebitError(f"could not start {broker.name} on {address}: {error}") from None


def _cure(reason: str, security: BrokerSettings) -> str:
    """We have just read each file ourselves, so if mosquitto cannot, something confines it."""
    needed = "broker.credentials and broker.tls need it"
    if not any(words in reason.lower() for words in ("unable to", "permission denied")):
        return f"{needed}: reinstall it, in version 2.0 or later"
    paths = [Path(tempfile.gettempdir(), "onebit-*", "*"), *security_files(security).values()]
    rules = "".join(f'\n  "{path}" r,' for path in dict.fromkeys(paths))
    return (
        f"{needed}. If AppArmor confines it, as on Ubuntu since 25.04, add these lines to "
        "/etc/apparmor.d/local/mosquitto and run "
        f"`sudo apparmor_parser -r /etc/apparmor.d/mosquitto`:{rules}"
    )
