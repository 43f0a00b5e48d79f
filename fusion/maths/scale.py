"""Learns σ, the scatter of the readings, from how often two bits contradict each other.

Take two bits that differ, at thresholds g apart. They contradict each other if the 1 has the
higher threshold. With logistic noise θ cancels from the chance of that, which is

    p = 1 / (1 + exp(1.7·g/σ))

and the factor 1.7 makes logistic noise match Gaussian. So σ is right where the contradictions
seen equal Σp, whoever chose the thresholds. A Robbins-Monro recursion on log σ finds that point.
"""

import math

import numpy as np
from scipy.special import expit

from fusion.maths.arrays import Floats, Signs
from fusion.maths.dither import LARGEST

_LOGISTIC = 1.7  # the slope at which the logistic curve best matches the Gaussian's
_GAIN = 0.2  # log σ rises by this for each contradiction too many; σ then wanders by a third
_FAR = 3.0  # in σ. At this gap p is 0.6%, so contradictions that wide raise σ at once
_WIDEN = 1.25  # σ's factor a slot while the nodes are split; more would overshoot
_FINE = 1e-6  # the least σ, as a share of the signal: noise-free nodes never contradict each other

# A CUSUM adds up the contradictions that did not come, to test whether σ is far too large.
_WORTH = 3.0  # one that does come takes this off: the log likelihood ratio against 1/15 of the rate
_ALARM = 5.0  # chance gets this far about once in e⁵ tries
_CEILING = _ALARM + 1.2 * _WORTH  # so that it takes two contradictions to end an alarm

_MEMORY = 0.05  # the newest slot's weight in the running means
_PROOFS = 3  # contradictions that a steady σ must rest on: a broken node may have caused the first
_STEADY = 3.0  # σ has not converged while it is beyond this factor of its running mean


class Scale:
    def __init__(self) -> None:
        self.std = self._usual = self._gap = 1.0
        self._missing = _CEILING
        self._proofs = 0
        self._last = (0.0, 0)  # threshold and sign

    @property
    def known(self) -> bool:
        return self._fine or (self._proofs >= _PROOFS and self._missing < _ALARM)

    @property
    def proven(self) -> float:
        """σ, capped by the thresholds' gaps, since bits cannot measure a much wider scatter."""
        return min(self.std, 2 * self._gap)

    def observe(self, thresholds: Floats, signs: Signs) -> float:
        """Learn from a slot. Gives the factor by which σ was cut, if it proved far too large."""
        heard = signs.nonzero()[0]
        # Each bit is paired with the one before, across slots too: a lone node has no other.
        levels, bits = np.empty(len(heard) + 1), np.empty(len(heard) + 1)
        levels[0], bits[0] = self._last
        levels[1:], bits[1:] = thresholds[heard], signs[heard]
        self._last = (levels.item(-1), int(bits[-1]))
        # For each pair that differs, how far the threshold of its 1 lies above that of its 0.
        gaps = ((levels[1:] - levels[:-1]) * bits[1:])[bits[1:] * bits[:-1] < 0]
        if not len(gaps):
            return 1.0
        widths = np.abs(gaps)
        self._gap += _MEMORY * (float(widths.sum()) / len(gaps) - self._gap)
        contradictions = gaps[gaps > 0]
        contradictions.sort()
        seen = len(contradictions)
        expected = float(expit(-_LOGISTIC * widths / self.std).sum())

        self._missing = min(max(self._missing + expected - _WORTH * seen, 0), _CEILING)
        if self._fine and not seen:
            expected = 0
        # With many pairs the gain is lowered, or the step would overshoot.
        step = _GAIN * (seen - expected) / max(1, 2 * _GAIN * expected)
        # The recursion alone would be too slow if σ is a thousand times too large.
        cut = 1.0 if seen or self._missing < _ALARM else math.exp(-min(2 * expected, 1))
        least = float(contradictions[(seen - 1) // 2]) / _FAR if seen else 0
        self._proofs += seen
        self._multiply(max(cut * math.exp(min(step, 1)), least / self.std))
        return cut

    def widen(self) -> float:
        """The readings lie further apart than the thresholds reach. Gives σ's factor."""
        self._multiply(_WIDEN)
        self._missing = 0
        return _WIDEN

    @property
    def _fine(self) -> bool:
        return self.std <= max(_FINE * abs(self._last[0]), _FINE**3)

    def _multiply(self, factor: float) -> None:
        self.std = min(self.std * factor, LARGEST)
        self._usual *= (self.std / self._usual) ** _MEMORY
        if not 1 / _STEADY < self.std / self._usual < _STEADY:
            self._proofs = 0
