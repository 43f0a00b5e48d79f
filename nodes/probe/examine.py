"""The whole examination of one node, and its report."""

import contextlib
import statistics
from dataclasses import dataclass

import numpy as np

from nodes.probe.dialogue import Dialogue
from nodes.probe.sweep import WIDEST, Inference, infer
from onebit_base.errors import OnebitError

_TRIES = 3  # so that one lost message is no verdict
_TRIES_BESIDE_A_CENTRE = 10  # a node may pass over our question for the centre's newer one
_TOLERATED_LOSS = 0.05  # the share of questions that a sound node on a radio may miss


@dataclass(frozen=True, slots=True)
class Examination:
    reading: float | None
    noise: float | None
    asked: int
    answered: int
    median_seconds: float | None
    slowest_seconds: float | None
    departures: dict[str, str]


class _NoBitError(Exception):
    pass


def examine(dialogue: Dialogue, start: float, samples: int, deadline: float) -> Examination:
    """`start` is where the search begins, and `deadline` what the centre allows an answer."""
    dialogue.begin()
    found = None
    try:
        found = infer(
            lambda threshold: _insist(dialogue, repr(threshold)),
            start,
            samples,
            np.random.default_rng(0),
        )
        if found is None:
            dialogue.note(
                "stuck",
                f"the bit does not follow the threshold within ±{WIDEST:g}: "
                "it is stuck or random, or the threshold's sign is lost",
            )
    except _NoBitError as error:
        if not (dialogue.seconds or dialogue.departures):
            raise OnebitError(
                f"no answer within {dialogue.timeout:g} s; {dialogue.explain_silence()}"
            ) from None
        dialogue.note("silent", f"it gave no usable answer to the threshold {error}")
    # Beside a centre, a lost question need not be the node's fault.
    lost = 0 if dialogue.centre_seen else dialogue.asked - len(dialogue.seconds)
    if found and lost > _TOLERATED_LOSS * dialogue.asked:
        dialogue.note("missed", f"it left {lost} of {dialogue.asked} thresholds unanswered")
    if found:
        if found.inverted:
            dialogue.note("inverted", "the bit is inverted: 1 must mean reading ≥ threshold")
        _check_forms(dialogue, found)
    dialogue.end()
    median = statistics.median(dialogue.seconds) if dialogue.seconds else None
    if median is not None and median > deadline:
        dialogue.note(
            "slow", f"it takes {median:.3g} s, and with these settings a slot waits {deadline:g} s"
        )
    return Examination(
        reading=found.reading if found else None,
        noise=found.noise if found else None,
        asked=dialogue.asked,
        answered=len(dialogue.seconds),
        median_seconds=median,
        slowest_seconds=max(dialogue.seconds, default=None),
        departures=dialogue.departures,
    )


def _insist(dialogue: Dialogue, threshold: str, long_slot: bool = False) -> bool:
    for _ in range(_TRIES_BESIDE_A_CENTRE if dialogue.centre_seen else _TRIES):
        if (bit := dialogue.ask(threshold, long_slot)) is not None:
            return bit
    raise _NoBitError(threshold)


def _check_forms(dialogue: Dialogue, found: Inference) -> None:
    """Exponents, and the longest line: rare enough to pass a bench test and fail in the field."""
    for side in (-1, 1):
        threshold = found.reading + side * found.margin
        expected = (side < 0) != found.inverted
        for power in (-5, 5):
            text = f"{f'{threshold / 10**power:.18f}'[:20]}e{power:+03d}"
            # If the same threshold without an exponent fails too, the reading has merely moved.
            with contextlib.suppress(_NoBitError):
                if _gives(dialogue, text, expected) or not _gives(
                    dialogue, repr(threshold), expected
                ):
                    continue
            dialogue.note("exponent", f"it misreads a threshold with an exponent, such as {text}")
            break
    try:
        _insist(dialogue, f"{found.reading:.18f}"[:24], long_slot=True)
    except _NoBitError:
        dialogue.note("long", "it ignores a slot of 18 digits with a threshold of 24 characters")


def _gives(dialogue: Dialogue, threshold: str, expected: bool) -> bool:
    return any(_insist(dialogue, threshold) == expected for _ in range(_TRIES))
