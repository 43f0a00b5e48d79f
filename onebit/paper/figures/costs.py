"""Error against bytes: both ways of running, and rivals that send fewer full readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from broker.arrays.steering import Steering
from fusion.core.rules import Rules
from fusion.maths.arrays import Floats
from fusion.maths.scoring import Errors
from nodes.simulated.samples import Stretch
from onebit.offline.counted import play_counted
from onebit.offline.rivals.traffic import rival_bytes
from onebit.offline.rivals.tuned import WIDTHS, Rivals, Tuned
from onebit.paper.cases import Case, Run
from onebit.paper.figures.captions import caption
from onebit.paper.figures.chart import Axis, Chart, Curve, Panel, Point
from onebit.paper.figures.sweeps import NMSE, thinned
from onebit.paper.measure import Effort, Measurements
from onebit.paper.methods import Variant

_BYTES = Axis("bytes_a_reading", "MQTT bytes for each reading of a node, both ways")
_BLOCKS = (16, 64, 256, 512, 1024)
_PAYLOADS = (16, 8, 4, 2, 1, 0.5, 0.25)  # a rival's bits a reading
_RUN_OUT = 64  # last slots in which a rival is not scored: its filter has no future there
_MOST_RUNS = 3  # they are long, so a few are enough
_STEERED_SHARE = 4  # a steered slot is slow to play, and needs no long run


@dataclass(frozen=True, slots=True)
class ErrorAgainstBytes:
    case: Case
    effort: Effort

    def wanted(self) -> Iterator[tuple[Case, Variant]]:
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
        rivals = list(map(_rivals, runs))
        for name, rival in (("filtered", Rivals.filtered), ("in-turns", Rivals.in_turns)):
            payloads = thinned(_PAYLOADS, effort)
            curves.append(Curve(name, [_with_adc(rival, p, rivals, slots) for p in payloads]))
        curves.append(_low_pass(rivals, runs, curves[0]))
        panel = Panel(caption(self.case), _BYTES, NMSE, curves)
        return Chart("bytes", "Error against bytes: blocks, thresholds and rivals", [panel])

    def _ours(self, name: str, block: int | None, runs: list[Run]) -> Point:
        case, nmses, sizes = self.case, [], []
        ids = [str(number) for number in range(case.nodes)]
        rules = Rules(1 / case.simulation.sample_rate, block=block)
        for run in runs:
            estimator = case.recipe(name, run).build(for_blocks=bool(block))
            played, traffic = play_counted(estimator, ids, rules, Stretch(run.readings, run.truths))
            truths = run.truths[run.scored]
            nmses.append(Errors.of(played.values[run.scored] - truths, truths).nmse)
            sizes.append(traffic.total / run.readings.size)
        return _point(float(np.mean(sizes)), nmses, f"block {block}" if block else "")


def _finite_readings(run: Run) -> Floats:
    return np.where(np.isfinite(run.readings), run.readings, np.nan)


def _rivals(run: Run) -> Rivals:
    truths = run.truths.copy()
    truths[-_RUN_OUT:] = np.nan
    return Rivals(_finite_readings(run), truths, run.scored.start)


def _with_adc(
    rival: Callable[[Rivals, int, int], Tuned], payload: float, rivals: list[Rivals], slots: int
) -> Point:
    """At its best width. Its messages span as many slots as our longest block."""
    points = []
    for bits in (width for width in WIDTHS if width >= payload):
        m = round(bits / payload)
        nmses = [rival(each, bits, m).errors.nmse for each in rivals]
        size = rival_bytes(slots, m, max(_BLOCKS), bits) / slots
        points.append(_point(size, nmses, f"m {m}, {bits} bits"))
    return min(points, key=lambda point: point.y)


def _low_pass(rivals: list[Rivals], runs: list[Run], blocks: Curve) -> Curve:
    """It reads our own blocks, and the thresholds in them do not depend on their length."""
    nmses = [
        each.low_pass(Steering(run.readings.shape[1]).steer(_finite_readings(run))[0]).errors.nmse
        for each, run in zip(rivals, runs, strict=True)
    ]
    return Curve("low-pass", [_point(point.x, nmses, point.setting) for point in blocks.points])


def _point(size: float, found: list[float | None], setting: str) -> Point:
    nmses = np.array(found, np.float64)
    error = np.std(nmses, ddof=1) / len(nmses) ** 0.5 if len(nmses) > 1 else np.nan
    return Point(size, float(np.mean(nmses)), float(error), setting)
