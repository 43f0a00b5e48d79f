"""Estimates or recovered readings as a WAV file, to listen to."""

import math
import wave
from pathlib import Path

import numpy as np

from fusion.maths.arrays import Floats
from nodes.recordings.recording import Recording
from onebit.offline.rivals.filters import filled, mean_of_known
from onebit_base.errors import InputError

_RATE_TOLERANCE = 1e-3  # times in a table are rounded; nobody hears this much of a pitch
_MOST_BYTES_A_SECOND = 2**32 - 1  # the header's field
_MOST_CHANNELS = 16_383  # of four bytes each, in the header's field for the size of a frame
_LEAST_AUDIBLE_RATE = 3000
_LOUDEST = 0.7  # of full scale, which leaves a player 3 dB to resample in
_FULL_SCALE_16 = 2.0**15


def is_wav(path: Path) -> bool:
    return path.suffix.lower() == ".wav"


def sample_rate(period: float, channels: int, flag: str) -> int:
    """Or the refusal, which the command asks for before the run."""
    rate = round(min(1 / period, _MOST_BYTES_A_SECOND))
    if not math.isclose(rate * period, 1, rel_tol=_RATE_TOLERANCE):
        raise InputError(
            f"{flag}: a WAV file has a whole number of samples a second, and slots of {period:g} s "
            "give none; name a .csv file, or give --time none --period 125us for 8 kHz"
        )
    if channels > _MOST_CHANNELS or 4 * channels * rate > _MOST_BYTES_A_SECOND:
        raise InputError(f"{flag}: WAV cannot hold {channels:,} channels at {rate:,} Hz")
    return rate


def rate_notes(rate: int) -> list[str]:
    if rate >= _LEAST_AUDIBLE_RATE:
        return []
    return [f"Few players take a WAV file of {rate:,} Hz; --time none --period 125us gives 8 kHz."]


def write_wav(values: Floats, recording: Recording, skip: int, path: Path, rate: int) -> list[str]:
    """A channel for each column. Returns a note if the numbers had to be scaled.

    A recording that was a WAV file keeps its scale. Any other is centred and scaled to 16 bits.
    """
    low, high = np.nanmin(recording.readings), np.nanmax(recording.readings)
    # While the estimator looks for the signal it may be far off, which would be a blast.
    channels = values.T.clip(low, high)
    channels[:, :skip] = np.nan
    full_scale, notes = recording.full_scale, []
    if full_scale is None or low < -full_scale or high > full_scale:
        channels -= np.nan_to_num(mean_of_known(channels, axis=1))[:, None]
        peak = np.fmax.reduce(np.abs(channels), axis=None, initial=0) or 1.0
        full_scale = _FULL_SCALE_16
        channels *= _LOUDEST * full_scale / peak
        notes = [f"In {path} each channel is centred, and full scale is {peak / _LOUDEST:.4g}."]
    if skip:
        channels[:, 0] = 0  # the line across this first gap then fades in from silence
    _write(np.column_stack([filled(channel) for channel in channels]), full_scale, path, rate)
    return notes


def _write(samples: Floats, full_scale: float, path: Path, rate: int) -> None:
    if full_scale == 1:
        from scipy.io import wavfile

        wavfile.write(path, rate, samples.astype(np.float32))
        return
    width = max(2, math.ceil((math.log2(full_scale) + 1) / 8))
    whole = np.rint(samples).clip(-full_scale, full_scale - 1).astype("<i4")
    with path.open("wb") as file, wave.open(file, "wb") as sound:
        sound.setparams((samples.shape[1], width, rate, len(samples), "NONE", ""))
        sound.writeframes(whole.reshape(-1, 1).view(np.uint8)[:, :width].tobytes())
