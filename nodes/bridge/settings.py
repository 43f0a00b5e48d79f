"""The `bridge` part of the settings."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from broker.settings import Id, MqttSettings, Section, Topic
from nodes.bridge.readings import check_filter
from nodes.recordings.options import Duration
from onebit_base.errors import InputError


def _check_text(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("cannot be empty or hold a NUL")
    return text


def _check_devices(ports: dict[str, str]) -> dict[str, str]:
    if shared := [device for device, count in Counter(ports.values()).items() if count > 1]:
        raise ValueError(f"{shared[0]} is given to two nodes")
    return ports


_Text = Annotated[str, AfterValidator(_check_text)]


@contextmanager
def under(section: str) -> Iterator[None]:
    """Errors about a broker name a key as `mqtt.KEY`. In this block, they name its section too."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{section}{error}") from None


class IotlabSettings(Section):
    root: Topic
    mqtt: MqttSettings | None = None
    """Where IoT-LAB's bridge publishes, if that is not the network's broker."""


class BridgeSettings(Section):
    ports: Annotated[dict[Id, _Text], AfterValidator(_check_devices)] = Field(default_factory=dict)
    baud: Annotated[int, Field(ge=50, le=12_000_000)] = 115_200
    exec: _Text | None = None
    iotlab: IotlabSettings | None = None
    gateway: Id | None = None
    wait: Annotated[float, Field(gt=0, le=86_400)] | None = None
    """Seconds that a gateway waits for its nodes' bits."""
    lorawan: Literal["ttn", "chirpstack"] | None = None
    mqtt: MqttSettings | None = None
    """The LoRaWAN server's broker, if that is not the network's."""
    topic: Annotated[str, AfterValidator(check_filter)] | None = None
    """Where sensors already publish their readings; with `lorawan`, which uplinks to take."""
    field: _Text | None = None
    id_field: _Text | None = None
    hold: Duration = 7200.0  # a Zigbee sensor in a steady room may report but once an hour
    reference: bool = False

    @property
    def other_brokers(self) -> dict[str, MqttSettings]:
        """Those beside the network's own, by the section that their `mqtt` stands in."""
        brokers = {
            "bridge.": self.mqtt,
            "bridge.iotlab.": self.iotlab.mqtt if self.iotlab else None,
        }
        return {section: mqtt for section, mqtt in brokers.items() if mqtt}

    @model_validator(mode="after")
    def _one_kind_of_source(self) -> Self:
        if (self.topic or self.lorawan) and (
            self.ports or self.exec or self.iotlab or self.gateway
        ):
            key = "lorawan" if self.lorawan else "topic"
            raise ValueError(f"`{key}` needs a bridge of its own, with no serial line or `gateway`")
        if self.id_field and not self.field:
            raise ValueError("`id_field` needs `field`")
        if (self.id_field or "").count("*") > (self.field or "").count("*"):
            raise ValueError("a * in `id_field` stands for what a * in `field` has matched")
        if self.field or self.reference or "hold" in self.model_fields_set:
            if self.lorawan:
                raise ValueError("`field`, `hold` and `reference` are not for `lorawan`")
            if not self.topic:
                raise ValueError("`field`, `hold` and `reference` need `topic`")
        return self
