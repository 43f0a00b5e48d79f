"""Error against bytes: both ways of running, and rivals that send fewer full readings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusion.core.rules import Rules
from fusion.maths.scoring import Errors
from nodes.simulated.samples import Stretch
from onebit.offline.counted import play_counted
from onebit.offline.rivals import in_turns_errors, rival_bytes, rival_errors
from onebit.paper.cases import Case, Run
from onebit.paper.figures.captions import caption
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.figures.sweeps import NMSE, thinned
from onebit.paper.measure import Effort, Measurements
from onebit.paper.methods import Entrant

_BYTES = Axis("bytes_a_reading", "MQTT bytes for each reading of a node, both ways")
_BLOCKS = (16, 64, 256, 512, 1024)
_EVERY = (1, 2, 4, 8, 16, 32, 64)
_MOST_RUNS = 3  # they are long, so a few are enough
_STEERED_SHARE = 4  # a steered slot is slow to play, and needs no long run


@dataclass(frozen=True, slots=True)
class ErrorAgainstBytes:
    case: Case
    effort: Effort

    def wanted(self) -> Iterator[tuple[Case, Entrant]]:
        """Its runs must hold whole blocks, so it shares none with the other figures."""
        return iter(())

    def chart(self, _: Measurements) -> Chart:
        effort, longest = self.effort, max(_BLOCKS)
        slots, count = (longest, 1) if effort.sparse else (4 * longest, _MOST_RUNS)
        runs = [self.case.run(number, slots) for number in range(min(count, effort.runs))]
        curves = []
        for name in ("cqp", "track"):
            points = [self._ours(name, block, runs) for block in thinned(_BLOCKS, effort)]
            curves.append(Curve(f"{name}-blocks", points))
            short = [self.case.run(n, slots // _STEERED_SHARE) for n in range(len(runs))]
            curves.append(Curve(f"{name}-steered", [self._ours(name, None, short)], "mark"))
        for name in ("every-mth", "mean-of-m", "in-turns"):
            curves.append(Curve(name, [_rival(name, m, runs) for m in thinned(_EVERY, effort)]))
        panel = Panel(caption(self.case), _BYTES, NMSE, curves)
        return Chart("bytes", "Error against bytes: blocks, thresholds and rivals", [panel])

    def _ours(self, name: str, block: int | None, runs: list[Run]) -> Point:
        case, nmses, sizes = self.case, [], []
        ids = [str(seat) for seat in range(case.nodes)]
        rules = Rules(1 / case.simulation.sample_rate, block=block)
        for run in runs:
            estimator = case.recipe(name, run).build(for_blocks=bool(block))
            played, traffic = play_counted(estimator, ids, rules, Stretch(run.readings, run.truths))
            truths = run.truths[run.scored]
            nmses.append(Errors.of(played.values[run.scored] - truths, truths).nmse)
            sizes.append(traffic.total / run.readings.size)
        return _point(float(np.mean(sizes)), nmses, f"block {block}" if block else "")


def _rival(name: str, m: int, runs: list[Run]) -> Point:
    """Its messages span as many slots as our longest block."""
    slots, nmses = len(runs[0].truths), []
    for run in runs:
        readings = np.where(np.isfinite(run.readings), run.readings, np.nan)
        scored = readings, run.truths, run.scored.start, m
        if name == "in-turns":
            nmses.append(in_turns_errors(*scored).nmse)
        else:
            nmses.append(rival_errors(*scored, averaged=name == "mean-of-m").nmse)
    return _point(rival_bytes(slots, m, max(_BLOCKS)) / slots, nmses, f"m {m}")


def _point(size: float, found: list[float | None], setting: str) -> Point:
    nmses = np.array(found, np.float64)
    error = np.std(nmses, ddof=1) / len(nmses) ** 0.5 if len(nmses) > 1 else np.nan
    return Point(size, float(np.mean(nmses)), float(error), setting)
