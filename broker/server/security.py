"""Turns the `broker` settings into mosquitto's, and refuses to be less safe than was asked."""

import ipaddress
import socket
import ssl
from pathlib import Path

from broker.server.accounts import ACL, PASSWORDS
from broker.settings import (
    Address,
    BrokerSettings,
    BrokerTlsSettings,
    MqttSettings,
    load_certificate,
)
from onebit_base.errors import InputError, file_errors


def listening_address(broker: BrokerSettings, mqtt: MqttSettings) -> Address:
    """Where the broker of these settings listens, unless it would be open by oversight."""
    host, port = mqtt.addresses[0]
    address = Address(broker.host or host, port)
    if mqtt.transport != "tcp":
        raise InputError("mqtt.transport: onebit's own broker has no WebSocket port")
    if mqtt.tls and not broker.tls:
        raise InputError("broker.tls: mqtt.tls is set, so the broker needs a `cert` and a `key`")
    if broker.credentials or broker.anonymous:
        return address
    remedy = "Name a folder for `onebit credentials`, or set `broker.anonymous: true`"
    if mqtt.username is not None:
        raise InputError(
            f"broker.credentials: mqtt.username is set, but the broker would not check it. {remedy}"
        )
    if not (broker.tls and broker.tls.client_ca) and not _is_loopback(address.host):
        raise InputError(f"broker.credentials: anyone could use a broker on {address}. {remedy}")
    return address


def security_files(broker: BrokerSettings) -> dict[str, Path]:
    """The files that mosquitto is to read, by the names of its options, once they prove usable."""
    files = {}
    if broker.credentials:
        for option, name in (("password_file", PASSWORDS), ("acl_file", ACL)):
            hint = ". `onebit credentials` writes it"
            files[option] = _readable(broker.credentials / name, "broker.credentials", hint)
    if broker.tls:
        files["certfile"] = _readable(broker.tls.cert, "broker.tls.cert")
        files["keyfile"] = _readable(broker.tls.key, "broker.tls.key")
        if broker.tls.client_ca:
            files["cafile"] = _readable(broker.tls.client_ca, "broker.tls.client_ca")
        _check_certificates(broker.tls)
    return files


def security_options(broker: BrokerSettings) -> list[str]:
    options = [f"{option} {path}" for option, path in security_files(broker).items()]
    options.append(f"allow_anonymous {'false' if broker.credentials else 'true'}")
    if broker.tls:
        options.append("tls_version tlsv1.2")
        options.append(f"require_certificate {'true' if broker.tls.client_ca else 'false'}")
    return options


def _readable(path: Path, key: str, hint: str = "") -> Path:
    path = path.absolute()
    if not str(path).isprintable() or str(path).endswith(" "):
        raise InputError(f"{key}: mosquitto's configuration cannot hold the path {str(path)!r}")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}{hint}") from None
    return path


def _check_certificates(tls: BrokerTlsSettings) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_certificate(context, tls.cert, tls.key, "broker.tls.cert")
    if tls.client_ca:
        with file_errors(f"broker.tls.client_ca: cannot use {tls.client_ca}"):
            context.load_verify_locations(tls.client_ca)


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except OSError:
        raise InputError(f"broker.host, mqtt.host: cannot listen on {host}: unknown host") from None
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
