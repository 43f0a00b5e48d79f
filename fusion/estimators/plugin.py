"""A user's estimator, held to the protocol so that nothing wrong of its making is published."""

import traceback
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from broker.payloads import MAX_MAGNITUDE
from fusion.estimators.protocol import Estimate, Estimator
from fusion.estimators.settling import Cause
from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import SolverError
from onebit_base.errors import InputError, blaming
from onebit_base.loading import load_callable

_METHODS = ("enrol", "thresholds", "update")
_CAUSES = frozenset(Cause)


class Plugin:
    def __init__(self, name: str, make: Callable[[], object]) -> None:
        self._name = name
        self._nodes = 0
        estimator = self._call("creating it", make)
        if isinstance(estimator, type) or not isinstance(estimator, Estimator):
            absent = [name for name in _METHODS if not hasattr(estimator, name)]
            lack = f"; it lacks {' and '.join(absent)}" if absent else ""
            raise self._error(
                f"expected an object with the methods enrol, thresholds and update{lack}"
            )
        self._estimator = estimator

    @classmethod
    def of(cls, source: str | Estimator) -> Self:
        """From `FILE.py:NAME`, `MODULE:NAME` or the object itself."""
        if not isinstance(source, str):
            return cls(getattr(source, "__name__", type(source).__name__), lambda: source)
        with blaming(f"estimator {source}"):
            make = load_callable(source)
        return cls(source, make)

    def enrol(self, ids: Sequence[str]) -> None:
        self._nodes = len(ids)
        self._call("enrol", self._estimator.enrol, list(ids))

    def thresholds(self) -> Floats:
        chosen = self._call("thresholds", self._estimator.thresholds)
        try:
            thresholds = np.array(chosen, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            raise self._error(f"thresholds gave {chosen!r:.60}, not numbers") from None
        if thresholds.shape != (self._nodes,):
            raise self._error(
                f"thresholds gave the shape {thresholds.shape} for {self._nodes} nodes"
            )
        if not (np.abs(thresholds) <= MAX_MAGNITUDE).all():
            raise self._error(f"thresholds gave NaN, or a number beyond ±{MAX_MAGNITUDE}")
        return thresholds

    def update(self, thresholds: Floats, signs: Signs) -> Estimate | None:
        # Copies, since the trace keeps the originals.
        found = self._call("update", self._estimator.update, thresholds.copy(), signs.copy())
        if found is None:
            return None
        if not isinstance(found, Estimate):
            raise self._error(f"update gave {found!r:.60}, not a onebit.Estimate or None")
        value = self._number("value", found.value, -MAX_MAGNITUDE, MAX_MAGNITUDE)
        nodes = int(self._number("nodes", found.nodes, 0, self._nodes))
        std = None if found.std is None else self._number("std", found.std, 0, MAX_MAGNITUDE)
        flags = found.saturated, found.settled
        saturated, settled = (self._call("a flag", bool, flag) for flag in flags)
        if found.cause is not None and not (
            isinstance(found.cause, str) and found.cause in _CAUSES
        ):
            raise self._error(
                f"update gave cause={found.cause!r:.60}, not one of {', '.join(Cause)}"
            )
        return Estimate(value, nodes, std, saturated, settled, found.cause)

    def _number(self, field: str, value: object, low: float, high: float) -> float:
        number = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        if not (isinstance(number, Real) and low <= number <= high):  # type: ignore[operator]
            raise self._error(
                f"update gave {field}={value!s:.60}, not a number from {low:g} to {high:g}"
            )
        return float(number)

    def _call(self, what: str, method: Callable[..., Any], *arguments: object) -> Any:
        try:
            return method(*arguments)
        except SolverError:
            raise
        except (Exception, SystemExit) as error:
            theirs = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in theirs if frame.filename == theirs[0].filename]
            where = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
            raise self._error(f"{what} raised {type(error).__name__}: {error}{where}") from error

    def _error(self, problem: str) -> InputError:
        return InputError(f"estimator {self._name}: {problem}")
