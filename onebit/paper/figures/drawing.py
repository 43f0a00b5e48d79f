"""Draws a chart. A method has one colour and one marker in every figure."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from onebit.paper.figures.captions import NEAR_BOUND, SWEPT_CQP
from onebit.paper.figures.chart import Chart, Curve, Panel
from onebit.paper.methods import Method


class Style(NamedTuple):
    label: str
    colour: str
    marker: str = ""
    dashes: str = "-"


# Colours from the Okabe-Ito and Tol palettes, which colour-blind readers can tell apart.
STYLES: dict[str, Style] = {
    Method.CQP: Style("CQP, best fixed σ_τ", "#0072b2", "o"),
    Method.AUTO: Style("CQP, dither: auto", "#56b4e9", "s"),
    Method.INFORMATIVE: Style("CQP, dither: mutual-information", "#882255", "P"),
    Method.CONFIGURED: Style("CQP, your dither", "#332288", "*"),
    Method.DIAGONAL: Style("CQP that knows only the variances", "#999933", "<"),
    Method.WHITE: Style("CQP that assumes white noise", "#cc6677", ">"),
    Method.TRACK: Style("estimator: track (has memory)", "#d55e00", "D"),
    Method.PLUGIN: Style("your estimator", "#cc79a7", "X"),
    Method.LIKELIHOOD: Style("one-bit maximum likelihood", "#009e73", "^"),
    Method.MEAN: Style("mean estimator (our stand-in)", "#e69f00", "v"),
    Method.BOUND: Style("one-bit Cramér-Rao bound, one slot", "#000000", dashes="--"),
    Method.UNQUANTIZED: Style("unquantized least squares, one slot", "#777777", dashes="-."),
    Method.KALMAN: Style("unquantized Kalman filter (has memory)", "#000000", dashes=":"),
    "cqp-blocks": Style("CQP on blocks", "#0072b2", "o"),
    "track-blocks": Style("track on blocks", "#d55e00", "D"),
    "cqp-steered": Style("CQP, thresholds from the centre", "#56b4e9", "s"),
    "track-steered": Style("track, thresholds from the centre", "#e69f00", "P"),
    "filtered": Style("ADC: filtered and thinned, tuned", "#009e73", "^", "--"),
    "in-turns": Style("ADC: the nodes in turns, tuned", "#999933", "<", "--"),
    "low-pass": Style("low-pass over the blocks' thresholds, tuned", "#882255", "v", "--"),
    "signal": Style("the signal θ", "#000000"),
    "centred": Style("threshold at the prior's centre", "#000000"),
    "off-centre": Style("threshold off-centre", "#aa4499", dashes="--"),
    "information": Style("information in a slot's bits", "#882255"),
}
STYLES[SWEPT_CQP] = STYLES[Method.CQP]._replace(label="CQP, fixed σ_τ")
STYLES[NEAR_BOUND] = STYLES[Method.BOUND]._replace(label="one-bit Cramér-Rao bound (approximate)")


def draw(chart: Chart, path: Path, note: str = "") -> None:
    count = len(chart.panels)
    figure = Figure(figsize=(max(7.6, 4.1 * count + 1), 5.4), layout="constrained")
    figure.suptitle(f"{_typeset(chart.title)}\n{note}".strip(), fontweight="bold")
    legend: dict[str, Artist] = {}
    # Panels of one quantity share their scale, or 1% in one would look like 500% in the next.
    alike = len({panel.y for panel in chart.panels}) == 1
    row = figure.subplots(1, count, squeeze=False, sharey=alike)[0]
    for axes, panel in zip(row, chart.panels, strict=True):
        _draw_panel(axes, panel)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    shaded = any(curve.shape == "points" for panel in chart.panels for curve in panel.curves)
    figure.legend(
        list(legend.values()),
        list(legend),
        loc="outside lower center",
        ncols=max(count, 2),
        frameon=False,
        title="shaded: ±2 standard errors" if shaded else None,
        title_fontsize=8,
    )
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for curve in panel.curves:
        _draw_curve(axes, curve)
    axes.set_title(_typeset(panel.title), fontsize=10)
    axes.set(xlabel=_typeset(panel.x.label), ylabel=_typeset(panel.y.label))
    axes.grid(alpha=0.3)
    axes.ticklabel_format(useOffset=False)
    points = [point for curve in panel.curves for point in curve.points]
    for axis, scale, wanted, values in (
        (axes.xaxis, axes.set_xscale, panel.x, [point.x for point in points]),
        (axes.yaxis, axes.set_yscale, panel.y, [point.y for point in points]),
    ):
        positive = [value for value in values if value > 0]
        if not (wanted.log and positive):
            continue
        scale("log")
        if min(positive) >= 0.001 and max(positive) <= min(1000 * min(positive), 2000):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def _draw_curve(axes: Axes, curve: Curve) -> None:
    style = STYLES[curve.name]
    x, y, error = np.array([(p.x, p.y, p.standard_error) for p in curve.points]).T
    mark, joined = curve.shape == "mark", curve.shape in ("points", "line")
    axes.plot(
        x,
        y,
        label=_typeset(style.label),
        color=style.colour,
        linestyle=style.dashes if joined else "",
        linewidth=1.4,
        marker="" if curve.shape == "line" else style.marker,
        markersize={"mark": 10, "dots": 4.5}.get(curve.shape, 6),
        markeredgecolor="white",
        markeredgewidth=0.5,
        zorder=3 if mark else 2,
    )
    if curve.shape == "points":
        low = np.maximum(y - 2 * error, y / 10)  # a logarithmic axis has no place for 0
        axes.fill_between(x, low, y + 2 * error, color=style.colour, alpha=0.2, lw=0)


def _typeset(text: str) -> str:
    return text.replace("σ_τ", r"$\sigma_\tau$")
