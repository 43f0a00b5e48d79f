"""The Python API: solve one slot, run the loop or replay a recording, on the service's core."""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from broker.blocks import MAX_READINGS
from fusion.core.rules import MAX_ALIGN, Rules
from fusion.estimators.protocol import Estimate, Estimates, Estimator
from fusion.estimators.recipe import Recipe
from fusion.estimators.settling import find_cause
from fusion.maths.arrays import Floats, Signs
from fusion.maths.cqp import SolverError, SolverFactory, solve_cqp
from fusion.maths.noise import Noise
from fusion.maths.solvers import SOLVERS
from nodes.link import compare
from nodes.simulated.samples import Stretch
from onebit.offline.counted import play_counted
from onebit.offline.driver import Driver
from onebit_base.errors import InputError

_LARGEST = 1e100  # of a reading, as in a file: sums of squares must stay finite
_NODES_A_SLOT = 10  # with more than this, an array is likely to be the wrong way round


def solve(
    thresholds: ArrayLike,
    bits: ArrayLike,
    noise: Noise | None = None,
    *,
    solver: str = "piqp",
) -> Estimate:
    """The CQP's estimate for one slot.

    A bit is 1 or True where the reading was at or above its threshold; 0, -1 or False where it
    was below; and None or NaN where the node did not answer.
    """
    signs = _signs(bits, len(_row(thresholds, "thresholds")))
    levels = _answered(thresholds, signs)
    if not signs.any():
        raise InputError("there is no bit to estimate from")
    set_up = _solver(solver)(_fitted(noise, len(levels)) or Noise(), len(levels))
    value = solve_cqp(set_up, levels, signs)
    one_sided = not ((signs > 0).any() and (signs < 0).any())
    cause = find_cause(found=not one_sided, learned=True, agreed=True)
    return Estimate(value, int(np.count_nonzero(signs)), None, one_sided, not cause, cause)


