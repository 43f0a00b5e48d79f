"""The paper's Fig. 1a. It is an integral in the prior's own units, so no setting changes it."""

from collections.abc import Iterator

import numpy as np

from fusion.maths.information import STANDARD_NORMAL, UNIFORM, Prior, bit_information
from onebit.paper.cases import Case
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.measure import Measurements
from onebit.paper.methods import Variant

_NOISE = Axis("noise_std", "noise σ (signal units)", log=False)
_BITS = Axis("information", "mutual information I(θ; r) (bits)", log=False)


class Information:
    def wanted(self) -> Iterator[tuple[Case, Variant]]:
        return iter(())

    def chart(self, scores: Measurements) -> Chart:
        panels = [
            _panel("θ uniform on [-1, 1]", UNIFORM, 1.5),
            _panel("θ standard normal", STANDARD_NORMAL, 3.0),
        ]
        return Chart("fig1a-information", "Fig. 1a: what one bit tells about θ", panels)


def _panel(title: str, prior: Prior, aside: float) -> Panel:
    stds = (np.arange(2, 81) / 20).tolist()
    curves = [
        Curve(name, [Point(std, bit_information(prior, threshold, std)) for std in stds], "line")
        for name, threshold in (("centred", 0.0), ("off-centre", aside))
    ]
    return Panel(f"{title}, τ = 0 and τ = {aside:g}", _NOISE, _BITS, curves)
