"""One accurate measurement from many sensors that each send one bit.

The names below are the whole public Python API. They load on first use, so that the command
starts quickly and a real node never imports the solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fusion.core.trace import read_trace
    from fusion.estimators.protocol import Estimate, Estimator
    from fusion.maths.cqp import SolverError
    from fusion.maths.noise import Noise
    from onebit.api import Loop, replay, solve
    from onebit.live.node import Node
    from onebit_base.errors import OnebitError

_HOMES = {
    "Estimate": "fusion.estimators.protocol",
    "Estimator": "fusion.estimators.protocol",
    "Loop": "onebit.api",
    "Node": "onebit.live.node",
    "Noise": "fusion.maths.noise",
    "OnebitError": "onebit_base.errors",
    "SolverError": "fusion.maths.cqp",
    "read_trace": "fusion.core.trace",
    "replay": "onebit.api",
    "solve": "onebit.api",
}

__all__ = [
    "Estimate",
    "Estimator",
    "Loop",
    "Node",
    "Noise",
    "OnebitError",
    "SolverError",
    "read_trace",
    "replay",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'onebit' has no attribute {name!r}")
    if name != "OnebitError":  # which must load, to catch this very error
        import_module("onebit_base.loading").refuse_shadowed_packages()
    found = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return found


def __dir__() -> list[str]:
    return __all__
