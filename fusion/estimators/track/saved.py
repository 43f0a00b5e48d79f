"""All that the tracker has learned, and its form as plain JSON data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from fusion.estimators.protocol import Fault
from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet
from fusion.estimators.track.health import FaultDetector
from fusion.estimators.track.learning import Learner
from fusion.estimators.track.reference_level import ReferenceLevel
from fusion.estimators.track.tolerances import Tolerances

_Number = Annotated[float, Field(ge=-1e60, le=1e60)]
_Size = Annotated[float, Field(ge=0, le=1e120)]
_Logarithm = Annotated[float, Field(ge=-150, le=150)]
_Share = Annotated[float, Field(ge=0, le=1)]
_LEARNER = ("slots", "resting", "correlation")
_TOLERANCES = ("slots", "spread", "wander", "middle", "swing")


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class _Nodes(_Strict):
    """The columns of `Fleet` that outlast a slot."""

    offset: list[_Number]
    variance: list[_Size]
    log_noise: list[_Logarithm]
    log_drift: list[_Logarithm]
    jump: list[_Size]
    coarse: list[bool]
    bits: list[_Size]
    baseline: list[_Number]
    suspicion: list[_Size]
    fault: list[Annotated[int, Field(ge=0, lt=len(Fault))]]
    member: list[bool]
    weight: list[_Share]


class _Stored(_Strict):
    """The stored keys: `datum` is the reference level, and `norms` are the tolerances."""

    level: _Number
    datum: _Number
    learner: tuple[_Size, _Share, _Number] = Field(strict=False)
    norms: tuple[_Size, _Size, _Size, _Number, _Size] = Field(strict=False)
    ids: list[str]
    nodes: _Nodes

    @model_validator(mode="after")
    def _one_entry_a_node(self) -> Self:
        if {len(set(self.ids)), *(len(column) for _, column in self.nodes)} != {len(self.ids)}:
            raise ValueError("the ids must differ, and each must have one entry in each column")
        return self


@dataclass(slots=True)
class Learned:
    level: float
    """Where the signal was last seen, less the reference level."""
    reference: ReferenceLevel = field(default_factory=ReferenceLevel)
    fleet: Fleet = field(default_factory=Fleet)
    learner: Learner = field(default_factory=Learner)
    detector: FaultDetector = field(default_factory=FaultDetector)

    def dump(self) -> dict[str, Any]:
        return {
            "level": float(self.level),
            "datum": float(self.reference.level),
            "learner": [float(getattr(self.learner, name)) for name in _LEARNER],
            "norms": [float(getattr(self.detector.tolerances, name)) for name in _TOLERANCES],
            "ids": self.fleet.ids,
            "nodes": {name: getattr(self.fleet, name).tolist() for name in _Nodes.model_fields},
        }

    @classmethod
    def parse(cls, state: Mapping[str, Any]) -> Self:
        """Raises ValueError for anything that no release can have written."""
        try:
            stored = _Stored.model_validate(_from_format_1(state) if "roster" in state else state)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        except (LookupError, TypeError, ArithmeticError) as error:
            raise ValueError(f"it is not a calibration: {error!r}") from None
        fleet = Fleet().enrolled(stored.ids, ())
        for name, column in stored.nodes:
            getattr(fleet, name)[:] = column
        fleet.silence[:] = 0  # they have time to come back before they fade out
        fleet.founder[:] = True
        detector, reference = FaultDetector(Tolerances(*stored.norms)), ReferenceLevel(stored.datum)
        return cls(stored.level, reference, fleet, Learner(*stored.learner), detector)


def _from_format_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """A node's `vote` was its last good offset, and its σ and q were relative to the fleet's."""
    old = {name: np.array(column, dtype=np.float64) for name, column in state["nodes"].items()}
    shared = state["fleet"] or {"noise": 1.0, "drift": 0.0}
    faulty, log_noise = old["faulty"] > 0, np.log(shared["noise"]) + old["noise"]
    variance = np.where(faulty, shared["noise"] ** 2, old["doubt"])
    if not state["fleet"]:
        variance[:] = 0
    sides = np.where(old["offset"] > old["vote"], Fault.HIGH, Fault.LOW)
    columns = {
        "offset": np.where(faulty, old["vote"], old["offset"]),
        "variance": variance,
        "log_noise": log_noise,
        "log_drift": log_noise + (shared["drift"] + old["drift"]) / 2,
        "jump": np.zeros_like(log_noise),
        "coarse": np.zeros_like(faulty),
        "bits": np.maximum(old["answers"], variance > 0),
        "baseline": old["vote"],
        "suspicion": np.where(faulty, c.CUSUM_LIMIT, 0),
        "fault": np.where(faulty, sides, Fault.NONE),
        "member": old["vote_weight"] > 0,
        "weight": old["vote_weight"],
    }
    nodes = {name: column.tolist() for name, column in columns.items()}
    learned = Learned(state["level"], ReferenceLevel(state["datum"]))
    return {**learned.dump(), "ids": state["ids"], "nodes": nodes}
