"""The figures against time: a signal being followed, and a constant being learned or not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fusion.maths.arrays import Floats
from nodes.simulated.settings import SignalSettings
from onebit.paper.cases import Case
from onebit.paper.figures.captions import caption
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.figures.sweeps import LIMITS
from onebit.paper.measure import Effort, Measurements
from onebit.paper.methods import Method, Variant, with_plugin

_TIME = Axis("milliseconds", "time (ms)", log=False)
_VALUE = Axis("value", "θ and its estimates (signal units)", log=False)
_ERROR = Axis("rms_error", "RMS error over the runs (signal units)")
_SLOT = Axis("slot", "slot")
_ERRORS_A_POINT = 100  # a curve is smoothed until each point rests on about this many
_SHOWN = (Method.MEAN, Method.CQP, Method.TRACK)


class Tracking:
    def __init__(self, case: Case, effort: Effort) -> None:
        self._case, self._slots, self._runs = case, effort.slots, effort.runs
        self._shown = with_plugin(_SHOWN, case)

    def wanted(self) -> Iterator[tuple[Case, Variant]]:
        return ((self._case, Variant(method)) for method in (*self._shown, *LIMITS))

    def chart(self, scores: Measurements) -> Chart:
        case = self._case
        times = 1000 * np.arange(self._slots) / case.simulation.sample_rate
        # A sine repeats, and a closer look shows the errors.
        shown = slice(self._slots * 7 // 10 if case.simulation.signal.kind == "sine" else 0, None)
        found = {variant.method: scores[case, variant] for _, variant in self.wanted()}

        def line(name: str, values: Floats) -> Curve:
            return _line(name, times[shown], values[shown])

        estimates = [
            replace(line(method, found[method].example), shape="dots") for method in self._shown
        ]
        signal = line("signal", case.run(0, self._slots).truths)
        errors = [
            line(method, _rms(score.squared_errors, self._runs)) for method, score in found.items()
        ]
        panels = [
            Panel(f"{caption(case)}: one run", _TIME, _VALUE, [signal, *estimates]),
            Panel(f"{caption(case)}: all runs", _TIME, replace(_ERROR, log=False), errors),
        ]
        return Chart("fig1b-tracking", "Fig. 1b by its caption: following the signal", panels)


class Constant:
    """The paper repeats its steps "until convergence"."""

    _METHODS = (Method.CQP, Method.AUTO, Method.TRACK, *LIMITS)

    def __init__(self, case: Case, effort: Effort) -> None:
        self._runs = effort.runs
        given = case.simulation.signal
        level = given.offset + given.amplitude or 1.0
        signal = SignalSettings(kind="constant", amplitude=level)
        simulation = case.simulation.model_copy(update={"signal": signal})
        self._case = replace(case, simulation=simulation, start=level - 3 * case.noise.typical_std)

    def wanted(self) -> Iterator[tuple[Case, Variant]]:
        return ((self._case, Variant(each)) for each in with_plugin(self._METHODS, self._case))

    def chart(self, scores: Measurements) -> Chart:
        curves = []
        for case, variant in self.wanted():
            errors = _rms(scores[case, variant].squared_errors, self._runs)
            curves.append(
                _line(variant.method, np.arange(1, len(errors) + 1, dtype=np.float64), errors)
            )
        panel = Panel(f"{caption(self._case)}, starting 3σ away", _SLOT, _ERROR, curves)
        return Chart("constant", "A fixed parameter: does the estimate converge?", [panel])


def _rms(squares: Floats, runs: int) -> Floats:
    """Few runs would draw only noise, so neighbouring slots make up the number.

    The first slots take fewer neighbours, because the error still falls quickly there.
    """
    reaches = np.minimum(_ERRORS_A_POINT // runs // 2, np.arange(len(squares)) // 4)
    return np.sqrt([squares[k - reach : k + reach + 1].mean() for k, reach in enumerate(reaches)])


def _line(name: str, xs: Floats, ys: Floats) -> Curve:
    return Curve(name, list(map(Point, xs.tolist(), ys.tolist())), "line")
