"""How to reach the broker, and the building blocks that every part of the settings shares."""

import codecs
import contextlib
import ipaddress
import ssl
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from broker.topics import check_id, check_topic
from onebit_base.errors import InputError, file_errors


class Section(BaseModel):
    """A part of the settings: frozen, and an unknown key is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("a path cannot hold a null character")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"no home folder is known for {path}") from None


def _refuse_login(text: str) -> None:
    if "@" in text:
        raise ValueError("a host cannot hold a login: use mqtt.username and mqtt.password")


def _check_host(host: str) -> str:
    """No error repeats the text, which may hold a password."""
    _refuse_login(host)
    try:
        if ":" in host:
            ipaddress.IPv6Address(host)
        host.encode("idna")
    except ValueError:
        host = ""
    if not (host and host.isprintable()) or any(mark in host for mark in "/ "):
        raise ValueError("expected a host name or an IP address, without a scheme or a port")
    return host


def _check_client_id(name: str) -> str:
    if not (name.isprintable() and 0 < len(name.encode()) <= 256):
        raise ValueError("expected 1 to 256 bytes of printable text")
    return name


def _check_url_path(path: str) -> str:
    if not (path.startswith("/") and path.isascii() and path.isprintable()) or " " in path:
        raise ValueError("expected the path of a URL, such as /mqtt")
    return path


def _check_unique(ids: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise ValueError(f"{repeated[0]!r} is listed twice")
    return ids


def _whole(value: Any) -> Any:
    """Lets a count be written as 1e5."""
    if isinstance(value, str) and "e" in value.lower():
        with contextlib.suppress(ValueError):
            return float(value)
    return value


one_or_many = BeforeValidator(lambda value: [value] if isinstance(value, str | Path) else value)

Count = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Number = Annotated[float, Field(ge=-1e30, le=1e30)]
Positive = Annotated[float, Field(gt=0, le=1e30)]
File = Annotated[Path, AfterValidator(_beside_settings)]
"""A path; a relative one starts at the settings file."""
Host = Annotated[str, AfterValidator(_check_host)]
Id = Annotated[str, AfterValidator(check_id)]
Ids = Annotated[tuple[Id, ...], Field(min_length=1), AfterValidator(_check_unique)]
Port = Annotated[int, Field(ge=1, le=65535)]
Topic = Annotated[str, AfterValidator(check_topic)]


class Address(NamedTuple):
    host: Host
    port: Port

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _split_address(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    _refuse_login(value)
    host, colon, port = value.rpartition(":")
    if not colon:
        raise ValueError("expected host:port")
    return host.strip("[]"), port


def load_certificate(context: ssl.SSLContext, cert: Path, key: Path, setting: str) -> None:
    with file_errors(f"{setting}: cannot use {cert} with the unencrypted key in {key}"):
        # The empty password keeps OpenSSL from prompting for an encrypted key.
        context.load_cert_chain(cert, key, password="")


class TlsSettings(Section):
    """The broker is always verified: against `ca`, or else the system's authorities."""

    ca: File | None = None
    cert: File | None = None
    key: File | None = None

    @model_validator(mode="after")
    def _key_needs_cert(self) -> Self:
        if self.key and not self.cert:
            raise ValueError("`key` needs `cert`")
        return self

    def context(self) -> ssl.SSLContext:
        with file_errors(f"mqtt.tls.ca: cannot use {self.ca}"):
            context = ssl.create_default_context(cafile=self.ca)
        if self.cert:
            load_certificate(context, self.cert, self.key or self.cert, "mqtt.tls.cert")
        return context


class MqttSettings(Section):
    host: Host = "127.0.0.1"
    port: Port = 1883
    brokers: tuple[Annotated[Address, BeforeValidator(_split_address)], ...] = ()
    prefix: Topic | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: File | None = None
    tls: TlsSettings | None = None
    keepalive: Annotated[int, Field(ge=2, le=65535)] = 10
    client_id: Annotated[str, AfterValidator(_check_client_id)] | None = None
    """A final * stands for random digits, so that services can share the settings."""
    qos: Annotated[int, Field(ge=0, le=1)] | None = None
    """Of blocks. A broker keeps them for an absent centre only at 1."""
    transport: Literal["tcp", "websockets"] = "tcp"
    path: Annotated[str, AfterValidator(_check_url_path)] = "/mqtt"

    @field_validator("tls", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        if isinstance(value, str | bool):
            return {} if TypeAdapter(bool).validate_python(value) else None
        return value

    @model_validator(mode="after")
    def _credentials_fit(self) -> Self:
        if self.password is not None and self.password_file:
            raise ValueError("give `password` or `password_file`, not both")
        if self.username is None and (self.password is not None or self.password_file):
            raise ValueError("a password needs a `username`")
        return self

    @model_validator(mode="after")
    def _path_needs_websockets(self) -> Self:
        if self.path != "/mqtt" and self.transport != "websockets":
            raise ValueError("`path` needs `transport: websockets`")
        return self

    @property
    def addresses(self) -> tuple[Address, ...]:
        """The brokers to try, in turn."""
        return self.brokers or (Address(self.host, self.port),)

    def check_files(self) -> None:
        """Raises unless all that a login rests on can be read."""
        self.read_password()
        if self.tls:
            self.tls.context()

    def read_password(self) -> str | None:
        if self.password_file is None:
            return None if self.password is None else self.password.get_secret_value()
        return read_password_file(self.password_file, "mqtt.password_file")


def decode_text(content: bytes) -> str:
    """UTF-8, or UTF-16 where a byte-order mark says so, as Windows editors save it."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig")


def read_password_file(path: Path, key: str) -> str:
    try:
        return decode_text(path.read_bytes()).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"{key}: cannot read {path}: {cause}") from None


class BrokerTlsSettings(Section):
    cert: File
    key: File
    client_ca: File | None = None
    """Where it is given, every client needs a certificate that it has signed."""


class BrokerSettings(Section):
    """What `onebit broker` asks of its clients."""

    host: Host | None = None
    """Where to listen, if not on `mqtt.host`."""
    credentials: File | None = None
    """The folder that `onebit credentials` keeps."""
    tls: BrokerTlsSettings | None = None
    anonymous: bool = False
    """Consent to a broker without logins where that would otherwise be refused."""

    @model_validator(mode="after")
    def _open_or_closed(self) -> Self:
        if self.anonymous and self.credentials:
            raise ValueError("give `credentials` or `anonymous`, not both")
        return self
