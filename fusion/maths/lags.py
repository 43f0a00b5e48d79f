"""How far each node's thresholds lag the others', by normalised cross-correlation.

Rows are nodes and columns are slots, with NaN for a gap.

1. A Haar filter takes out each node's offset, and most of the thresholds' own ripple.
2. The reference is the mean of a group of nodes that already agree.
3. Each node is correlated with it at every lag, over the slots that both have (Padfield's masked
   cross-correlation). Fisher's z-transform says which lags the data cannot tell from the best.
4. Of those, the peak nearest to 0 is taken, and refined with a parabola.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fusion.maths.arrays import Floats, Indices, Mask

SCALES = (1, 4, 16)  # slots to average into a column; a slow or weak signal needs the larger
LEAST_OVERLAP = 48  # slots; a correlation over fewer says too little
LEAST_REACH = 48  # slots; a peak counts only if both its flanks lie within the search

_HAAR = 4  # slots in each half of the filter; a threshold's ripple is about this long
_RIPPLE = 0.25  # of the squared step; so much of a threshold's motion may be the rule's own pattern
_AGREEMENT = 0.8  # of the closest pair's correlation, for a node to be part of the reference
_LEAST_AGREEMENT = 0.5  # among many nodes, chance alone gives correlations of nearly this
_SIGNIFICANT = 6.0  # standard errors; the best of thousands of lags is often 4 from chance
_PLAUSIBLE = 4.0  # standard errors below the best, within which a lag may be the true one
_RIVAL = 2.0  # a peak whose misfit is this many times the best one's is no repeat of it
_LEAST_CYCLES = 2  # in a window; any two curves with fewer are alike at some lag
_QUORUM = 1 / 3  # of the nodes must match, or the few that do are taken for chance
_BIAS = 0.05  # slots; a parabola does not fit a peak more exactly than this
_CELLS_AT_ONCE = 50_000  # bounds the memory, and keeps the transforms in the cache
_TINY = 1e-12  # a variance, where rows are scaled to 1 at most; below it lies rounding

_Spectra = NDArray[np.complex128]


class Lags(NamedTuple):
    """An entry a node."""

    lags: Floats
    """By how many slots it shows the signal later than the reference. NaN if that is not known."""
    variances: Floats
    plain: Mask
    """Its lag is known, and is clearly not 0."""
    misfits: Floats
    """1 less its correlation with the reference at lag 0. NaN if they share too few slots."""
    least_misfits: Floats
    """The same at its best lag."""
    powers: Floats
    """The variance of its filtered thresholds."""


def find_lags(thresholds: Floats, reach: int) -> Lags:
    """Search up to `reach` slots either way. So many columns at each end are only searched."""
    filtered, ripples, powers = _filter(thresholds)
    window = filtered[:, reach:-reach]
    heard, window = ~np.isnan(window), _filled(window)
    group = _agreeing(window)
    total, counts = window[group].sum(axis=0), heard[group].sum(axis=0)
    size = np.count_nonzero(group)
    # A node must not be compared with itself, unless it is the whole reference.
    left_out = group & (size > 1)
    parts, step = [], max(_CELLS_AT_ONCE // filtered.shape[1], 1)
    for first in range(0, len(window), step):
        rows = slice(first, first + step)
        others = counts - (heard[rows] & left_out[rows, None])
        sums = total - np.where(left_out[rows, None], window[rows], 0)
        references = np.where(others > 0, sums / np.maximum(others, 1), np.nan)
        parts.append(_match(filtered[rows], references, ripples[rows]))
    lags, variances, plain, misfits, least = map(np.concatenate, zip(*parts, strict=True))
    lags[left_out] *= 1 - 1 / size  # from the others' mean to the whole group's
    if size == 1:
        lags[group], plain[group] = 0, False
        variances[group] = np.min(variances[~group], where=~np.isnan(lags[~group]), initial=np.inf)
        misfits[group] = np.fmin.reduce(misfits[~group], initial=np.nan)
    quorum = max(_QUORUM * np.count_nonzero(~np.isnan(misfits)), 2)
    if np.count_nonzero(~np.isnan(lags)) < quorum or _cycles(total) < _LEAST_CYCLES:
        lags[:] = np.nan
    return Lags(lags, variances, plain & ~np.isnan(lags), misfits, least, powers)


def _filter(thresholds: Floats) -> tuple[Floats, Floats, Floats]:
    """The filtered rows, scaled so that no wild node outweighs the rest, and their ripples' and
    their own variances. Only the last is in the readings' units."""
    changes = thresholds[:, _HAAR:] - thresholds[:, :-_HAAR]
    length = changes.shape[1] - _HAAR + 1
    filtered = np.full(thresholds.shape, np.nan)
    filtered[:, _HAAR : _HAAR + length] = sum(changes[:, k : k + length] for k in range(_HAAR))
    filtered /= _HAAR
    filtered -= known_means(filtered)[:, None]
    powers = known_means(filtered**2)
    ripples = _RIPPLE * known_means(np.diff(thresholds) ** 2)
    totals = powers + ripples
    typical = np.median(totals[totals > 0]) if totals.any() else 1
    scales = np.maximum(totals, typical)
    return filtered / np.sqrt(scales)[:, None], ripples / scales, powers


