"""The linear algebra of an autoregressive process, whose precision matrix A is banded.

Rows are slots, and each function is linear in them. The coefficients come as a tuple, whose length
numba knows when it compiles, so that it can unroll the loops over the band.
"""

import numpy as np

from fusion.estimators.track.blocks.compiled import compiled
from fusion.maths.arrays import Floats

Coefficients = tuple[float, ...]

# Columns that are solved together. With a fixed number, the compiler uses vector instructions.
_TILE = 128


@compiled
def factorize(coefficients: Coefficients, innovations: Floats, noise: Floats) -> Floats:
    """A = L·D·Lᵀ. Row k holds 1/D[k], and then L[k + 1, k], L[k + 2, k] and so on.

    A is the precision of x, given that Σⱼ coefficients[j]·Δx[k - j] has the variance
    `innovations[k]`, and that each x[k] was observed with the variance `noise[k]`.
    """
    width, slots = len(coefficients) + 1, len(noise)
    taps = np.zeros(2 * width)  # the same filter on x itself, oldest first, padded with zeros
    for j in range(width - 1):
        taps[width - 1 - j] += coefficients[j]
        taps[width - 2 - j] -= coefficients[j]
    weights = np.zeros(slots + width)
    for k in range(width - 1, slots):
        weights[k] = 1 / innovations[k]
    bands = np.zeros((width, slots + width))  # bands[j, k] = A[k + j, k]
    for j in range(width):
        for i in range(width - j):
            product, band, later = taps[i] * taps[i + j], bands[j], weights[width - 1 - i :]
            for k in range(slots):
                band[k] += product * later[k]
    factor = bands.T.copy()
    for k in range(slots):
        row = factor[k]
        # Rounding could leave the prior's part of the pivot below zero.
        row[0] = noise[k] / (max(row[0], 0.0) * noise[k] + 1)
        for i in range(1, width):
            weight, later = row[i] * row[0], factor[np.uintp(k + i)]
            for j in range(width - i):
                later[j] -= weight * row[i + j]
            row[i] = weight
    return factor


@compiled
def solve(
    coefficients: Coefficients, factor: Floats, noise: Floats, observed: Floats, means: Floats
) -> None:
    """Write each column's posterior mean, A⁻¹·observed / noise, to `means`."""
    (slots, columns), order = observed.shape, len(coefficients)
    pending = np.empty((order + 1, _TILE))  # what the nearest slots pass on to the next ones
    for first in range(0, columns, _TILE):
        width = min(_TILE, columns - first)
        # The process has no fixed level, so one can be taken off. Small numbers keep their digits.
        levels = observed[slots - 1, first:]
        pending[:] = 0
        for k in range(slots):
            precision, weights, seen, row = (
                1 / noise[k],
                factor[k],
                observed[k, first:],
                means[k, first:],
            )
            for i in range(width):
                value = precision * (seen[i] - levels[i]) + pending[0, i]
                for j in range(order):
                    pending[j, i] = pending[j + 1, i] - weights[j + 1] * value
                row[i] = value * weights[0]
        pending[:] = 0
        for k in range(slots - 1, -1, -1):
            weights, row = factor[k], means[k, first:]
            for i in range(width):
                value = row[i]
                for j in range(order - 1, -1, -1):
                    value -= weights[j + 1] * pending[j, i]
                    pending[j + 1, i] = pending[j, i]
                pending[0, i], row[i] = value, value + levels[i]


