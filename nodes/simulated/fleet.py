"""Plays samples over MQTT. The first slot that the fleet hears of gets the first sample."""

import itertools
import math
import threading
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from broker.payloads import format_value
from nodes.link import Link, Request, compare
from nodes.simulated.delay import Delay
from nodes.simulated.samples import Sample

_LONGEST_SKIP = 100  # a longer leap in the slot number is a new centre, not time gone by
_BURST = 25  # thresholds are answered before more are read, so that the centre can work meanwhile
_IDLE_SECONDS = 0.2  # how soon a stop is noticed


class SimulatedFleet:
    def __init__(
        self, link: Link, samples: Iterator[Sample], delay: float, rng: np.random.Generator
    ) -> None:
        """Each answer, a node's or a gateway's, is held back for up to `delay` seconds."""
        self._link = link
        link.connection.batch = _BURST
        self._samples = samples
        self._delay: Delay[tuple[Request, NDArray[np.int8]]] = Delay(delay, rng)
        self._slot: int | None = None
        self._sample: Sample | None = None

    def run(self, stop: threading.Event) -> None:
        """Answer until told to stop, or until the samples run out."""
        while not stop.is_set():
            for request in self._link.poll(min(self._delay.due - time.monotonic(), _IDLE_SECONDS)):
                if not (sample := self._sample_for(request.slot)):
                    return
                self._answer(
                    request, compare(sample.readings[request.nodes], np.asarray(request.thresholds))
                )
            for *_, answer in self._delay.release(time.monotonic()):
                self._link.answer(*answer)

    def _sample_for(self, slot: int) -> Sample | None:
        if slot != self._slot:
            steps = 1 if self._slot is None else slot - self._slot
            skipped = steps - 1 if 1 <= steps <= _LONGEST_SKIP else 0
            self._slot = slot
            self._sample = next(itertools.islice(self._samples, skipped, None), None)
            if self._sample and math.isfinite(self._sample.reference):
                reference = format_value(slot, self._sample.reference)
                self._link.connection.publish(self._link.topics.reference, reference)
        return self._sample

    def _answer(self, request: Request, signs: NDArray[np.int8]) -> None:
        if not self._delay.longest:
            self._link.answer(request, signs)
            return
        answers = [(request, signs)]
        if not request.gateway:
            alone = (slice(index, index + 1) for index in np.flatnonzero(signs))
            answers = [
                (Request(request.slot, request.nodes[i], request.thresholds[i]), signs[i])
                for i in alone
            ]
        self._delay.hold(answers, time.monotonic())
