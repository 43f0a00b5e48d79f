"""Infers a steady reading and its noise from bits alone. It knows nothing of MQTT.

Widen two thresholds until they bracket the reading, bisect, widen again until the bits are
steady, then sweep that range and fit P(bit = 1) = Φ((reading - threshold) / noise).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_ndtr

Ask = Callable[[float], bool]

WIDEST = 1e12  # the search for the reading ends this far from its start
_BISECTIONS = 30  # they narrow the bracket to a billionth, beyond a 32-bit float's precision
_PAIRS_FOR_POLARITY = 8  # noise alone passes for an inverted bit once in 4⁸ tries
_PAIRS_FOR_WIDTH = 8  # right answers in a row on both sides, before a range counts as steady


@dataclass(frozen=True, slots=True)
class Inference:
    reading: float
    noise: float
    """A standard deviation; 0 where the bits never wavered."""
    inverted: bool
    margin: float
    """This far from the reading, the bit is certain."""


def infer(ask: Ask, start: float, samples: int, rng: np.random.Generator) -> Inference | None:
    """None where no two thresholds give steadily different bits."""
    if not (bracket := _bracket(ask, start)):
        return None
    span, inverted = bracket

    def above(threshold: float) -> bool:
        return ask(threshold) != inverted

    middle, width = start, span
    for _ in range(_BISECTIONS):
        width /= 2
        middle += width if above(middle) else -width
    finest = width = 2 * max(width, abs(middle) * 1e-15)
    while width < 4 * span and not _separates(above, middle, width, _PAIRS_FOR_WIDTH):
        width *= 3
    if width == finest:
        return Inference(middle, 0.0, inverted, 1e-3 * span)
    reading, noise = _sweep(above, middle, width, samples, rng)
    return Inference(reading, noise, inverted, max(10 * noise, 1e-3 * span))


def _bracket(ask: Ask, start: float) -> tuple[float, bool] | None:
    span = 1.0
    while span <= WIDEST:
        low = ask(start - span)
        if all(
            ask(start + span) != low and ask(start - span) == low
            for _ in range(_PAIRS_FOR_POLARITY)
        ):
            return span, not low
        span *= 10
    return None


def _separates(above: Ask, middle: float, width: float, pairs: int) -> bool:
    return all(above(middle - width) and not above(middle + width) for _ in range(pairs))


def _sweep(
    above: Ask, middle: float, width: float, samples: int, rng: np.random.Generator
) -> tuple[float, float]:
    """In four rounds, each about the last one's fit. Shuffled, so drift shows as noise."""
    steps, bits = np.empty(0), np.empty(0, bool)
    centre, spread, reach = 0.0, 1.0, 2.0  # in widths from the middle
    for _ in range(4):
        new = centre + reach * rng.permutation(np.linspace(-1, 1, samples // 4))
        steps = np.append(steps, new)
        bits = np.append(bits, [above(middle + width * step) for step in new.tolist()])
        centre, spread = _fit(steps, bits)
        reach = max(2.5 * spread, reach / 2)  # a few lucky bits must not narrow it to nothing
    return middle + width * centre, width * spread


def _fit(steps: NDArray[np.float64], bits: NDArray[np.bool_]) -> tuple[float, float]:
    signs = np.where(bits, 1.0, -1.0)

    def cost(point: NDArray[np.float64]) -> float:
        return -float(log_ndtr(signs * (point[0] - steps) / np.exp(point[1])).sum())

    reach = float(np.abs(steps).max())
    bounds = [(-reach, reach), (np.log(0.02), np.log(2 * reach))]
    centre, log_spread = minimize(cost, np.zeros(2), method="L-BFGS-B", bounds=bounds).x
    return float(centre), float(np.exp(log_spread))
