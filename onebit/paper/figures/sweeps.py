"""The figures of NMSE against one parameter: which cases they need, and who enters them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fusion.maths.noise import MAX_DENSE_NODES
from onebit.paper.cases import Case
from onebit.paper.figures.captions import caption, curve_name, signal_caption
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.measure import Effort, Measurements
from onebit.paper.methods import Method, Variant, with_plugin
from onebit.paper.setup import Setup

NMSE = Axis("nmse", "NMSE (no unit)")
_NODES = Axis("nodes", "number of nodes N")
_POWER = Axis("total_power", "total noise power, trace of Σ (signal units²)")
_RATE = Axis("sample_rate", "sample rate (slots a second)")
_RHO = Axis("correlation", "correlation ρ of neighbouring nodes", log=False)

LIMITS = (Method.BOUND, Method.UNQUANTIZED, Method.KALMAN)
_EVERYONE = (Method.MEAN, Method.CQP, Method.AUTO, Method.LIKELIHOOD, Method.TRACK, *LIMITS)
_RULES = (Method.CQP, Method.AUTO, Method.INFORMATIVE)
_ASSUMPTIONS = (Method.CQP, Method.DIAGONAL, Method.WHITE)
_Item = TypeVar("_Item")


@dataclass(frozen=True, slots=True)
class Sweep:
    """One panel."""

    title: str
    axis: Axis
    cases: dict[float, Case]
    methods: Sequence[Method]
    relative: str | None = None
    """The label of a y axis that divides by the NMSE of the CQP at its best fixed spread."""

    def panel(self, scores: Measurements) -> Panel:
        def point(x: float, case: Case, method: Method) -> Point:
            score = scores[case, Variant(method)]
            unit = scores[case, Variant(Method.CQP)] if self.relative else None
            return Point(x, *score.nmse(unit), score.setting)

        first = next(iter(self.cases.values()))
        curves = [
            Curve(
                curve_name(method, first),
                [point(x, case, method) for x, case in self.cases.items()],
            )
            for method in with_plugin(self.methods, first)
        ]
        y = Axis("nmse_ratio", self.relative, log=False) if self.relative else NMSE
        return Panel(self.title, self.axis, y, curves)


@dataclass(frozen=True, slots=True)
class Sweeps:
    name: str
    title: str
    panels: Sequence[Sweep]

    def wanted(self) -> Iterator[tuple[Case, Variant]]:
        for sweep in self.panels:
            for case in sweep.cases.values():
                yield from ((case, Variant(method)) for method in with_plugin(sweep.methods, case))

    def chart(self, scores: Measurements) -> Chart:
        return Chart(self.name, self.title, [sweep.panel(scores) for sweep in self.panels])


def thinned(values: Sequence[_Item], effort: Effort) -> Sequence[_Item]:
    return values[::2] if effort.sparse else values


def sweeps(setup: Setup, effort: Effort) -> list[Sweeps]:
    white, coloured = setup.white, setup.coloured
    by_nodes = Sweep(caption(white, nodes=False), _NODES, _fleets(white, effort), _EVERYONE)
    powers = [coloured.power * k for k in thinned((1, 0.2, 5, 25, 125), effort)]
    by_power = Sweep(
        caption(coloured, level=False),
        _POWER,
        {power: coloured.with_power(power) for power in sorted(powers)},
        _EVERYONE,
    )
    sharing = Sweep(
        caption(coloured, nodes=False, level=False) + f", total power {coloured.power:.4g}",
        _NODES,
        {n: case.with_power(coloured.power) for n, case in _fleets(coloured, effort).items()},
        _EVERYONE,
    )
    rates = [white.simulation.sample_rate * k for k in thinned((0.1, 0.3, 1, 3, 10), effort)]
    by_rate = Sweep(
        caption(white, rate=False), _RATE, {r: white.with_sample_rate(r) for r in rates}, _RULES
    )
    rules = [
        replace(sweep, methods=_RULES, relative="NMSE / NMSE at the best fixed σ_τ")
        for sweep in (by_nodes, by_power, by_rate)
    ]
    return [
        Sweeps("fig1b-nodes", "Fig. 1b by its text: error against N in white noise", [by_nodes]),
        Sweeps("fig2a-power", "Fig. 2a: error against the power of coloured noise", [by_power]),
        Sweeps("fig2b-nodes", "Fig. 2b: error against N at a fixed total power", [sharing]),
        Sweeps("dither-rules", "Two rules for σ_τ against the best fixed value", rules),
        Sweeps(
            "correlation",
            "What the CQP loses by ignoring the covariance",
            _ignoring(coloured, by_power, effort),
        ),
    ]


def _fleets(case: Case, effort: Effort) -> dict[float, Case]:
    # A covariance given in full says nothing of further nodes.
    growing = not isinstance(case.correlation, np.ndarray)
    shares = (1, 0.3, 0.1, 3) if growing else (1, 0.3, 0.1)
    sizes = {max(round(case.nodes * share), 2) for share in thinned(shares, effort)}
    return {n: case.with_nodes(n) for n in sorted({min(n, MAX_DENSE_NODES) for n in sizes})}


def _ignoring(coloured: Case, by_power: Sweep, effort: Effort) -> list[Sweep]:
    label = "NMSE / NMSE of the CQP that knows Σ"
    rhos = thinned((0.0, 0.5, 0.8, 0.9, 0.97), effort)
    panels = []
    for name, pattern, methods in (
        ("equal nodes", [1.0], (Method.CQP, Method.WHITE)),
        ("every other node has 3 times the σ", [1.0, 3.0], _ASSUMPTIONS),
    ):
        fleet = replace(coloured, stds=np.resize(pattern, coloured.nodes))
        cases = {rho: replace(fleet.with_power(coloured.power), correlation=rho) for rho in rhos}
        title = f"{signal_caption(coloured)}\nN = {fleet.nodes}, total power {coloured.power:.4g}"
        panels.append(Sweep(f"{title}\n{name}", _RHO, cases, methods, label))
    return [*panels, replace(by_power, methods=(Method.CQP, Method.WHITE), relative=label)]
