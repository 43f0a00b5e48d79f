"""The rivals' signal processing. Time runs along the last axis, and no filter adds a lag."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from fusion.maths.arrays import Floats

_ORDERS = (1, 2, 8)  # a gentle filter suits jumps, and a steep one a narrow band
_CUTOFFS_AN_OCTAVE = 4
_BANDS = 500  # of frequency, in each of which a filter's gain is nearly constant


class LowPass(NamedTuple):
    """A Butterworth filter, run forwards and then backwards."""

    cutoff: float
    """In cycles a slot."""
    order: int

    def gain(self, frequencies: Floats) -> Floats:
        return 1 / (1 + (frequencies / self.cutoff) ** (2 * self.order))

    def apply(self, signal: Floats) -> Floats:
        spectrum = _spectrum(signal)
        frequencies = np.arange(len(spectrum)) / (2 * len(spectrum))
        return _signal(spectrum * self.gain(frequencies), len(signal))


def best_low_pass(signal: Floats, target: Floats) -> LowPass:
    """The filter that brings the signal closest to the target.

    With S and T their spectra and g the gain, the squared error is Σ(gS - T)² by Parseval's
    theorem. With R = S - T and h = 1 - g, that is ΣR² - 2ΣhRS + Σh²S², so no filter need be run.
    """
    spectrum, residual = _spectrum(signal), _spectrum(signal - target)
    size = len(spectrum)
    edges = np.unique(np.geomspace(1, size, _BANDS).round().astype(np.intp))
    frequencies = (edges[:-1] + edges[1:] - 1) / (4 * size)
    cross = np.add.reduceat(residual * spectrum, edges[:-1])
    power = np.add.reduceat(spectrum**2, edges[:-1])

    def added_error(low_pass: LowPass) -> float:
        removed = 1 - low_pass.gain(frequencies)
        return float(removed**2 @ power - 2 * removed @ cross)

    cutoffs = 0.5 * 2 ** -np.arange(0, np.log2(2 * size), 1 / _CUTOFFS_AN_OCTAVE)
    return min((LowPass(c, order) for c in cutoffs.tolist() for order in _ORDERS), key=added_error)


def filled(signal: Floats) -> Floats:
    """With straight lines across the gaps, and zeros if there is nothing else."""
    known = np.flatnonzero(~np.isnan(signal))
    if len(known) == len(signal):
        return signal
    if not len(known):
        return np.zeros(len(signal))
    return np.interp(np.arange(len(signal)), known, signal[known])


def mean_of_known(values: Floats, axis: int) -> Floats:
    """NaN where all are NaN, without numpy's warning."""
    known = ~np.isnan(values)
    counts = known.sum(axis=axis)
    means: Floats = values.sum(axis=axis, where=known) / np.where(counts, counts, np.nan)
    return means


def median_of_known(values: Floats) -> Floats:
    """Down each column. It is several times quicker than `numpy.nanmedian`."""
    ranked = np.sort(values.T, axis=1)  # NaN sorts last
    counts, rows = np.count_nonzero(~np.isnan(ranked), axis=1), np.arange(len(ranked))
    medians: Floats = (ranked[rows, (counts - 1) // 2] + ranked[rows, counts // 2]) / 2
    return medians


def decimate(signals: Floats, m: int, *, sharp: bool) -> Floats:
    """One value for the middle of every m: from an ideal low-pass filter, or else their mean."""
    count = -(-signals.shape[-1] // m)
    if sharp:
        spectra = _spectrum(signals, m)
        return _signal(spectra[:, : spectra.shape[1] // m], count)
    whole = _mirrored(signals, count * m)
    means: Floats = whole.reshape(len(signals), count, m).mean(axis=-1)
    return means


def interpolate(values: Floats, m: int, slots: int, *, sharp: bool) -> Floats:
    """Undoes `decimate`: band-limited, or else by straight lines."""
    if sharp:
        return _signal(_spectrum(values), slots, m)
    middles = np.arange(len(values)) * m + (m - 1) / 2
    return np.interp(np.arange(slots), middles, values)


def quantize(signals: Floats, bits: int) -> Floats:
    """Each row as the nearest of 2^bits levels, spread evenly from its least to its greatest."""
    low = np.fmin.reduce(signals, axis=-1, keepdims=True)
    step = (np.fmax.reduce(signals, axis=-1, keepdims=True) - low) / (2**bits - 1)
    levels: Floats = low + step * np.rint((signals - low) / np.where(step > 0, step, 1))
    return levels


def _spectrum(signals: Floats, m: int = 1) -> Floats:
    """The cosine transform, over a length that is quick to transform and that m divides."""
    size = m * fft.next_fast_len(-(-signals.shape[-1] // m), real=True)
    return fft.dct(_mirrored(signals, size), norm="forward")


def _signal(spectra: Floats, length: int, m: int = 1) -> Floats:
    """Undoes `_spectrum`, at m times the rate."""
    return fft.idct(spectra, n=m * spectra.shape[-1], norm="forward")[..., :length]


def _mirrored(signals: Floats, size: int) -> Floats:
    widths = [(0, 0)] * (signals.ndim - 1) + [(0, size - signals.shape[-1])]
    return np.pad(signals, widths, mode="symmetric")