@compiled
def invert(coefficients: Coefficients, factor: Floats) -> tuple[Floats, Floats]:
    """By Takahashi's recursion: var(x[k]), and cov(Δx[k], Δx[k - j]) at [j, k]."""
    order = len(coefficients)
    slots = len(factor) - order - 1
    near = np.zeros((slots + order, 2 * order + 1))  # near[k, order + j] = cov(x[k], x[k + j])
    for back in range(slots):
        slot = np.uintp(slots - 1 - back)  # an unsigned index needs no check for being negative
        row, later, variance = factor[slot], near[slot:], factor[slot, 0]
        for j in range(1, order + 1):
            total = 0.0
            for i in range(1, order + 1):
                total -= row[i] * later[j, order - j + i]
            later[0, order + j] = later[j, order - j] = total
            variance -= row[j] * total
        later[0, order] = variance
    variances, of_changes = near[:slots, order].copy(), np.zeros((order, slots))
    for k in range(1, slots):
        now, before = near[k], near[k - 1]
        for j in range(order):
            place = order - j
            of_changes[j, k] = now[place] - now[place - 1] - before[place + 1] + before[place]
    return variances, of_changes


@compiled
def lagged_products(coefficients: Coefficients, values: Floats) -> Floats:
    """Δx[k]·Δx[k - j] at [j, k], summed over the columns."""
    (slots, columns), order = values.shape, len(coefficients)
    products = np.zeros((order, slots))
    if columns == 1:  # the loop over the slots is then the one to vectorize
        changes = values[1:, 0] - values[:-1, 0]
        for j in range(order):
            later, row = changes[j:], products[j, j + 1 :]
            for k in range(slots - j - 1):
                row[k] = changes[k] * later[k]
        return products
    recent = np.zeros((order, columns))  # the last slots' changes, in a ring
    for k in range(1, slots):
        change = recent[k % order]
        for column in range(columns):
            change[column] = values[k, column] - values[k - 1, column]
        for j in range(order):
            total, older = 0.0, recent[(k + order - j) % order]
            for column in range(columns):
                total += change[column] * older[column]
            products[j, k] = total
    return products


@compiled
def quadratic_form(moments: Floats, coefficients: Floats) -> Floats:
    """(Σⱼ coefficients[j]·Δx[k - j])² for each slot, from moments such as `lagged_products`."""
    order, slots = moments.shape
    squares = np.zeros(slots)
    whole = squares[order:]
    for i in range(order):
        for j in range(order - i):
            weight = coefficients[i] * coefficients[i + j] * (2 if j else 1)
            earlier = moments[j, order - i :]
            for k in range(slots - order):
                whole[k] += weight * earlier[k]
    for k in range(min(order, slots - 1)):  # these have no innovation of their own
        squares[k] = squares[min(order, slots - 1)]
    return squares


@compiled
def normal_matrix(moments: Floats, weights: Floats) -> Floats:
    """Σₖ weights[k]·Δx[k - i]·Δx[k - j], from the same moments."""
    order, slots = moments.shape
    matrix, whole = np.zeros((order, order)), weights[order:]
    for i in range(order):
        for j in range(i, order):
            total, earlier = 0.0, moments[j - i, order - i :]
            for k in range(slots - order):
                total += whole[k] * earlier[k]
            matrix[i, j] = matrix[j, i] = total
    return matrix


@compiled
def local_mean(values: Floats, slots: float) -> Floats:
    """A centred moving average, whose bell-shaped window has a standard deviation of `slots`."""
    keep = 1 - 2 / (1 + (slots**2 + 1) ** 0.5)
    sums, weights = values.copy(), np.ones(len(values))
    for backwards in (False, True):  # two first-order low-pass filters, each way
        once = twice = weight_once = weight_twice = 0.0
        for step in range(len(sums)):
            k = np.uintp(len(sums) - 1 - step if backwards else step)
            once, weight_once = keep * once + sums[k], keep * weight_once + weights[k]
            twice, weight_twice = keep * twice + once, keep * weight_twice + weight_once
            sums[k], weights[k] = twice, weight_twice
    return sums / weights


@compiled
def running_mean(values: Floats, slots: float, before: float) -> Floats:
    """An exponential moving average over about this many slots, going on from `before`."""
    means = np.empty(len(values))
    for k in range(len(values)):
        means[k] = before = before + (values[k] - before) / slots
    return means
