"""The quantity that simulated nodes watch, one value a slot, without end."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nodes.simulated.settings import SignalSettings


def signal_values(
    signal: SignalSettings, sample_rate: float, rng: np.random.Generator
) -> Iterator[float]:
    walked = 0.0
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
        yield signal.offset + value


def _chirp_cycles(signal: SignalSettings, seconds: float) -> float:
    """The frequency rises from 0 and falls back, again and again, so it never aliases."""
    if not signal.at:
        return signal.frequency * seconds
    sweeps, into = divmod(seconds / signal.at, 1)
    within = into - into**2 / 2 if sweeps % 2 else into**2 / 2
    return signal.frequency * signal.at * (sweeps / 2 + within)
