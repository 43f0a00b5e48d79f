"""`onebit bridge`."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated

import typer

from nodes.bridge.settings import under
from onebit.cli.common import Config, start_service
from onebit.settings import Settings, load_settings
from onebit_base.errors import InputError

if TYPE_CHECKING:
    from broker.connection import Connection
    from nodes.bridge.forwarder import Forwarder
    from nodes.bridge.line import Line
    from nodes.bridge.relays import Relay
    from nodes.bridge.stand_in import StandIn

log = logging.getLogger(__name__)

_SHARE_OF_DEADLINE = 0.75  # the rest is for the frames' way down and up


def bridge(
    config: Config = None,
    serial: Annotated[
        list[str] | None,
        typer.Option(metavar="ID=DEVICE", help="A node on a local port. May be repeated."),
    ] = None,
    baud: Annotated[
        int | None, typer.Option(help="The ports' speed.", show_default="115200")
    ] = None,
    command: Annotated[
        str | None,
        typer.Option("--exec", metavar="COMMAND", help="Runs IoT-LAB's serial_aggregator."),
    ] = None,
    iotlab: Annotated[
        str | None, typer.Option(metavar="ROOT", help="The topic root of IoT-LAB's MQTT bridge.")
    ] = None,
    gateway: Annotated[
        str | None, typer.Option(metavar="ID", help="Act as this gateway: one frame a slot.")
    ] = None,
    lorawan: Annotated[
        str | None,
        typer.Option(metavar="ttn|chirpstack", help="Blocks from this LoRaWAN server's uplinks."),
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option(metavar="FILTER", help="Sensors that publish readings: 'zigbee2mqtt/+'."),
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="PATH", help="The reading in their JSON: '*.Temperature'.")
    ] = None,
    id_field: Annotated[
        str | None, typer.Option(metavar="PATH", help="The value that names the sensor.")
    ] = None,
    hold: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long a reading stands.", show_default="2h"),
    ] = None,
    reference: Annotated[
        bool, typer.Option("--reference", help="Publish the readings' mean as the reference.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show the nodes' own logs, and what is passed over.")
    ] = False,
) -> None:
    """Join serial nodes, LoRaWAN nodes, or sensors that already publish readings."""
    stop = start_service(logging.DEBUG if verbose else logging.INFO)
    flags = {
        "ports": _ports(serial) if serial else None,
        "baud": baud,
        "exec": command,
        "iotlab.root": iotlab,
        "gateway": gateway,
        "lorawan": lorawan,
        "topic": topic,
        "field": field,
        "id_field": id_field,
        "hold": hold,
        "reference": reference or None,
    }
    settings = load_settings(config, {f"bridge.{key}": value for key, value in flags.items()})
    for section, mqtt in settings.bridge.other_brokers.items():
        with under(section):
            mqtt.check_files()
    if settings.bridge.lorawan:
        _run_lorawan(settings, settings.bridge.lorawan, stop)
        return
    if settings.bridge.mqtt:
        raise InputError("bridge.mqtt: it names a LoRaWAN server's broker, so give --lorawan")
    if settings.bridge.topic:
        stand_in = _stand_in(settings, settings.bridge.topic)
        log.info("bridging the sensors on %r to %s", settings.bridge.topic, settings.topics.prefix)
        stand_in.run(settings.mqtt, stop)
        return
    if not (lines := _lines(settings)):
        raise InputError(
            "nothing to bridge: give --serial, --exec, --iotlab, --lorawan or --topic, "
            "or set `bridge`"
        )
    from nodes.bridge.bridge import Bridge

    relay = _relay(settings)
    relay.link.period = settings.slot.period
    log.info("bridging %s to %s", ", ".join(line.name for line in lines), settings.topics.prefix)
    with relay.link as link:
        if settings.slot.block:
            with _forwarding(link.connection, settings) as forwarder:
                Bridge(relay, lines, forwarder).run(stop)
        else:
            Bridge(relay, lines).run(stop)


def _run_lorawan(settings: Settings, kind: str, stop: threading.Event) -> None:
    from broker.connection import Connection
    from nodes.bridge.lorawan import LorawanBridge
    from nodes.bridge.uplinks import SERVERS

    if not (settings.slot.block and "period" in settings.slot.model_fields_set):
        raise InputError("--lorawan: set `slot.period` and `slot.block` as in the nodes' firmware")
    own, server = settings.bridge, SERVERS[kind]
    topic = own.topic or server.topic
    log.info("bridging the uplinks on %r to %s", topic, settings.topics.prefix)
    with contextlib.ExitStack() as stack:
        source = network = stack.enter_context(Connection(settings.mqtt))
        if own.mqtt:
            source = stack.enter_context(Connection(own.mqtt))
        forwarder = stack.enter_context(_forwarding(network, settings))
        LorawanBridge(server, topic, forwarder).run(source, stop)


@contextlib.contextmanager
def _forwarding(connection: "Connection", settings: Settings) -> "Iterator[Forwarder]":
    from nodes.bridge.forwarder import Forwarder
    from nodes.outbox import Outbox

    assert settings.slot.block
    with Outbox(connection, settings.mqtt.qos) as outbox:
        yield Forwarder(outbox, settings.topics, settings.slot.period, settings.slot.block)


def _stand_in(settings: Settings, topic: str) -> "StandIn":
    from nodes.bridge.readings import LatestReadings
    from nodes.bridge.stand_in import SHORTEST_PERIOD, BlockStandIn, SteeredStandIn

    own, slot = settings.bridge, settings.slot
    if own.reference and settings.reference.topic:
        raise InputError("--reference: the centre would not hear it; unset `reference.topic`")
    readings = LatestReadings(topic, own.field, own.hold, own.id_field)
    if not slot.block:
        return SteeredStandIn(readings, settings.topics, own.reference, slot.period)
    if slot.period < SHORTEST_PERIOD:
        raise InputError(f"slot.period: with blocks, --topic needs {SHORTEST_PERIOD:g} s or more")
    return BlockStandIn(readings, settings.topics, own.reference, slot.period, slot.block)


def _ports(arguments: list[str]) -> dict[str, str]:
    ports = {}
    for argument in arguments:
        node, named, device = argument.partition("=")
        if not named:
            node, device = PurePath(argument).name, argument
        if node in ports:
            raise InputError(f"--serial: two ports have the id {node!r}")
        ports[node] = device
    return ports


def _lines(settings: Settings) -> "list[Line]":
    from nodes.bridge.aggregator import Aggregator
    from nodes.bridge.iotlab import IotlabTopics
    from nodes.bridge.port import SerialPort

    own = settings.bridge
    lines: list[Line] = [SerialPort(node, device, own.baud) for node, device in own.ports.items()]
    if own.exec:
        lines.append(Aggregator(own.exec))
    if own.iotlab:
        lines.append(IotlabTopics(own.iotlab.mqtt or settings.mqtt, own.iotlab.root))
    return lines


def _relay(settings: Settings) -> "Relay":
    from nodes.bridge.relays import BlockLink, GatewayRelay, NodeRelay
    from nodes.link import GatewayLink, NodeLink

    if settings.bridge.gateway is None:
        kind = BlockLink if settings.slot.block else NodeLink
        return NodeRelay(kind(settings.mqtt, settings.topics, []))
    if settings.slot.block:
        raise InputError("bridge.gateway: unset it, since blocks go on each node's own topic")

    deadline = settings.slot.deadline_for(1)
    link = GatewayLink(settings.mqtt, settings.topics, {settings.bridge.gateway: []})
    paced = settings.slot.paced and not settings.bridge.wait
    return GatewayRelay(link, settings.bridge.wait or _SHARE_OF_DEADLINE * deadline, paced)
