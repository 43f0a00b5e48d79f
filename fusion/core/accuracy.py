"""Pairs each slot's estimate with its reference, which may come before or after it.

This is only for reporting. It works on plain floats, since the calls on arrays would take forty
times as long for a steered slot. NaN stands for a missing estimate or reference.
"""

import math
from array import array
from collections.abc import Iterable

import numpy as np

from fusion.maths.scoring import Errors

_LEAST_REACH = 1024  # slots for which an estimate or a reference waits for its partner
_MOST_REACH = 1 << 20  # which bounds the memory at about 100 MB


class _Ring:
    """The values of recent slots, in a fixed space."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._slots, self._values = array("q", [-1]) * size, array("d", [0]) * size

    def put(self, slot: int, value: float) -> None:
        place = slot % self._size
        self._values[place], self._slots[place] = value, slot

    def get(self, slot: int) -> float:
        place = slot % self._size
        return self._values[place] if self._slots[place] == slot else math.nan


class Accuracy:
    def __init__(
        self,
        window: int,
        *,
        oldest: float = 0,
        lag: float = 0,
        first_counts: bool = False,
        carry_over: bool = False,
    ) -> None:
        """The score is over the last `window` pairs among the last `window` or `oldest` estimates.

        An estimate may come `lag` slots after its time. Of two references for a slot the later
        replaces the earlier, unless the `first_counts`. With `carry_over`, an estimate without a
        reference is recorded with the last that came, since a sensor mostly speaks between slots.
        """
        self.squared_error = 0.0
        self.squared_reference = 0.0
        self.latest_reference: float | None = None
        self.reach = min(int(lag) + _LEAST_REACH, _MOST_REACH)
        self._window, self._oldest = window, max(window, oldest)
        self._first_counts, self._carry_over = first_counts, carry_over
        self._carried = math.nan
        self._published = 0
        self._references = _Ring(2 * self.reach)
        self._unpaired = _Ring(2 * self.reach)
        self._ordinals = _Ring(2 * self.reach)  # of the unpaired, among all published estimates
        self._pairs = array("d")  # three numbers each: the ordinal, the error and the reference

    def add_estimates(self, first: int, values: Iterable[float]) -> list[float]:
        """Gives the references to record with them."""
        references = []
        for slot, value in enumerate(values, first):
            reference = self._references.get(slot)
            if not math.isnan(value):
                self._published += 1
                if math.isnan(reference):
                    self._unpaired.put(slot, value)
                    self._ordinals.put(slot, self._published)
                    reference = self._carried
                else:
                    self._pair(self._published, value, reference)
                self._carried = math.nan
            references.append(reference)
        return references

    def add_references(self, first: int, values: Iterable[float]) -> None:
        for slot, value in enumerate(values, first):
            is_first = math.isnan(self._references.get(slot))
            if math.isnan(value) or (self._first_counts and not is_first):
                continue
            self._references.put(slot, value)
            if not math.isnan(estimate := self._unpaired.get(slot)):
                self._unpaired.put(slot, math.nan)
                self._pair(self._ordinals.get(slot), estimate, value)
            if self._carry_over:
                self._carried = value

    def reference_of(self, slot: int) -> float:
        """Any thread may ask."""
        return self._references.get(slot)

    def score(self) -> Errors | None:
        """Any thread may ask."""
        pairs = np.array(self._pairs[-3 * self._window :]).reshape(-1, 3)
        _, errors, references = pairs[pairs[:, 0] > self._published - self._oldest].T
        return Errors.of(errors, references) if len(errors) else None

    def _pair(self, ordinal: float, estimate: float, reference: float) -> None:
        error = estimate - reference
        self.squared_error += error * error
        self.squared_reference += reference * reference
        self.latest_reference = reference
        self._pairs.fromlist([ordinal, error, reference])
        if len(self._pairs) > 6 * self._window:
            del self._pairs[: 3 * self._window]
