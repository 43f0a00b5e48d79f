"""Every setting, with its default. Nothing here reads a file or loads the maths."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, ValidationInfo, model_validator

from broker.blocks import MAX_READINGS
from broker.settings import (
    BrokerSettings,
    Count,
    File,
    Id,
    Ids,
    MqttSettings,
    Number,
    Positive,
    Section,
)
from broker.topics import Topics
from fusion.core.rules import MAX_ALIGN, Rules
from fusion.estimators import check_estimator
from fusion.service.settings import HttpSettings, ReferenceSettings
from nodes.bridge.settings import BridgeSettings
from nodes.simulated.settings import SimulationSettings
from onebit_base.loading import anchored

Seconds = Annotated[float, Field(ge=0, le=86_400)]
Std = Annotated[float, Field(ge=1e-30, le=1e30)]


def _shape(value: Any) -> str:
    """Picks a union's member by the look of the value, so that one error is reported, not all."""
    if isinstance(value, Mapping | Section):
        return "<mapping>"
    if isinstance(value, list | tuple):
        return "<list>"
    return "<scalar>"


def _dither_shape(value: Any) -> str:
    return "<name>" if isinstance(value, str) and value[:1].isalpha() else _shape(value)


def _one_of(shape: Any, expected: str) -> Discriminator:
    return Discriminator(shape, custom_error_type="shape", custom_error_message=expected)


def _estimator(name: str, info: ValidationInfo) -> str:
    return anchored(check_estimator(name), (info.context or {}).get("folder", Path()))


class NoiseSettings(Section):
    std: (
        Annotated[
            Annotated[Std, Tag("<scalar>")]
            | Annotated[tuple[Std, ...], Field(min_length=1), Tag("<list>")]
            | Annotated[dict[Id, Std], Field(min_length=1), Tag("<mapping>")],
            Discriminator(_shape),
        ]
        | None
    ) = None
    correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    positions: (
        Annotated[
            Annotated[File, Tag("<scalar>")]
            | Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1), Tag("<list>")]
            | Annotated[dict[Id, tuple[Number, ...]], Field(min_length=1), Tag("<mapping>")],
            Discriminator(_shape),
        ]
        | None
    ) = None
    length: Positive | None = None
    covariance: File | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.covariance and (self.std or self.correlation or self.positions):
            raise ValueError("`covariance` is the whole model: leave the other keys out")
        if self.positions and self.correlation:
            raise ValueError("give `positions` or `correlation`, not both")
        if (self.positions is None) != (self.length is None):
            raise ValueError("`positions` and `length` go together")
        return self


class SlotSettings(Section):
    period: Seconds = 0.1
    deadline: Annotated[Seconds, Field(gt=0)] | None = None
    block: Annotated[Count, Field(ge=1, le=MAX_READINGS)] | None = None
    align: Seconds = 0.0

    @model_validator(mode="after")
    def _blocks_need_a_period(self) -> Self:
        if self.block and self.period < 1e-6:
            raise ValueError("with `block`, `period` is the time between readings: 1e-6 or more")
        return self

    @model_validator(mode="after")
    def _align_needs_blocks(self) -> Self:
        if self.align and not self.block:
            raise ValueError("`align` needs `block`: only nodes that send blocks have clocks")
        if self.align > MAX_ALIGN * self.period:
            raise ValueError(f"`align` is in seconds, and at most {MAX_ALIGN:,} times `period`")
        return self

    @property
    def paced(self) -> bool:
        """Where the user has set no pace, the network finds its own."""
        return not ("period" in self.model_fields_set or self.deadline or self.block)

    def deadline_for(self, nodes: int) -> float:
        """What a centre allows this many nodes on their own topics."""
        return Rules(self.period, self.deadline).deadline_for(nodes, nodes)


class LimitSettings(Section):
    nodes: Annotated[Count, Field(ge=1)] = 10_000
    gateway_nodes: Count = 1_000_000


class Settings(Section):
    network: Id = "lab"
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    slot: SlotSettings = SlotSettings()
    estimator: Annotated[str, AfterValidator(_estimator)] = "cqp"
    solver: Literal["piqp", "exact"] = "piqp"
    dither: Annotated[
        Annotated[Literal["auto", "mutual-information"], Tag("<name>")]
        | Annotated[Std, Tag("<scalar>")]
        | Annotated[NoiseSettings, Tag("<mapping>")],
        _one_of(_dither_shape, "expected a name, a standard deviation or a covariance"),
    ] = "auto"
    start: Number = 0.0
    noise: NoiseSettings = NoiseSettings()
    nodes: Ids | None = None
    trusted: tuple[Id, ...] = ()
    state: File | None = None
    record: File | None = None
    trace: File | None = None
    unit: Annotated[str, Field(min_length=1, max_length=32)] | None = None
    homeassistant: bool = False
    reference: ReferenceSettings = ReferenceSettings()
    limits: LimitSettings = LimitSettings()
    broker: BrokerSettings = BrokerSettings()
    bridge: BridgeSettings = BridgeSettings()
    simulation: SimulationSettings = SimulationSettings()

    def without_effect(self) -> list[str]:
        """Notes on the keys that were set, but that the chosen estimator has no use for."""
        unused = {"cqp": ("trusted", "state"), "track": ("dither", "solver")}
        ignored = unused.get(self.estimator, (*unused["cqp"], *unused["track"], "start"))
        keys = [key for key in ignored if key in self.model_fields_set]
        notes = [f"`{key}` has no effect with `estimator: {self.estimator}`." for key in keys]
        steering = {"dither", "start"}.intersection(self.model_fields_set).difference(keys)
        if self.slot.block:
            notes += [f"`{key}` has no effect with `slot.block`." for key in sorted(steering)]
        return notes

    def rules(self, roster: Sequence[str] | None) -> Rules:
        slot, limits = self.slot, self.limits
        most = (limits.nodes, limits.gateway_nodes)
        return Rules(slot.period, slot.deadline, roster, *most, slot.block, slot.paced, slot.align)

    @property
    def topics(self) -> Topics:
        return Topics((self.mqtt.prefix or f"onebit/{self.network}").rstrip("/"))
