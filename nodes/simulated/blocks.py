"""A simulated fleet that sends blocks. `BlockFleet` has no clock, so it runs live and offline.

Positions are in slots from the first sample. A node reads at its own pace, and so between slots.
"""

import heapq
import itertools
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.arrays.masks import pack_signs
from broker.arrays.steering import Steering
from broker.blocks import COLD, Block, format_block
from broker.connection import Connection
from broker.payloads import format_references
from broker.settings import MqttSettings
from broker.topics import Topics
from nodes.clock import SlotClock
from nodes.simulated.samples import Stretch
from nodes.simulated.settings import SimulationSettings
from onebit_base.logs import Throttle

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.2  # how soon a stop is noticed
_BEHIND_SECONDS = 0.7  # further behind real time, blocks would miss the centre's deadline
_CLOCK_STEP_SECONDS = 0.2  # a larger move of the wall clock is a step, and not NTP's slewing
_MOST_ACKNOWLEDGED = 500  # blocks a second; QoS 1 for more would keep the fleet from its pace
_GATHER_SECONDS = 0.005  # waking for every message would cost more than sending it


class Sent(NamedTuple):
    arrival: float
    node: int
    payload: bytes


class Round(NamedTuple):
    """A block's worth of slots, and the messages that arrive before the next round, in order."""

    first: int
    references: NDArray[np.float64]
    sent: list[Sent]


class BlockFleet:
    def __init__(
        self,
        nodes: int,
        size: int,
        period: float,
        settings: SimulationSettings,
        rng: np.random.Generator,
        *,
        aligned: bool = False,
    ) -> None:
        """Unless they are `aligned`, each node's first block is cut short at random."""
        self.size, self.period = size, period
        self.delayed = settings.delay > 0
        self.bytes_sent = self.blocks_sent = 0
        self._settings = settings
        self._rng, self._loss_rng = rng.spawn(2)
        self._pace = 1 + settings.drift * self._rng.standard_normal(nodes).clip(-4, 4)
        self._dated = self._rng.permutation(nodes) >= settings.clockless
        self._firsts = np.full(nodes, size) if aligned else self._rng.integers(1, size + 1, nodes)
        self._states = [COLD] * nodes
        errors = settings.skew * self._rng.spawn(1)[0].standard_normal(nodes)
        self.clock_errors = errors - errors.mean()
        """Seconds by which each node's clock is ahead. No bit can show an error that all share."""
        # A node begins at the first whole slot of its own clock, a fraction into the true slot 0.
        self._own_start = np.ceil(self.clock_errors / period)
        self._phase = self._own_start - self.clock_errors / period

    def rounds(self, samples: Iterator[Stretch], start: float) -> Iterator[Round]:
        """Play stretches of up to `size` slots, from the Unix time `start`."""
        self._taken, self._lengths = np.zeros_like(self._firsts), self._firsts.copy()
        first, held = 0, list[Sent]()
        readings, references = np.empty((0, len(self._pace))), np.empty(0)
        nothing = Stretch(readings, references)
        for rows, new in itertools.chain(samples, [nothing]):
            end, ended, kept = first + len(new), not len(new), 2 * self.size
            readings = np.vstack([readings[-kept:], rows])
            references = np.append(references[-kept:], new)
            while len(nodes := self._finished(end, ended)):
                for sent in self._send(nodes, readings, references, end - len(readings), start):
                    heapq.heappush(held, sent)
            due = []
            while held and (ended or held[0].arrival < end):
                due.append(heapq.heappop(held))
            yield Round(first, new, due)
            first = end

    def _finished(self, end: int, ended: bool) -> NDArray[np.intp]:
        """The nodes whose next block lies wholly before this slot."""
        last = np.floor((end - 1 - self._phase) / self._pace).astype(np.int64)
        available = last + 1 - self._taken
        if ended:
            self._lengths = np.minimum(self._lengths, available)
        return np.flatnonzero((self._lengths > 0) & (self._lengths <= available))

    def _send(
        self,
        nodes: NDArray[np.intp],
        readings: NDArray[np.float64],
        references: NDArray[np.float64],
        first_row: int,
        start: float,
    ) -> Iterator[Sent]:
        settings, period = self._settings, self.period
        taken, lengths, pace = self._taken[nodes], self._lengths[nodes], self._pace[nodes]
        steps = np.arange(lengths.max())[:, None]
        phase = self._phase[nodes]
        moments = phase + (taken + steps) * pace - first_row
        rows = np.rint(moments).astype(np.intp).clip(0, len(readings) - 1)
        values = readings[rows, nodes]
        if (
            settings.drift or settings.skew
        ):  # take the nearest slot's noise, and interpolate the signal
            between = np.interp(moments, np.arange(len(references)), references)
            values += np.nan_to_num(between - references[rows])
        values[steps >= lengths] = np.nan

        steering = Steering([self._states[node] for node in nodes])
        signs = steering.steer(values)[1].T
        # A clock that runs fast still believes that its readings are a period apart.
        times = start + (self._own_start[nodes] + taken) * period
        times += self._rng.normal(0, settings.jitter, len(nodes))
        delays = self._rng.uniform(0, settings.delay / period, len(nodes))
        arrivals = (phase + (taken + lengths - 1) * pace + delays).tolist()
        lost = self._loss_rng.random(len(nodes)) < settings.loss
        for index, (node, state) in enumerate(zip(nodes.tolist(), steering.states(), strict=True)):
            length, date = int(lengths[index]), float(times[index]) if self._dated[node] else None
            masks = pack_signs(signs[index, :length])
            block = Block(int(taken[index]), length, self._states[node], masks, date)
            payload = format_block(block)
            self._states[node] = state
            self.bytes_sent += len(payload)
            self.blocks_sent += 1
            if not lost[index]:
                yield Sent(arrivals[index], node, payload)
        self._taken[nodes] += lengths
        self._lengths[nodes] = self.size


