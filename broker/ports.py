"""The ports that this machine listens on."""

import errno
import os
import socket

from broker.settings import Address
from onebit_base.errors import OnebitError


def listen(address: Address, key: str) -> socket.socket:
    """A listening socket, or an error that names the settings under `key`."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(tuple(address), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise OnebitError(
                f"{key}.port: {address} is already in use. Is another one running?"
            ) from None
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise OnebitError(f"{key}.host, {key}.port: cannot listen on {address}: {cause}") from None


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def reachable(address: Address) -> Address:
    """How this machine reaches one of its own listeners."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return Address(host, address.port)


def is_listening(address: Address) -> bool:
    try:
        socket.create_connection(reachable(address), timeout=1).close()
    except OSError:
        return False
    return True
