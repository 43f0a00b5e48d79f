"""The bits' probit likelihood for the level x: P(r | x) = λ + (1 - 2λ)·Φ(r·(x + b - τ) / s).

It is computed on a grid and not approximated by a parabola, since after a jump it is a step or a
box. The small lapse λ keeps any one bit from overruling the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fusion.estimators.track import constants as c
from fusion.estimators.track.motion import Gaussian, Motion
from fusion.maths.arrays import Floats, Signs

_GRID = np.linspace(-1, 1, 49)
_CORE = 6.0 * _GRID  # the grid's edges are sinh(core + k·tails)
_TAILS = _GRID**5  # which leaves the middle cells as they are
_CROWDED = 0.3  # a cell with more of the posterior than this is split
_SPLITS = 4  # at most; the cells are then a thousand times finer
_PIECES = np.arange(1, 6) / 6  # where a cell is split
_FEW = 300  # up to here each node has its own row on the grid


@dataclass(frozen=True, slots=True)
class Scores:
    """What each node's bit says of that node, given all other bits. Zero where it sent none."""

    chance: Floats
    """The probability p that the bit had; a half where there was none."""
    offset: Floats
    """∂ log p / ∂b"""
    information: Floats
    """The variance of that score: Fisher's information J."""
    scale: Floats
    """∂ log p / ∂ log s"""


def observe(
    motion: Motion, forecast: Gaussian, gaps: Floats, scales: Floats, signs: Signs, powers: Floats
) -> tuple[Gaussian, Scores]:
    """Correct `motion` by the bits, each raised to its power; 0 leaves a node out.

    `gaps` are τ - b: the levels at which the nodes would read their thresholds.
    """
    slopes = signs / scales
    few = len(signs) <= _FEW
    rows = (gaps, slopes, powers) if few else _pooled(forecast, gaps, scales, signs, powers)
    unit = 0.7 * forecast.variance**0.5
    # Cells are narrow at the forecast, and grow ever faster out to where no filter reaches.
    beyond = max(np.arcsinh(motion.reach() / unit) - _CORE[-1], 0)
    edges = forecast.mean + unit * np.sinh(_CORE + beyond * _TAILS)
    for splits_left in range(_SPLITS, -1, -1):
        levels = (edges[1:] + edges[:-1]) / 2
        margins = (levels - rows[0][:, None]) * rows[1][:, None]
        table = _chance(margins)
        logs = rows[2] @ np.log(table)
        likelihood = np.exp(np.maximum(logs - logs.max(), -300))
        scores, chances = motion.cells(edges)
        posterior = motion.pooled(chances) * likelihood + 1e-300
        posterior /= posterior.sum()
        fullest = int(posterior.argmax())
        if posterior[fullest] < _CROWDED or not splits_left:
            break
        near = edges[max(fullest - 1, 0) : fullest + 3]
        pieces = near[:-1, None] + np.diff(near)[:, None] * _PIECES
        edges = np.sort(np.concatenate((edges, pieces.ravel())))
    level = motion.correct(scores, chances, likelihood)

    if few:
        # Dividing a bit out of the posterior leaves what the other bits say.
        others = posterior / np.where(powers[:, None] > 0, table, 1)
        others /= others.sum(axis=1, keepdims=True)
        density = others * _density(margins)
        chance, by_margin, by_scale = (
            np.vecdot(others, table),
            density.sum(axis=1),
            np.vecdot(density, margins),
        )
    else:  # so many bits leave the level as good as known
        margins = (posterior @ levels - gaps) * slopes
        chance, by_margin = _chance(margins), _density(margins)
        by_scale = by_margin * margins
    # A bit so unlikely that it passes for a lapse would have a score of 0, and its offset would
    # never catch up. This term gives it the largest score instead.
    lapse = np.where(chance < 0.5, c.MAX_SCORE * c.LAPSE, 0)
    information = (by_margin * slopes) ** 2 / (chance * (1 - chance))
    return level, Scores(
        chance, (by_margin + lapse) * slopes / chance, information, (lapse - by_scale) / chance
    )


def _chance(margins: Floats) -> Floats:
    return np.asarray(c.LAPSE + (1 - 2 * c.LAPSE) * ndtr(margins))


def _density(margins: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * np.minimum(margins**2, 200)) * (2 * np.pi) ** -0.5)


def _pooled(
    forecast: Gaussian, gaps: Floats, scales: Floats, signs: Signs, powers: Floats
) -> tuple[Floats, Floats, Floats]:
    """Bits of like sign, scale and threshold share a row, so the grid's cost stops growing."""
    octaves = np.log2(scales)
    classes = (2 * (octaves - octaves.min())).astype(np.intp)
    typical = float(np.exp2(octaves.mean()))
    span = 2 * (forecast.variance + typical**2) ** 0.5
    distances = gaps - forecast.mean
    bins = np.arcsinh(distances / span) * min(4 * span / typical, 256)
    bins = (bins - bins.min()).astype(np.intp)
    keys = 2 * (bins * (classes.max() + 1) + classes) + (signs > 0)
    totals = np.bincount(keys, powers).astype(np.float64)
    taken = totals.nonzero()[0]
    means = [np.bincount(keys, powers * v)[taken] / totals[taken] for v in (distances, scales)]
    return forecast.mean + means[0], (2 * (taken % 2) - 1) / means[1], totals[taken]
