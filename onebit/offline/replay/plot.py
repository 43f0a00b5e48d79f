"""A replay as a picture: the signal, the error, and when nodes were flagged."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fusion.maths.arrays import Floats
from nodes.recordings.recording import Recording
from nodes.recordings.tables.times import Clock
from onebit.offline.replay.run import Comparison

_NODES_DRAWN = 30
_POINTS_DRAWN = 5000
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#c8c8c8"
# Users' names may hold $ and \, which would be read as mathematics.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "date.converter": "concise",
    "timezone": "UTC",
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "agg.path.chunksize": 10_000,
    "svg.fonttype": "none",
}


def write_plot(replay: Comparison, title: str, path: Path) -> None:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Glyph|does not support)")
        _draw(replay, title).savefig(path, dpi=130)


def _draw(replay: Comparison, title: str) -> Figure:
    recording, played, score = replay.recording, replay.played, replay.errors
    faulty = {name: f.flagged for name, f in list((played.faults or {}).items())[:_NODES_DRAWN]}
    heights = [3.6, 1.6] + [0.3 + 0.16 * len(faulty)] * bool(faulty)
    figure = Figure(figsize=(10, sum(heights) + 1), layout="constrained")
    signal, error, *flags = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    x, label = _abscissa(recording)
    figure.axes[-1].set_xlabel(label)

    stride = len(x) // _POINTS_DRAWN + 1
    readings = recording.readings[::stride, :_NODES_DRAWN]
    drawn: list[Any] = signal.plot(x[::stride], readings, color=_GREY, linewidth=0.5)
    drawn[1:] = [
        _line(signal, x, recording.reference, "black", 1.6),
        _line(signal, x, played.values, _ORANGE, 0.9),
    ]
    reference = f"reference: {_short(recording.reference_name or 'mean of the readings', 24)}"
    labels = ["readings", reference, f"one-bit estimate ({replay.estimator})"]
    signal.set_ylabel("value")
    settled = slice(replay.skipped, None)
    _frame(signal, np.append(recording.reference, played.values[settled]), 0.15)

    errors = played.values - recording.reference
    error.axhline(0, color=_GREY, linewidth=0.8)
    _line(error, x, errors, _BLUE, 0.7)
    error.set_ylabel("estimate − reference")
    _frame(error, np.append(errors[settled], 0), 0.05)
    if replay.skipped:
        drawn.append(error.axvspan(x[0], x[replay.skipped], color="#e8e8e8", zorder=0))
        labels.append("not scored")
    signal.legend(drawn, labels, ncols=4, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    if flags:
        _flags(flags[0], x, faulty)
    figures = (
        f": RMSE {score.rmse:.3g}, median error {score.median_error:.3g}" if score.scored else ""
    )
    figure.suptitle(_short(title) + figures)
    return figure


def _abscissa(recording: Recording) -> tuple[NDArray[Any], str]:
    times = recording.times
    # After a long pause or a stray date, a time axis would squeeze the data into one line.
    if len(times) < 2 or np.ptp(times) > 3 * len(times) * recording.period:
        return np.arange(len(times)), "slot"
    if recording.clock is Clock.ELAPSED:
        return times, "time (s)"
    moments = np.round(times * 1e6).astype(np.int64).astype("datetime64[us]")
    return moments, "time" if recording.clock is Clock.LOCAL else "time (UTC)"


def _line(axes: Axes, x: NDArray[Any], values: Floats, colour: str, width: float) -> Any:
    """A value between two gaps has no line, so it gets a dot."""
    known = np.pad(~np.isnan(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(x[alone], values[alone], ".", color=colour, markersize=3 * width)
    return axes.plot(x, values, color=colour, linewidth=width)[0]


def _frame(axes: Axes, values: Floats, margin: float) -> None:
    """Fit the axis to these values, and not to railed readings or the cold start."""
    values = values[np.isfinite(values)]
    if len(values) and (pad := margin * float(np.ptp(values))) > 1e-12 * np.abs(values).max():
        axes.set_ylim(values.min() - pad, values.max() + pad)


def _flags(axes: Axes, x: NDArray[Any], faulty: dict[str, NDArray[np.bool_]]) -> None:
    for row, flagged in enumerate(faulty.values()):
        axes.fill_between(x, row - 0.3, row + 0.3, where=flagged.tolist(), color=_ORANGE)
    axes.set_yticks(range(len(faulty)), [_short(name, 24) for name in faulty], fontsize=8)
    axes.set_ylim(len(faulty) - 0.4, -0.6)
    axes.set_ylabel("faulty")


def _short(text: str, most: int = 48) -> str:
    text = "".join(c if c.isprintable() else "?" for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
