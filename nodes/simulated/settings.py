"""The `simulation` part of the settings."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from broker.settings import Count, File, Ids, Number, Positive, Section, one_or_many
from nodes.recordings.options import RecordingOptions

MAX_NODES = 1_000_000


class SignalSettings(Section):
    kind: Literal["constant", "sine", "step", "chirp", "random-walk", "noise"] = "sine"
    offset: Number = 0.0
    amplitude: Number = 10.0
    frequency: Annotated[Number, Field(ge=0)] = 200.0
    at: Annotated[Number, Field(ge=0)] = 0.05
    """Seconds of signal time until a step, or until a chirp reaches `frequency`."""
    step: Annotated[Number, Field(ge=0)] = 0.1
    """The standard deviation of a random walk's move in one slot."""

    @model_validator(mode="before")
    @classmethod
    def _offset_alone_is_the_constant(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("kind") == "constant" and "offset" in given:
            return {"amplitude": 0.0, **given}
        return given


class RecordingSettings(RecordingOptions):
    files: Annotated[tuple[File, ...], one_or_many, Field(min_length=1)]


class SimulationSettings(Section):
    nodes: Annotated[Count, Field(ge=1, le=MAX_NODES)] | None = None
    ids: Ids | None = None
    gateways: Annotated[Count, Field(le=1000)] = 0
    seed: Count = 0
    sample_rate: Positive = 10_000.0
    signal: SignalSettings = SignalSettings()
    recording: RecordingSettings | None = None
    loss: Annotated[float, Field(ge=0, le=1)] = 0.0
    delay: Annotated[float, Field(ge=0, le=3600)] = 0.0
    offsets: Annotated[Number, Field(ge=0)] = 0.0
    stuck: Count = 0
    drift: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    """With blocks: the standard deviation of the clocks' rates, as a share."""
    jitter: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """With blocks: the standard deviation of the error in a block's time, in seconds."""
    skew: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """With blocks: the standard deviation of the clocks' fixed errors, in seconds."""
    clockless: Count = 0
    """With blocks: how many nodes send no time."""
