"""The limit for a tracker: a Kalman filter on the unquantized readings.

A slot's weighted mean holds all that its readings say of θ, so the filter takes that one number.
It is not told the signal's shape. It is told, by `tune`, which polynomial model suits it best.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.maths.arrays import Floats

_STATES = 3  # θ, its velocity and its acceleration
_DIFFUSE = 1e8  # the first variance, in units of a mean's: the start counts for nothing
# θ, its step a slot, and that step's change a slot.
_ADVANCE = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])


@dataclass(frozen=True, slots=True)
class Kalman:
    order: int
    """What takes random steps: θ itself (1), its velocity (2) or its acceleration (3)."""
    agility: float
    """The process noise level: the variance of such a step over the variance of a slot's mean."""

    def __call__(self, means: Floats) -> Floats:
        """One estimate a slot. A mean of NaN is a slot without readings."""
        estimates: Floats = _filter([self], means)[0]
        return estimates

    def __str__(self) -> str:
        return f"order {self.order}, agility {self.agility:.3g}"


def tune(runs: Sequence[tuple[Floats, Floats]], skip: int = 0) -> Kalman:
    """The filter with the least squared error on these (means, truths), after `skip` slots."""
    agilities = [0.0, *np.logspace(-10, 6, 65).tolist()]
    filters = [Kalman(order, agility) for order in (1, 2, 3) for agility in agilities]
    errors = sum(
        np.nansum((_filter(filters, means) - truths)[:, skip:] ** 2, axis=1)
        for means, truths in runs
    )
    return filters[int(np.argmin(errors))]


def _filter(filters: Sequence[Kalman], means: Floats) -> Floats:
    """Filters by slots. They run side by side, since a loop over slots costs the same for many."""
    orders = np.array([each.order for each in filters])[:, None, None]
    identity, places = np.eye(_STATES), np.arange(_STATES)
    steps = np.where(places == orders - 1, identity, 0) * [[[each.agility]] for each in filters]
    covariance = np.where(places < orders, _DIFFUSE * identity, 0)
    state = np.zeros((len(filters), _STATES))
    estimates = np.full((len(filters), len(means)), np.nan)
    started = False
    for slot, mean in enumerate(means.tolist()):
        if started:
            # x = F·x, P = F·P·Fᵀ + Q
            state = state @ _ADVANCE.T
            covariance = _ADVANCE @ covariance @ _ADVANCE.T + steps
        if math.isnan(mean):
            continue
        if not started:
            state[:, 0], started = mean, True
        # K = P·h / (hᵀ·P·h + 1), x += K·(y - θ), P -= K·hᵀ·P
        gain = covariance[:, 0] / (covariance[:, 0, :1] + 1)
        state = state + gain * (mean - state[:, :1])
        covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
        covariance = (covariance + covariance.mT) / 2
        estimates[:, slot] = state[:, 0]
    return estimates
