"""Every rival on one recording, each held to the bytes that our run took."""

from collections.abc import Callable, Iterable
from functools import partial

from fusion.maths.arrays import Floats
from onebit.offline.rivals.plain import thinned_errors
from onebit.offline.rivals.traffic import least_thinning
from onebit.offline.rivals.tuned import WIDTHS, Rivals, Tuned


def tuned_rivals(
    readings: Floats,
    reference: Floats,
    skip: int,
    budget: int,
    block: int | None,
    thresholds: Floats | None,
    progress: Callable[[range], Iterable[int]] = iter,
) -> dict[str, Tuned]:
    """Each rival at its best width. `thresholds` are those that the nodes steered, if they did."""
    rivals = Rivals(readings, reference, skip)
    # Where two widths allow the same m, the wider one is the better.
    slots, nodes = readings.shape
    widths = {least_thinning(budget, slots, nodes, block or 1, bits): bits for bits in WIDTHS}
    trials = [
        (name, partial(rival, bits, m))
        for name, rival in (("filtered", rivals.filtered), ("in_turns", rivals.in_turns))
        for m, bits in widths.items()
    ]
    if thresholds is not None:
        trials.append(("low_pass", partial(rivals.low_pass, thresholds)))
    best: dict[str, Tuned] = {}
    for number in progress(range(len(trials))):
        name, trial = trials[number]
        found = trial()
        best[name] = min(best.get(name, found), found, key=lambda each: each.errors.rmse or 0)
    return best


def plain_rivals(
    readings: Floats, reference: Floats, skip: int, budget: int, block: int | None
) -> tuple[int, dict[str, float | None]]:
    """The least m that fits at 16 bits a number, and each one's RMSE."""
    m = least_thinning(budget, len(readings), readings.shape[1], block or 1, 16)
    return m, {
        "every_mth": thinned_errors(readings, reference, skip, m, averaged=False).rmse,
        "mean_of_m": thinned_errors(readings, reference, skip, m, averaged=True).rmse,
    }
