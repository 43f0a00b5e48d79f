"""The quantity that simulated nodes watch, one value a slot, without end."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nodes.simulated.settings import SignalSettings

_LOBES = 8  # of the sinc on each side; more would sharpen the band's edge
_SLOTS_AT_ONCE = 1024  # of noise, since numpy is slow on single values


def signal_values(
    signal: SignalSettings, sample_rate: float, rng: np.random.Generator
) -> Iterator[float]:
    walked = 0.0
    noise = _band_limited_noise(signal.frequency / sample_rate, rng)
    for slot in itertools.count():
        seconds = slot / sample_rate
        match signal.kind:
            case "constant":
                value = signal.amplitude
            case "sine":
                value = signal.amplitude * math.sin(math.tau * signal.frequency * seconds)
            case "step":
                value = signal.amplitude if seconds >= signal.at else 0.0
            case "chirp":
                value = signal.amplitude * math.sin(math.tau * _chirp_cycles(signal, seconds))
            case "random-walk":
                value = walked
                walked += signal.step * rng.standard_normal()
            case "noise":
                value = signal.amplitude * next(noise)
        yield signal.offset + value


def _band_limited_noise(cycles_a_slot: float, rng: np.random.Generator) -> Iterator[float]:
    """Gaussian noise of variance 1, with a flat spectrum up to this frequency.

    White noise is drawn at twice the frequency, and interpolated with a Lanczos-windowed sinc.
    """
    points_a_slot = min(2 * cycles_a_slot, 1)
    neighbours = np.arange(1 - _LOBES, _LOBES + 1)
    points, position = np.empty(0), float(_LOBES)
    while True:
        positions = position + points_a_slot * np.arange(_SLOTS_AT_ONCE)
        indices = positions.astype(np.intp)[:, None] + neighbours
        points = np.append(points, rng.standard_normal(max(indices[-1, -1] + 1 - len(points), 0)))
        distances = positions[:, None] - indices
        weights = np.sinc(distances) * np.sinc(distances / _LOBES)
        yield from (weights * points[indices]).sum(axis=1).tolist()
        used = indices[-1, 0]
        points, position = points[used:], positions[-1] + points_a_slot - used


def _chirp_cycles(signal: SignalSettings, seconds: float) -> float:
    """The frequency rises from 0 and falls back, again and again, so it never aliases."""
    if not signal.at:
        return signal.frequency * seconds
    sweeps, into = divmod(seconds / signal.at, 1)
    within = into - into**2 / 2 if sweeps % 2 else into**2 / 2
    return signal.frequency * signal.at * (sweeps / 2 + within)
