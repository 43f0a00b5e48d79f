"""The error against the thresholds' spread σ_τ, beside the information that the bits carry."""

from collections.abc import Iterator

import numpy as np

from fusion.maths.information import slot_information
from onebit.paper.cases import Case
from onebit.paper.figures.captions import SWEPT_CQP, caption, curve_name
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.figures.sweeps import LIMITS, NMSE, thinned
from onebit.paper.measure import Effort, Measurements
from onebit.paper.methods import Method, Variant
from onebit.paper.setup import Setup
from onebit.paper.tuning import likely_spread

_SPREAD = Axis("spread", "spread σ_τ of the thresholds (signal units)")
_BITS = Axis("information", "I(θ; a slot's bits) (bits)", log=False)
# The spreads that are tried, about the likely best and closer near it.
_OCTAVES = (-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2)
_SWEPT = {Method.CQP: SWEPT_CQP, Method.LIKELIHOOD: Method.LIKELIHOOD}
_LEVELS = (Method.TRACK, *LIMITS)


class Spread:
    def __init__(self, setup: Setup, effort: Effort) -> None:
        self._white, self._run = setup.white, setup.white.run(0, effort.slots)
        self._marked = [Variant(Method.AUTO), Variant(Method.INFORMATIVE)]
        if setup.dither:
            self._marked.append(Variant(Method.CONFIGURED, setup.dither))
        self._spreads: dict[Case, list[float]] = {}
        for case in (setup.white, setup.coloured):
            middle = float(f"{likely_spread(case, case.run(0, effort.slots)):.1g}")
            self._spreads[case] = [middle * 2.0**octave for octave in thinned(_OCTAVES, effort)]

    def wanted(self) -> Iterator[tuple[Case, Variant]]:
        for case, spreads in self._spreads.items():
            swept = [Variant(method, spread) for method in _SWEPT for spread in spreads]
            yield from ((case, each) for each in (*swept, *self._marked, *map(Variant, _LEVELS)))

    def chart(self, scores: Measurements) -> Chart:
        white, coloured = (self._errors(case, scores) for case in self._spreads)
        panels = [white, self._information(), coloured]
        return Chart("spread", "How far to spread the thresholds", panels)

    def _errors(self, case: Case, scores: Measurements) -> Panel:
        spreads = self._spreads[case]

        def point(x: float, variant: Variant) -> Point:
            score = scores[case, variant]
            return Point(x, *score.nmse(), score.setting)

        curves = [
            Curve(name, [point(x, Variant(method, x)) for x in spreads])
            for method, name in _SWEPT.items()
        ]
        for variant in self._marked:
            mark = point(scores[case, variant].spread, variant)
            curves.append(Curve(variant.method, [mark], "mark"))
        for method in _LEVELS:
            ends = [point(x, Variant(method)) for x in (spreads[0], spreads[-1])]
            curves.append(Curve(curve_name(method, case), ends, "line"))
        return Panel(caption(case), _SPREAD, NMSE, curves)

    def _information(self) -> Panel:
        case = self._white
        std, ends = case.noise.typical_std, self._spreads[case]
        # θ's distance from the last estimate: one step of the signal, and the least possible error.
        distance = float(np.sqrt(np.mean(np.diff(self._run.truths) ** 2) + case.bound))
        spreads = np.geomspace(ends[0], ends[-1], 41)
        bits = slot_information(spreads / std, distance / std, case.nodes)
        curve = Curve("information", list(map(Point, spreads.tolist(), bits.tolist())), "line")
        title = f"the case on the left\nθ lies {distance:.2g} (RMS) from the last estimate"
        return Panel(title, _SPREAD, _BITS, [curve])