def send_blocks(
    fleet: BlockFleet,
    samples: Iterator[Stretch],
    mqtt: MqttSettings,
    topics: Topics,
    ids: Sequence[str],
    stop: threading.Event,
) -> None:
    """Play in real time, from the first connect until told to stop or the samples run out."""
    qos = mqtt.qos
    if qos is None:
        qos = 1 if len(ids) / (fleet.size * fleet.period) <= _MOST_ACKNOWLEDGED else 0
    names, warnings = [topics.block(name) for name in ids], Throttle(log)
    with Connection(mqtt) as connection:
        while not (connection.connected or stop.is_set()):
            connection.poll(_IDLE_SECONDS)
        while cause := _play(fleet, samples, connection, qos, topics.references, names, stop):
            warnings.warn(cause, "%s, so the nodes pause", cause)


def _play(
    fleet: BlockFleet,
    samples: Iterator[Stretch],
    connection: Connection,
    qos: int,
    references_topic: str,
    block_topics: Sequence[str],
    stop: threading.Event,
) -> str | None:
    """Stops early, and gives the reason, once the times in its blocks would be wrong."""
    period, clock = fleet.period, SlotClock(fleet.period)
    start = round(clock.unix_time(0) / period) * period  # exactly on the centre's grid

    def wait_for(slot: float) -> bool:
        while (left := clock.due(slot) - time.monotonic()) > 0 and not stop.is_set():
            connection.poll(min(max(left, _GATHER_SECONDS), _IDLE_SECONDS))
        return not stop.is_set()

    for first, references, sent in fleet.rounds(samples, start):
        connection.poll(0)
        if wait_for(first) and len(references):
            truth = format_references(start + first * period, references.tolist())
            connection.publish(references_topic, truth, qos=qos)
        for arrival, node, payload in sent:
            if wait_for(arrival):
                connection.publish(block_topics[node], payload, qos=qos)
        if stop.is_set():
            break
        behind = time.monotonic() - clock.due(first + fleet.size)
        if behind > _BEHIND_SECONDS + fleet.size * period and len(references) == fleet.size:
            return "this machine cannot simulate in real time"
        if abs(clock.unix_time(0) - start) > _CLOCK_STEP_SECONDS:
            return "the clock was set"
    return None
