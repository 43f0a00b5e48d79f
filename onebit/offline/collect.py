"""Joins the batches of a run into one `Estimates`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusion.core.bits import Bits
from fusion.core.estimation import recover_readings
from fusion.core.roster import natural_order
from fusion.estimators.protocol import Calibrating, Estimates, Estimator, Fault, FaultHistory
from fusion.maths.arrays import indices_in

_BLANK = Estimates.of([None], 0)  # gives each column's type, and its entry for a missing slot
_COLUMNS = ("values", "nodes", "stds", "saturated", "causes", "slots")


def collect(
    batches: Iterable[tuple[Bits, Estimates]],
    watched: Estimator | None = None,
    *,
    slots: int | None = None,
    readings_of: Sequence[str] | None = None,
) -> Estimates:
    """With `slots`, the rows are exactly the slots from 0 up to it, whichever were played.

    `watched` is the estimator at work, which is asked for its faults and offsets after each batch.
    A node counts as flagged throughout a batch at whose end it is flagged. The result has
    `readings` only for the ids in `readings_of`, in their order.
    """
    judge = watched if isinstance(watched, Calibrating) else None
    # As bytes, since a small array for each of millions of slots would not fit in memory.
    stored = {name: bytearray() for name in (*_COLUMNS, "readings")}
    failures: list[str] = []
    flagged: dict[str, list[int]] = {}
    reasons: dict[str, str] = {}
    roster: Sequence[str] = ()
    rows = range(0)
    for bits, found in batches:
        rows = range(rows.stop, rows.stop + len(found.values))
        for name in _COLUMNS:
            stored[name] += np.asarray(getattr(found, name), getattr(_BLANK, name).dtype).tobytes()
        failures += found.failures
        calibration = judge.calibration() if judge else None
        if calibration:
            for index in calibration.faults.nonzero()[0]:
                flagged.setdefault(bits.ids[index], []).extend(rows)
                reasons[bits.ids[index]] = Fault(calibration.faults[index]).reason
        if readings_of:
            if bits.ids is not roster:
                roster, order = bits.ids, indices_in(bits.ids, readings_of)
            readings = recover_readings(bits, found, calibration)[:, order]
            stored["readings"] += np.where(order >= 0, readings, np.nan).astype(float).tobytes()

    played = np.frombuffer(stored["slots"], np.int64)

    def on_slots(column: NDArray[Any], blank: Any) -> NDArray[Any]:
        if slots is None:
            return column
        whole = np.full((slots, *column.shape[1:]), blank, column.dtype)
        inside = (played >= 0) & (played < slots)
        whole[played[inside]] = column[inside]
        return whole

    columns: dict[str, Any] = {}
    for name in _COLUMNS:
        blank = getattr(_BLANK, name)
        columns[name] = on_slots(np.frombuffer(stored[name], blank.dtype), blank)
    if slots is not None:
        columns["slots"] = np.arange(slots)
    if readings_of:
        table = np.frombuffer(stored["readings"]).reshape(-1, len(readings_of))
        columns["readings"] = on_slots(table, np.nan)
    faults = {}
    for name in sorted(flagged, key=natural_order):
        if (when := on_slots(np.isin(range(len(played)), flagged[name]), False)).any():
            faults[name] = FaultHistory(when, reasons[name])
    return Estimates(**columns, failures=failures, faults=faults if judge else None)
