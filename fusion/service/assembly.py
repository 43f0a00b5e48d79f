"""Sets the core up for a live network, on the machine's clocks.

The core runs on the monotonic clock. The wall clock numbers the first slot, dates estimates, and
is what the times in blocks are read against.
"""

import time

from fusion.core.accuracy import Accuracy
from fusion.core.blocks.centre import BlockCentre
from fusion.core.rules import Rules
from fusion.core.steered import SteeredCentre
from fusion.estimators.protocol import Estimator
from fusion.service.settings import ReferenceSettings

_STEP_SECONDS = 1e-4  # a smaller change of the wall clock is taken for measuring error
_SCORED_SECONDS = 2.0  # the least that the default window covers: 200 slots at 10 kHz are 20 ms
_LONGEST_WINDOW = 100_000  # slots; the score is worked out again for every scrape
_SPARSE_SECONDS = 60.0  # a reference counts for at least this long: its sensor may be slow


def assemble(
    estimator: Estimator, rules: Rules, reference: ReferenceSettings
) -> tuple[SteeredCentre | BlockCentre, Accuracy]:
    window = reference.window
    if not rules.block:
        # Counting from the Unix time in milliseconds keeps clear of an earlier run's slots.
        steered = SteeredCentre(estimator, rules, first_slot=time.time_ns() // 1_000_000)
        return steered, Accuracy(window, carry_over=bool(reference.sensor))
    centre = BlockCentre(estimator, rules, time.monotonic(), time.time(), may_hurry=True)
    if "window" not in reference.model_fields_set:
        window = min(max(window, round(_SCORED_SECONDS / rules.period)), _LONGEST_WINDOW)
    oldest, lag = _SPARSE_SECONDS / rules.period, centre.delay / rules.period + centre.backlog
    return centre, Accuracy(window, oldest=oldest, lag=lag, first_counts=True)


def follow_wall_clock(centre: BlockCentre) -> None:
    before, unix_time, after = time.monotonic(), time.time(), time.monotonic()
    least, most = unix_time - after, unix_time - before
    if not least - _STEP_SECONDS <= centre.wall_offset <= most + _STEP_SECONDS:
        centre.wall_offset = least
