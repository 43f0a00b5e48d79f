"""`onebit check`."""

import sys

from nodes.bridge.settings import under
from onebit.cli.common import Config
from onebit.settings import load_settings
from onebit.settings.load import Problems


def check(config: Config = None) -> None:
    """Validate the settings and the files that they name, and list every error."""
    settings = load_settings(config)
    from broker.server.capacity import shortfall
    from broker.server.security import listening_address, security_files
    from onebit.settings.network import resolve_network
    from onebit.settings.scenario import Scenario

    problems = Problems()
    with problems.noting():
        resolve_network(settings).recipe.build()
        Scenario(settings)
    for section, mqtt in {"": settings.mqtt, **settings.bridge.other_brokers}.items():
        with problems.noting(), under(section):
            mqtt.read_password()
        with problems.noting(), under(section):
            if mqtt.tls:
                mqtt.tls.context()
    with problems.noting():
        security_files(settings.broker.model_copy(update={"tls": None}))
    with problems.noting():
        security_files(settings.broker.model_copy(update={"credentials": None}))
    with problems.noting():
        if settings.broker.model_fields_set:  # otherwise the broker is somebody else's
            listening_address(settings.broker, settings.mqtt)
    if (settings.http.host, settings.http.port) in settings.mqtt.addresses:
        problems.append(f"http.port: {settings.http.port} is the broker's port too")
    for note in settings.without_effect():
        print(f"note: {note}", file=sys.stderr)
    if settings.broker.model_fields_set and (lack := shortfall(settings.limits.nodes)):
        print(f"note: limits.nodes: {lack}.", file=sys.stderr)
    if problems:
        raise problems.error()
    print("The settings are valid.")
