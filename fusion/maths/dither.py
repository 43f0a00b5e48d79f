"""Step 4 of the paper: the next thresholds are the estimate plus Gaussian dither."""

import math
from typing import Protocol

import numpy as np

from fusion.maths.arrays import Floats
from fusion.maths.noise import Noise

LARGEST = 1e30
"""Nodes that are all stuck must not drive the thresholds to infinity."""


class Dither(Protocol):
    def draw(self, rng: np.random.Generator, nodes: int, noise_std: float) -> Floats:
        """How far from the last estimate each threshold lies."""

    def observe(self, step: float, ones: int, zeros: int) -> None:
        """Learn from a slot: how far the estimate moved, and how the bits fell."""

    def rescale(self, factor: float) -> None:
        """σ was wrong by this factor, and so is what was learned of the motion."""


class FixedDither:
    """A fixed σ_τ or Σ_τ, as in the paper."""

    def __init__(self, covariance: Noise) -> None:
        self._covariance = covariance

    def draw(self, rng: np.random.Generator, nodes: int, noise_std: float) -> Floats:
        return self._covariance.draw(rng, nodes)

    def observe(self, step: float, ones: int, zeros: int) -> None:
        pass

    def rescale(self, factor: float) -> None:
        pass


class AutoDither:
    """A σ_τ that follows how fast the signal moves, and searches for it when it is lost.

    Tracking and searching keep separate widths, so that the long strides of a search are not
    mistaken for the signal's motion and forgotten only slowly.
    """

    _MEMORY = 0.1  # the newest step's weight in the running mean
    _MINORITY = 0.1  # a slot is one-sided up to this share of dissent, which stuck nodes cause
    _LOST_BITS = 22  # fewer bits in a row than this often agree by chance
    _WIDEN = 6.0  # the most that a search widens in a slot, which bounds how far it overshoots

    def __init__(self) -> None:
        self._motion: float | None = None  # v: the running mean of the estimate's squared step
        self._reach = 0.0  # the search's width; 0 while tracking
        self._bracketed = False  # whether the thresholds have ever held the signal
        self._closing_in = False
        self._spread = 0.0
        self._side = 0  # where the latest run of one-sided slots points
        self._run_bits = 0

    def spread(self, motion: float, noise_std: float, nodes: int) -> float:
        """σ_τ while tracking. The CQP lags under a narrow spread and is noisy under a wide one."""
        # σ_τ² = 1.2·v + k·σ·√v. With few nodes the steps are mostly the dither's own doing,
        # and k = 3 would hold it at several σ about a steady signal.
        k = 3 * min(max(nodes, 5), 10) / 10
        return math.sqrt(1.2 * motion + k * noise_std * math.sqrt(motion))

    def draw(self, rng: np.random.Generator, nodes: int, noise_std: float) -> Floats:
        if self._motion is None:
            self._motion = noise_std**2
        self._motion = min(self._motion, LARGEST**2)
        # A spread of 0 would freeze the estimate, and with it the spread.
        tracking = self.spread(max(self._motion, (1e-3 * noise_std) ** 2), noise_std, nodes)
        if self._reach <= tracking:
            self._reach = 0.0
        self._spread = max(tracking, self._reach)
        return self._spread * rng.standard_normal(nodes)

    def observe(self, step: float, ones: int, zeros: int) -> None:
        if self._motion is None:  # the thresholds have all been someone else's
            return
        bits = ones + zeros
        side = 0 if min(ones, zeros) > self._MINORITY * bits else (1 if ones > zeros else -1)
        turned = side != self._side or not side
        self._bracketed |= turned and self._run_bits > 0
        self._side = side
        self._run_bits = bits + (0 if turned else self._run_bits)
        patience = self._LOST_BITS / 2 if self._reach else self._LOST_BITS

        if not turned and self._run_bits >= patience:
            widening = self._widening(bits)
            if self._closing_in and widening > 2:
                # The signal left a bracket that had held it: it moves faster than was thought.
                self._motion *= 4
            self._closing_in = False
            self._reach = min(self._spread * widening, LARGEST)
        elif not self._reach:
            self._closing_in = False
            self._motion += self._MEMORY * (step**2 - self._motion)
            if min(ones, zeros) == 0 and bits >= patience:
                self._motion *= 2
        elif side and bits >= patience:
            self._motion *= 4  # the same, where one slot has bits enough to show it
        elif turned:
            # More bits pin the signal down further, unless the estimate is still travelling.
            narrowed = self._reach * max(0.25, min(0.55, 1.5 / math.sqrt(bits)))
            self._reach = max(narrowed, 0.7 * min(self._reach, abs(step)))
            self._closing_in = True

    def rescale(self, factor: float) -> None:
        if self._motion is not None:
            self._motion *= factor**2

    def _widening(self, bits: int) -> float:
        fastest = min(1.0 + bits, self._WIDEN)
        # A few nodes also agree for long when they merely lag, and a leap would then throw the
        # estimate far past the signal. So the search speeds up only as the evidence mounts.
        return min(fastest, max(1.1, self._run_bits * bits / 80)) if self._bracketed else fastest
