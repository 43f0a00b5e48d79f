"""Which broker to try next, when, and under which client id; and why the last try failed."""

import hashlib
import itertools
import logging
import math
import secrets
import threading
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from broker import diagnosis
from broker.settings import Address, MqttSettings
from onebit_base.logs import Throttle

log = logging.getLogger("broker.connection")

RETRY_SECONDS = 0.5  # between calls, so that a broker which is back is soon found
CONNECT_SECONDS = 3.0  # a broker that takes longer is passed over for the next
_SURVEY_EVERY_SECONDS = 10.0  # finding out what a port speaks takes seconds, so it is done seldom
_BRIEF_SECONDS = 15.0  # a connection that ends sooner was probably thrown out
_BRIEF_IN_A_ROW = 3  # fewer brief connections than this may be a broker that restarts
_YIELD_SECONDS = 5.0  # before taking a shared id back, so that its rival can log the cause too

_ids_in_use: set[str] = set()
_ids_lock = threading.Lock()


class Dialler:
    def __init__(self, settings: MqttSettings, session: str = "") -> None:
        """`session` names a persistent session: the same name gives the same client id."""
        self.address = settings.addresses[0]
        self.called_at = -math.inf
        self._settings = settings
        self._addresses = itertools.cycle(settings.addresses)
        self._due = -math.inf
        self._brief = 0
        self._causes: dict[Address, str] = {}
        self._unanswered: set[Address] = set()
        self._surveys: dict[Address, tuple[float, str | None]] = {}
        self._warnings = Throttle(log, seconds=10)
        settings.check_files()
        wanted = settings.client_id or "onebit*"
        self._id = self._session_id = _claim_id(wanted)
        if wanted.endswith("*"):
            self._session_id = wanted[:-1] + hashlib.sha256(session.encode()).hexdigest()[:16]
        # A clean connection under the session's own id would wipe the session.
        self._always_in_session = bool(session) and self._id == self._session_id
        self.in_session = self._always_in_session
        """Whether the present call, or the next, is into the persistent session."""

    @property
    def trouble(self) -> str:
        causes = self._causes.copy() or {self.address: "it has not answered yet"}
        return ". ".join(f"the broker at {address}: {cause}" for address, cause in causes.items())

    def close(self) -> None:
        _ids_in_use.discard(self._id)

    def next_call(self) -> bool:
        """Move on to the next broker, unless it is too soon."""
        if (now := time.monotonic()) < self._due:
            return False
        self.address, self.called_at, self._due = next(self._addresses), now, now + RETRY_SECONDS
        return True

    def new_client(self) -> Client:
        """One for each call, so that it logs in with the files as they are now."""
        settings = self._settings
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._session_id if self.in_session else self._id,
            clean_session=not self.in_session,
            transport=settings.transport,
            reconnect_on_failure=False,
        )
        client.connect_timeout = CONNECT_SECONDS
        client.ws_set_options(settings.path)
        if settings.username is not None:
            client.username_pw_set(settings.username, settings.read_password())
        if settings.tls:
            client.tls_set_context(settings.tls.context())
        return client

    def succeeded(self) -> None:
        self._causes, self._unanswered, self._surveys = {}, set(), {}
        if self.in_session == self._always_in_session:
            log.info("connected to the broker at %s", self.address)

    def failed(self, cause: str) -> None:
        self._brief = 0  # so that a broker which keeps restarting is not taken for a shared id
        self.in_session = self._always_in_session
        self._causes[self.address] = cause
        # A new kind of cause is logged at once.
        kind = (self.address, cause[:20])
        self._warnings.warn(kind, "waiting for the broker at %s: %s", self.address, cause)

    def unanswered(self, symptom: str) -> None:
        """A port took the call but gave no answer.

        Only the second time is it surveyed, since that takes seconds and failover must not wait.
        """
        surveyed_at, finding = self._surveys.get(self.address, (-math.inf, None))
        stale = time.monotonic() - surveyed_at > _SURVEY_EVERY_SECONDS
        if stale and self.address in self._unanswered:
            finding = diagnosis.survey(self.address, self._settings)
            self._surveys[self.address] = (time.monotonic(), finding)
        self._unanswered.add(self.address)
        self.failed(finding or symptom)

    def lost(self, cause: str) -> None:
        now, self.in_session = time.monotonic(), self._always_in_session
        brief = cause == diagnosis.HUNG_UP and now - self.called_at < _BRIEF_SECONDS
        self._brief = self._brief + 1 if brief else 0
        if self._brief >= _BRIEF_IN_A_ROW:
            cause = diagnosis.DROPPED
            if self._id == self._settings.client_id:
                cause, self._due = diagnosis.ID_TAKEN, now + _YIELD_SECONDS
        self._causes[self.address] = cause
        log.warning("lost the broker at %s: %s", self.address, cause)


def _claim_id(wanted: str) -> str:
    """A final * becomes random digits. A process's further connections add -2, -3 and so on."""
    if wanted.endswith("*"):
        return wanted[:-1] + secrets.token_hex(8)
    numbered = (f"{wanted}-{number}" for number in itertools.count(2))
    with _ids_lock:
        free = next(n for n in itertools.chain([wanted], numbered) if n not in _ids_in_use)
        _ids_in_use.add(free)
    return free
