"""What is known of each node: one array a quantity, kept by id."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from fusion.estimators.track import constants as c
from fusion.maths.arrays import Floats, Indices, Mask, Signs

_SAMPLE = 1000  # nodes that are enough for a median


def _column(fresh: float = 0.0) -> Any:
    return field(default_factory=lambda: np.empty(0, type(fresh)), metadata={"fresh": fresh})


@dataclass(slots=True)
class Fleet:
    """The roster's nodes come first, and then those that have left it and are not yet forgotten."""

    ids: list[str] = field(default_factory=list)
    trusted: Mask = field(default_factory=lambda: np.empty(0, np.bool_))
    patience: int = c.ABSENT_SLOTS
    """The silent slots after which a node is absent."""
    capacity: int = 0
    """The longest roster so far. No more nodes than that are kept after they have left."""

    offset: Floats = _column()
    """b, measured from the level. Only differences between offsets mean anything."""
    variance: Floats = _column()
    """P, the offset's. It is 0 until the node has been given a prior."""
    log_noise: Floats = _column()
    """log σ"""
    log_drift: Floats = _column()
    """log q, for the standard deviation q of the offset's step."""
    trend: Floats = _column()
    """ψ, a fading sum of its innovations."""
    movement: Floats = _column()
    """A fading sum of the offset's steps."""
    jump: Floats = _column()
    """The fading peak of `movement`: how far its reading jumps."""

    bits: Floats = _column()
    """How many it has sent."""
    silence: Floats = _column(np.inf)
    """Slots since the last."""
    run: Floats = _column()
    """How many of the latest were alike, with their sign."""
    low: Floats = _column(-np.inf)
    high: Floats = _column(np.inf)
    """The bracket about its reading, from all bits since the last that contradicted it."""
    rest: Floats = _column()
    """How many bits in a row one unchanging reading explains."""
    varies: Mask = _column(False)
    """Its reading has changed at some time since it was last flagged."""
    coarse: Mask = _column(False)
    """It has been seen to rest and then to change."""

    baseline: Floats = _column()
    """A slow mean of its offset while it was healthy."""
    suspicion: Floats = _column()
    """Its CUSUM: the cumulative log odds that it is faulty."""
    fault: Indices = _column(0)
    """A `Fault`."""
    searched: Floats = _column(np.inf)
    """In blocks: its bits since its threshold started cold, or far more once that is warm."""
    founder: Mask = _column(False)
    """It was heard before the tolerances were established."""
    member: Mask = _column(False)
    """It has agreed with the others at some time, so it has a baseline."""
    weight: Floats = _column()
    """In the reference level, from 0 to 1."""
    correction: Floats = _column(np.nan)
    """Its baseline, less that of the trusted nodes when they were last heard."""

    @property
    def healthy(self) -> Mask:
        """Not flagged."""
        healthy: Mask = self.fault == 0
        return healthy

    @property
    def present(self) -> Mask:
        return self.silence < self.patience

    @property
    def stuck(self) -> Mask:
        stuck: Mask = np.abs(self.run) >= c.STUCK_BITS
        return stuck

    def is_replaced(self) -> bool:
        """Whether all healthy nodes have gone, and a new fleet has taken their place.

        Its nodes were flagged since they joined late and read something else. Nodes that have
        failed, or that all give one constant code, are no new fleet.
        """
        present = self.present
        if (present & self.healthy).any():
            return False
        new = present & ~(self.founder | self.stuck) & self.varies
        count = np.count_nonzero(new)
        return bool(count >= c.QUORUM and 2 * count > np.count_nonzero(present))

    def forgettable(self) -> Mask:
        """Those that may be forgotten if they have left the roster.

        A trusted node holds the zero. While any node is flagged, so do the votes against it.
        """
        kept = self.trusted | (self.member & (self.present & ~self.healthy).any())
        return np.isinf(self.silence) | ((self.silence >= c.FORGET_SLOTS) & ~kept)

    def enrolled(self, ids: Sequence[str], trusted: Collection[str]) -> Self:
        places = dict(zip(self.ids, range(len(self.ids)), strict=True))
        order = [places.pop(name, -1) for name in ids]  # -1 picks the fresh value, appended below
        capacity, departed = max(self.capacity, len(ids)), np.fromiter(places.values(), np.intp)
        departed = departed[~self.forgettable()[departed]]
        if len(departed) > capacity:  # those of which most is known stay, and then the latest
            known = (self.member | ~self.healthy)[departed]
            departed = departed[np.lexsort((self.silence[departed], ~known))[:capacity]]
        names = [*ids, *(self.ids[place] for place in departed.tolist())]
        taken = np.append(np.array(order, np.intp), departed)
        columns = {
            each.name: np.append(getattr(self, each.name), each.metadata["fresh"])[taken]
            for each in fields(self)
            if each.metadata
        }
        is_trusted = np.fromiter(map(frozenset(trusted).__contains__, names), np.bool_, len(names))
        return type(self)(names, is_trusted, self.patience, capacity, **columns)

    def admit(self, spread: float) -> None:
        """Until its bits say more, a newcomer is taken to be like the others."""
        if self.variance.all():
            return
        new, known = self.variance == 0, sample(self.variance > 0)
        centre, noise, drift = medians(known, self.offset, self.log_noise, self.log_drift)
        self.offset[new] = self.baseline[new] = centre
        self.log_noise[new], self.log_drift[new] = noise, drift
        self.variance[new] = np.exp(2 * noise) + spread**2

    def note_bits(self, thresholds: Floats, signs: Signs) -> Mask:
        """Count a slot's bits. Gives the nodes whose reading has changed after a long rest."""
        above, below = signs > 0, signs < 0
        heard = above | below
        self.bits += heard
        self.silence = np.where(heard, 0, self.silence + 1)
        self.run = np.where(self.run * signs < 0, 0, self.run) + signs
        changed = (above & (thresholds >= self.high)) | (below & (thresholds <= self.low))
        self.low[changed], self.high[changed] = -np.inf, np.inf
        self.low = np.maximum(self.low, np.where(above, thresholds, -np.inf))
        self.high = np.minimum(self.high, np.where(below, thresholds, np.inf))
        woken = changed & (self.rest > c.LONG_REST)
        # A long run of equal bits also fits one reading. So a rest needs a narrow bracket.
        narrow = self.high - self.low < c.SIGMAS / 2 * np.exp(self.log_noise)
        self.rest += heard & (narrow | (self.rest < c.RESTING_BITS))
        self.rest[changed] = 0
        self.varies |= changed
        self.coarse |= woken
        return woken

    def note_many(self, thresholds: Floats, signs: Signs) -> Floats:
        """The same for several slots, which are read from the last one back. Gives their bits."""
        heard = signs != 0
        bits = heard.sum(axis=0)
        self.bits += bits
        self.silence = np.where(bits, heard[::-1].argmax(axis=0), self.silence + len(signs))
        last = signs[::-1][heard[::-1].argmax(axis=0), np.arange(len(bits))]
        ended = np.logical_or.accumulate(signs[::-1] * last < 0)
        unbroken = ~ended[-1] & (self.run * last >= 0)
        self.run = np.where(unbroken, self.run, 0) + last * (heard[::-1] & ~ended).sum(axis=0)

        back = slice(None, -c.YOUNG_BITS - 1, -1)  # further would only cost time
        lows = np.where(signs[back] > 0, thresholds[back], -np.inf)
        highs = np.where(signs[back] < 0, thresholds[back], np.inf)
        # The latest bits that one reading explains, and their bracket
        fits = np.maximum.accumulate(lows) < np.minimum.accumulate(highs)
        low = lows.max(0, where=fits, initial=-np.inf)
        high = highs.min(0, where=fits, initial=np.inf)
        same = fits[-1] & (np.maximum(low, self.low) < np.minimum(high, self.high))
        self.low = np.where(same, np.maximum(low, self.low), low)
        self.high = np.where(same, np.minimum(high, self.high), high)
        self.varies |= ~same
        self.coarse |= ~same & (self.rest > c.LONG_REST)
        self.rest = np.where(same, self.rest + bits, (fits & heard[back]).sum(axis=0))
        return np.asarray(bits, np.float64)


def sample(nodes: Mask) -> Indices:
    """The places of these nodes, or of an even sample of very many."""
    places = nodes.nonzero()[0]
    return places[:: len(places) // _SAMPLE + 1 | 1]


def medians(places: Indices, *columns: Floats) -> list[float]:
    """Each column's median over these places. np.median is slow to call on a small fleet."""
    ordered = np.array([column[places] for column in columns])
    ordered.sort()
    lows, highs = ordered[:, (len(places) - 1) // 2].tolist(), ordered[:, len(places) // 2].tolist()
    return [(low + high) / 2 for low, high in zip(lows, highs, strict=True)]


def clipped(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """As np.clip, which is also slow to call."""
    return np.minimum(np.maximum(values, low), high)
