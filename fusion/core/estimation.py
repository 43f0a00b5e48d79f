"""From bits to estimates and readings, with any estimator: live, offline and from a trace."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fusion.core.bits import ALIGNED, Bits
from fusion.core.blocks.grid import midpoints
from fusion.estimators.protocol import Batching, Calibration, Estimate, Estimates, Estimator
from fusion.estimators.settling import Cause
from fusion.maths.arrays import Floats
from fusion.maths.cqp import SolverError


def never() -> bool:
    return False


def estimate(
    estimator: Estimator,
    bits: Bits,
    *,
    asked: bool = False,
    hurried: bool = False,
    out_of_time: Callable[[], bool] = never,
) -> Estimates:
    """`asked` says that the estimator has been asked for this slot's thresholds already.

    An estimator that goes slot by slot stops early, with fewer rows, once it is `out_of_time`.
    """
    found = _update(estimator, bits, asked, hurried, out_of_time)
    if bits.misalignment == ALIGNED:
        return found
    if bits.misalignment.severe:
        found.causes[found.settled] = Cause.DISAGREEMENT
    return replace(found, stds=np.hypot(found.stds, bits.misalignment.std))


def _update(
    estimator: Estimator, bits: Bits, asked: bool, hurried: bool, out_of_time: Callable[[], bool]
) -> Estimates:
    if bits.blocks is not None and isinstance(estimator, Batching):
        block = max((each.block.readings for each in bits.arrived), default=1)
        try:
            batch = estimator.update_many(
                bits.thresholds, bits.signs, bits.count, block=block, hurried=hurried
            )
        except SolverError as error:
            return Estimates.of([None] * bits.count, bits.first, [str(error)] * bits.count)
        batch.causes[np.isnan(batch.values)] = Cause.NO_ESTIMATE
        return replace(batch, slots=np.arange(bits.first, bits.first + bits.count))
    found: list[Estimate | None] = []
    failures = []
    for row in range(bits.count):
        if row and out_of_time():
            break
        if not asked:
            estimator.thresholds()  # the protocol promises this call before each update
        try:
            found.append(estimator.update(bits.thresholds[row], bits.signs[row]))
        except SolverError as error:
            found.append(None)
            failures.append(str(error))
    return Estimates.of(found, bits.first, failures)


def recover_readings(bits: Bits, found: Estimates, calibration: Calibration | None) -> Floats:
    """`found.readings`, or the centre's own guess where the estimator gives none."""
    if found.readings is not None:
        return found.readings
    count = len(found.values)
    if bits.blocks is not None:
        guess = midpoints(bits.blocks, bits.ids, bits.first, count)
    else:
        guess = found.values[:, None] + (calibration.offsets if calibration else 0)
    # Each bit says on which side of its threshold the reading lay.
    thresholds, signs = bits.thresholds[:count], bits.signs[:count]
    readings = np.where(signs > 0, np.fmax(guess, thresholds), np.fmin(guess, thresholds))
    readings[signs == 0] = np.nan
    return readings