def _filled(rows: Floats) -> Floats:
    return np.where(np.isnan(rows), 0, rows)


def known_means(rows: Floats) -> Floats:
    """Of what is not NaN in each row, or 0."""
    known = ~np.isnan(rows)
    means: Floats = np.where(known, rows, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return means


def _agreeing(window: Floats) -> Mask:
    """The node that is most like all the others, and those that are like it as they lie.

    The mean of all would be blurred while the clocks are apart, and have two peaks if they split.
    """
    lengths = np.linalg.norm(window, axis=1)
    units = window / np.maximum(lengths, _TINY)[:, None]
    centre = np.argmax(np.where(lengths > 0, units @ units.sum(axis=0), -np.inf))
    likeness = units @ units[centre]
    likeness[centre] = 0
    group: Mask = likeness >= max(_AGREEMENT * likeness.max(), _LEAST_AGREEMENT)
    group[centre] = True
    return group


def _cycles(signal: Floats) -> int:
    """Its median frequency, in cycles over its length."""
    below = np.cumsum(np.abs(fft.rfft(signal - signal.mean())) ** 2)
    return int(np.searchsorted(below, below[-1] / 2))


def _match(
    rows: Floats, references: Floats, ripples: Floats
) -> tuple[Floats, Floats, Mask, Floats, Floats]:
    """The fields of `Lags` but the last."""
    correlations = _correlate(rows, references, ripples)
    zero, nodes = correlations.shape[1] // 2, np.arange(len(rows))
    unknown = np.isnan(correlations)
    scores = np.arctanh(np.where(unknown, 0, correlations))
    best = scores.argmax(axis=1)
    top = scores[nodes, best]
    samples = _independent_samples(rows, references, best)
    error = 1 / np.sqrt(np.maximum(samples - 3, _TINY))  # of Fisher's z
    # A lag that could not be tried may be the true one too.
    plausible = unknown | (scores >= (top - _PLAUSIBLE * error)[:, None])
    low, high = _nearest_run(plausible)
    columns = np.arange(correlations.shape[1])
    run = (columns >= low[:, None]) & (columns <= high[:, None])
    peak = np.where(run, scores, -np.inf).argmax(axis=1)
    # The parabola spans the plausible lags, so that noise on a broad peak does not sharpen it.
    span = np.maximum((high - low) // 2, 1)
    before, at, after = (
        correlations[nodes, np.clip(peak + side * span, 0, columns[-1])] for side in (-1, 0, 1)
    )
    bend = np.maximum(2 * at - before - after, _TINY)
    lags = peak - zero + span * (after - before) / (2 * bend)
    variances = (1 - at**2) * (error * span) ** 2 / bend + _BIAS**2
    bounded = (low > 0) & (high < columns[-1]) & ~(run & unknown).any(axis=1)
    peaked = (at >= np.maximum(before, after)) & (1 - at < _RIVAL * (1 - np.tanh(top)))
    found = bounded & peaked & (scores[nodes, peak] > _SIGNIFICANT * error)
    lags[~found] = np.nan
    return lags, variances, ~plausible[:, zero], 1 - correlations[:, zero], 1 - at


def _correlate(rows: Floats, references: Floats, ripples: Floats) -> Floats:
    """Pearson's correlation at each lag, with the ripple added to both variances."""
    lags = rows.shape[1] - references.shape[1] + 1
    size = fft.next_fast_len(rows.shape[1], real=True)

    def transforms(values: Floats) -> list[_Spectra]:
        filled = _filled(values)
        return [fft.rfft(each, size) for each in (~np.isnan(values), filled, filled**2)]

    def sums(ours: _Spectra, theirs: _Spectra) -> Floats:
        return np.asarray(fft.irfft(ours * theirs.conj(), size)[:, :lags])

    (heard, x, xx), (known, y, yy) = transforms(rows), transforms(references)
    overlap = np.rint(sums(heard, known))
    # A short overlap must not win by chance over the long ones.
    least = np.maximum(overlap.max(axis=1, keepdims=True) / 4, LEAST_OVERLAP)
    overlap[overlap < least] = np.nan
    mean_x, mean_y = sums(x, known) / overlap, sums(heard, y) / overlap
    floor = ripples[:, None] + _TINY
    variance_x = np.maximum(sums(xx, known) / overlap - mean_x**2, 0) + floor
    variance_y = np.maximum(sums(heard, yy) / overlap - mean_y**2, 0) + floor
    covariance = sums(x, y) / overlap - mean_x * mean_y
    return np.clip(covariance / np.sqrt(variance_x * variance_y), _TINY - 1, 1 - _TINY)


def _independent_samples(rows: Floats, references: Floats, starts: Indices) -> Floats:
    """How many independent values the fit at the best lag rests on.

    They are fewer than the slots where what it leaves over is smooth, and where all the motion is
    in a few events. Either makes unrelated nodes look alike.
    """
    matched = np.take_along_axis(rows, starts[:, None] + np.arange(references.shape[1]), axis=1)
    shared = ~np.isnan(matched + references)
    x, y = (np.where(shared, each, np.nan) for each in (matched, references))
    x, y = (_filled(each - known_means(each)[:, None]) for each in (x, y))
    energy = np.vecdot(y, y)
    residuals = x - (np.vecdot(x, y) / (energy + _TINY))[:, None] * y
    # Bartlett's formula, by Parseval's theorem. A periodogram's mean square is twice the true one.
    spectrum = np.abs(fft.rfft(residuals)) ** 2
    by_colour = 4 * _participation(spectrum) * shared.mean(axis=1)
    by_events = 3 * _participation(y**2) / _HAAR  # a Gaussian's kurtosis is 3
    samples: Floats = np.minimum(by_colour, by_events)
    return samples


def _participation(energies: Floats) -> Floats:
    """The participation ratio: over how many equal entries each row's sum is spread, in effect."""
    ratios: Floats = energies.sum(axis=1) ** 2 / (np.vecdot(energies, energies) + _TINY**2)
    return ratios


def _nearest_run(plausible: Mask) -> tuple[Indices, Indices]:
    """The first and last column of each row's run of True that is nearest to the middle."""
    width = plausible.shape[1]
    columns = np.arange(width)
    nearest = np.where(plausible, np.abs(columns - width // 2), width).argmin(axis=1)[:, None]
    low = np.where(~plausible & (columns < nearest), columns, -1).max(axis=1) + 1
    high = np.where(~plausible & (columns > nearest), columns, width).min(axis=1) - 1
    return low, high