class Loop:
    """The whole method, a slot at a time. The arguments mean what the settings of that name do."""

    def __init__(
        self,
        nodes: int | Sequence[str],
        noise: Noise | None = None,
        *,
        estimator: str | Estimator = "cqp",
        dither: str | float | Noise = "auto",
        solver: str = "piqp",
        trusted: Collection[str] = (),
        start: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        ids = list(map(str, range(nodes) if isinstance(nodes, int | np.integer) else nodes))
        if not ids or len(set(ids)) < len(ids):
            raise InputError("nodes: expected a number above 0, or distinct ids")
        recipe = _recipe(ids, estimator, noise, dither, solver, trusted, start, seed)
        self._ids = ids
        self._estimator = recipe.build()
        self._driver = Driver(self._estimator, ids, Rules(roster=ids))

    @property
    def offsets(self) -> dict[str, float]:
        """Each node's learned offset. Empty for an estimator that learns none."""
        known = self._driver.centre.calibration()
        return dict(zip(self._ids, known.offsets.tolist(), strict=True)) if known else {}

    @property
    def faulty(self) -> list[str]:
        """The nodes whose bits are now left out."""
        known = self._driver.centre.calibration()
        return [self._ids[index] for index in np.flatnonzero(known.faulty)] if known else []

    def thresholds(self) -> Floats:
        """This slot's thresholds, one a node. They stay the same until `update`."""
        return self._driver.thresholds()

    def update(
        self, bits: ArrayLike, noise: Noise | None = None, *, thresholds: ArrayLike | None = None
    ) -> Estimate | None:
        """End the slot with its bits, as `solve` takes them; None where there were none.

        A `noise` replaces the covariance from this slot on. Give `thresholds` if the bits answer
        others than the loop's own.
        """
        signs = _signs(bits, len(self._ids))
        levels = None if thresholds is None else _answered(thresholds, signs)
        return self._close(signs, noise, levels)

    def step(self, readings: ArrayLike, noise: Noise | None = None) -> Estimate | None:
        """Play the nodes too: compare each reading with its threshold, and `update`."""
        values = _row(readings, "readings", len(self._ids))
        return self._close(compare(values, self.thresholds()), noise)

    def _close(
        self, signs: Signs, noise: Noise | None, thresholds: Floats | None = None
    ) -> Estimate | None:
        if _fitted(noise, len(self._ids)):
            if not hasattr(self._estimator, "noise"):
                raise InputError("noise: an estimator of your own is not told the covariance")
            self._estimator.noise = noise
        _, found = self._driver.update(signs, thresholds)
        if found.failures:
            raise SolverError(found.failures[0])
        estimate = found.row(0)
        return None if math.isnan(estimate.value) else estimate


def replay(
    readings: ArrayLike,
    *,
    estimator: str | Estimator = "cqp",
    block: int | None = None,
    align: int = 0,
    period: float = 1.0,
    noise: Noise | None = None,
    dither: str | float | Noise = "auto",
    solver: str = "piqp",
    trusted: Collection[str] = (),
    start: float = 0.0,
    seed: int | None = 0,
) -> Estimates:
    """Play an array of slots by nodes, with NaN for a gap, as `onebit replay` plays a file.

    The result has `values`, `stds`, `settled` and `causes`, one a slot, and `readings`: each node's
    reading as recovered from the bits. The nodes' ids are "0", "1" and so on, as in `Loop`.
    `align` is how many slots the nodes' clocks may be apart.
    """
    table = _table(readings)
    if block is not None and not (_is_whole(block) and 1 <= block <= MAX_READINGS):
        raise InputError(f"block: expected a whole number from 1 to {MAX_READINGS:,}, or None")
    if not (_is_whole(align) and 0 <= align <= MAX_ALIGN):
        raise InputError(f"align: expected a whole number of slots from 0 to {MAX_ALIGN:,}")
    if align and not block:
        raise InputError("align: needs `block`, since only nodes that send blocks have clocks")
    if not (isinstance(period, Real) and 0 < period < math.inf):
        raise InputError("period: expected seconds, above 0")
    ids = [str(number) for number in range(table.shape[1])]
    recipe = _recipe(ids, estimator, noise, dither, solver, trusted, start, seed)
    # As in the command: only a covariance with an entry for each node needs a fixed roster.
    listed = any(isinstance(each, Noise) and each.size for each in (noise, dither))
    rules = Rules(float(period), roster=ids if listed else None, block=block and int(block))
    rules = replace(rules, align=int(align) * rules.period)
    # A node without any reading takes no part, as in a file.
    active = np.arange(len(ids)) if listed else np.flatnonzero(~np.isnan(table).all(axis=0))
    whole = Stretch(table[:, active], np.full(len(table), np.nan))
    built = recipe.build(for_blocks=bool(block))
    played, _ = play_counted(built, [ids[i] for i in active], rules, whole, readings=True)
    table[:, active] = played.readings
    return replace(played, readings=table)


def _recipe(
    ids: Sequence[str],
    estimator: str | Estimator,
    noise: Noise | None,
    dither: str | float | Noise,
    solver: str,
    trusted: Collection[str],
    start: float,
    seed: int | None,
) -> Recipe:
    if not np.isfinite(start):
        raise InputError("start: expected a finite number")
    if strangers := [name for name in trusted if name not in ids]:
        raise InputError(f"trusted: {strangers[0]!r} is not one of the nodes, such as {ids[0]!r}")
    _fitted(noise, len(ids))
    if isinstance(dither, Noise):
        dither.check_fits(len(ids))
    return Recipe(estimator, noise, dither, _solver(solver), trusted, start, seed)


def _table(readings: ArrayLike) -> Floats:
    """A copy, with NaN wherever an entry is masked or not finite."""
    try:
        given: Any = np.ma.asarray(readings)
        if given.dtype.kind not in "iufO":
            raise TypeError
        table: Floats = np.array(given.astype(np.float64).filled(np.nan), order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError("readings: expected real numbers, in rows of one length") from None
    if table.ndim != 2 or not table.size:
        raise InputError(f"readings: expected slots by nodes, not the shape {table.shape}")
    table[np.isinf(table)] = np.nan
    if np.isnan(table).all():
        raise InputError("readings: there are only gaps")
    if np.nanmax(np.abs(table)) > _LARGEST:
        raise InputError(f"readings: a number is beyond the limit of {_LARGEST:g}")
    slots, nodes = table.shape
    if nodes > _NODES_A_SLOT * max(slots, 10):
        doubt = f"readings: taken as {slots:,} slots of {nodes:,} nodes; if not, pass readings.T"
        warnings.warn(doubt, stacklevel=3)
    return table


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _answered(thresholds: ArrayLike, signs: Signs) -> Floats:
    """A node without a bit needs no threshold."""
    levels = _row(thresholds, "thresholds", len(signs))
    if not np.isfinite(levels[signs != 0]).all():
        raise InputError("every bit needs a finite threshold")
    return np.where(np.isfinite(levels), levels, 0)


def _fitted(noise: Noise | None, nodes: int) -> Noise | None:
    if not isinstance(noise, Noise | None):
        raise InputError("noise: expected Noise(std) or Noise.full(matrix)")
    if noise:
        noise.check_fits(nodes)
    return noise


def _solver(name: str) -> SolverFactory:
    if name not in SOLVERS:
        raise InputError(f"solver: expected {' or '.join(SOLVERS)}")
    return SOLVERS[name]


def _row(values: ArrayLike, what: str, size: int | None = None) -> Floats:
    try:
        row = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be numbers") from None
    if row.ndim != 1 or size not in (None, len(row)):
        raise InputError(f"expected {size or 'a row of'} {what}, not the shape {row.shape}")
    return row


def _signs(bits: ArrayLike, size: int) -> Signs:
    row = _row(bits, "bits", size)
    if not (np.isin(row, (-1, 0, 1)) | np.isnan(row)).all():
        raise InputError("a bit is 1, 0 or -1, or None where it is missing")
    return compare(row, np.ones(size))
