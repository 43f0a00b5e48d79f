"""A recording or a trace through an estimator."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fusion.core.bits import Bits
from fusion.core.estimation import estimate
from fusion.core.roster import natural_order
from fusion.core.rules import MAX_ALIGN, Rules
from fusion.core.trace import traced_bits
from fusion.estimators.protocol import Estimates
from fusion.maths.arrays import indices_in
from fusion.maths.scoring import Errors
from nodes.recordings.recording import Recording
from nodes.simulated.samples import Stretch
from onebit.offline.collect import collect
from onebit.offline.counted import play_counted
from onebit.offline.replay.lag_notes import LagNotes
from onebit.offline.rivals.compare import tuned_rivals
from onebit.offline.rivals.filters import median_of_known
from onebit.offline.rivals.tuned import Tuned
from onebit.settings import Settings
from onebit.settings.network import resolve_network
from onebit_base.errors import InputError

SKIP = 50


@dataclass(frozen=True, slots=True)
class Comparison:
    """The estimates of a recording beside its reference and the rivals: what a report shows."""

    recording: Recording
    estimator: str
    played: Estimates
    skipped: int
    """The first slots, which `errors` leaves out."""
    errors: Errors
    block: int | None
    bytes: int
    """What the nodes sent and received."""
    rivals: dict[str, Tuned]
    notes: Sequence[str] = ()
    """What the run has shown that may spoil the result."""


def replay_recording(
    recording: Recording,
    settings: Settings,
    skip: int,
    progress: Callable[[str, range], Iterable[int]],
    *,
    readings: bool,
    align: int | None = None,
) -> Comparison:
    """`align` is in slots, and stands for `slot.align`."""
    network = resolve_network(settings, recording.ids)
    _check_listed(recording.ids, network.roster, ", or choose the others with --only")
    if strangers := set(settings.trusted).difference(network.roster or recording.ids):
        raise InputError(f"trusted: {min(strangers)!r} is not one of the recording's nodes")
    block, whole = settings.slot.block, Stretch(recording.readings, recording.reference)
    estimator = network.recipe.build(for_blocks=bool(block))
    seconds = settings.slot.align if align is None else align * recording.period
    rules = Rules(recording.period, roster=network.roster, block=block, align=seconds)
    if rules.align_slots > MAX_ALIGN:
        raise InputError(f"slot.align: that is over {MAX_ALIGN:,} of the recording's slots")
    lags = LagNotes(recording, aligning=bool(seconds))
    thresholds = np.empty_like(recording.readings) if block else None
    playing = partial(progress, "Replaying")
    played, traffic = play_counted(
        estimator,
        recording.ids,
        rules,
        whole,
        playing,
        readings=readings,
        thresholds=thresholds,
        on_batch=lags.see,
    )
    truths = recording.reference[skip:]
    errors = Errors.of(played.values[skip:] - truths, truths)
    tuning, size = partial(progress, "Tuning the rivals"), traffic.total
    rivals = tuned_rivals(
        recording.readings, recording.reference, skip, size, block, thresholds, tuning
    )
    return Comparison(
        recording, settings.estimator, played, skip, errors, block, size, rivals, lags.notes()
    )


def traced_ids(path: Path) -> list[str]:
    """Every node that is in a trace at some time."""
    rosters = {tuple(bits.ids) for bits in traced_bits(path)}
    return sorted(set().union(*rosters), key=natural_order)


def replay_trace(
    path: Path, settings: Settings, readings_of: Sequence[str] | None = None
) -> Estimates:
    """The slot logic has had its say already, so the bits go straight to the estimator."""
    opening = next(traced_bits(path))
    network = resolve_network(settings, opening.ids)
    estimator = network.recipe.build(for_blocks=opening.blocks is not None)

    def slots() -> Iterator[tuple[Bits, Estimates]]:
        known: Sequence[str] = ()
        for traced in traced_bits(path):
            if (ids := traced.ids) is not known:
                _check_listed(ids, network.roster)
                known, roster = ids, network.roster or ids
                order = indices_in(ids, roster)
                estimator.enrol(roster)
            thresholds = np.where(order >= 0, traced.thresholds.take(order, axis=-1), 0)
            signs = np.where(order >= 0, traced.signs.take(order, axis=-1), 0)
            bits = replace(traced, ids=roster, thresholds=thresholds, signs=signs)
            yield bits, estimate(estimator, bits)

    return collect(slots(), estimator, readings_of=readings_of)


def _check_listed(ids: Sequence[str], roster: Sequence[str] | None, advice: str = "") -> None:
    if roster and (strangers := set(ids).difference(roster)):
        raise InputError(
            f"the node {min(strangers)!r} is not in the roster; add it to the settings{advice}"
        )


def advice(recording: Recording, settings: Settings) -> list[str]:
    """What may spoil the result, and can be said before the run."""
    notes = settings.without_effect()
    if len(recording.ids) == 1:
        notes.append("There is only one node. If a column names the nodes, give it with --node.")
    if _has_wild_reference(recording):
        notes.append("Some readings lie far off and spoil the reference; see --missing or --valid.")
    blind = not (settings.slot.block or "start" in settings.model_fields_set)
    if len(recording.times) < 2 * SKIP and blind:
        notes.append("So few slots may all go on finding the signal; set `start` near it.")
    return notes


def _has_wild_reference(recording: Recording) -> bool:
    """Whether stray readings drag the mean from the median much further than the signal moves."""
    readings = recording.readings[~np.isnan(recording.reference)]
    if recording.reference_name or not len(readings):
        return False
    medians = median_of_known(readings.T)
    drag = np.abs(recording.reference[~np.isnan(recording.reference)] - medians)
    return bool(drag.max() > 10 * (np.ptp(medians) + np.median(drag)))


def slots_to_skip(slots: int, wanted: int | None) -> int:
    """The estimator starts blind, so its first slots are left out: by default, half at most."""
    if wanted is not None and not 0 <= wanted < slots:
        raise InputError(f"--skip must be from 0 to {slots - 1}: the recording has {slots} slots")
    return min(SKIP, slots // 2) if wanted is None else wanted
