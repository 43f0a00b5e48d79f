"""Which level counts as offset zero. Bits cannot tell: it is a convention.

The reference level is the mean offset of the members that are present, or of the trusted among
them. Each has a weight that ramps between 0 and 1, so that a node comes and goes without a step.
While no trusted node is left, the others keep the zero that they were calibrated to: a holdover.
"""

from dataclasses import dataclass

import numpy as np

from fusion.estimators.track import constants as c
from fusion.estimators.track.fleet import Fleet, clipped
from fusion.estimators.track.health import Assessment
from fusion.estimators.track.motion import Gaussian
from fusion.maths.arrays import Floats, Mask


@dataclass(slots=True)
class ReferenceLevel:
    level: float = 0.0
    holdover: int = 0
    """The slots since a trusted node last counted."""

    def follow(
        self, fleet: Fleet, health: Assessment, slots: int, resting: float, variances: Floats
    ) -> Gaussian | None:
        """Let these slots pass. Gives the level, and the variance that it adds to an estimate.

        It is None while nobody counts. `variances` are the offsets', or 0 if counted elsewhere.
        """
        counted = fleet.member & health.present
        if (trusted := counted & fleet.trusted).any():
            counted = trusted
        if not counted.any():
            return None
        ramp = slots / c.FADE_SLOTS if health.tolerances.established else 1
        fleet.weight += clipped(counted - fleet.weight, -ramp, ramp)
        if not fleet.weight.any():
            return None
        shares, healthy = fleet.weight / fleet.weight.sum(), fleet.healthy
        corrections = self._corrections(fleet, trusted, slots)
        # The further out a suspect is, the less its change counts. A flagged node's does not count.
        suspect, change = health.excess > 1, np.where(healthy, fleet.offset - fleet.baseline, 0)
        offsets = fleet.baseline + change / np.maximum(health.excess, 1)
        self.level = float(shares @ (offsets - corrections))

        # Errors of single offsets average out: Σ share²·(P + what the bits may not have shown yet).
        own = np.where(healthy, variances, 0)
        variance = float(shares**2 @ (own + (c.UNSEEN_WANDER * health.tolerances.wander) ** 2))
        # Equal bits bound an offset on one side only, and the more surely the longer they last.
        running = clipped((np.abs(fleet.run) - c.LONG_RUN) / (c.JUMP_RUN - c.LONG_RUN), 0, 1)
        after_fade = counted if trusted.any() else health.present & (fleet.member | ~suspect)
        faded = float((fleet.offset - corrections) @ after_fade / np.count_nonzero(after_fade))
        jumps = np.where(healthy, fleet.jump, 0)
        biases = (  # errors that do not average out
            c.JUMP_BIAS * resting**2 * (1 - resting) * float(shares @ jumps),  # a shared jump
            faded - self.level,  # a fade under way
            float(shares @ (np.where(suspect, 1, running) * change)),  # suspects not yet flagged
            0.0 if (fleet.trusted & fleet.member).any() else health.doubt,
        )
        if self.holdover:
            variance += self._hold_over(fleet, health, float(np.sum(shares * corrections**2)))
        return Gaussian(self.level, variance + sum(bias**2 for bias in biases))

    def _corrections(self, fleet: Fleet, trusted: Mask, slots: int) -> Floats | float:
        """How far each other node reads from the trusted ones. `trusted` are those that count."""
        if not (fleet.trusted & fleet.member).any():
            self.holdover = 0
            return 0.0
        if trusted.any():
            zero, self.holdover = float(fleet.baseline[trusted].mean()), 0
            fleet.correction[:] = np.nan
        else:
            zero, self.holdover = self.level, self.holdover + slots
        fresh = np.isnan(fleet.correction) & fleet.member
        fleet.correction[fresh] = fleet.baseline[fresh] - zero
        corrections = np.where(fleet.member, fleet.correction, fleet.offset - zero)
        return np.where(fleet.trusted, 0, corrections)

    def _hold_over(self, fleet: Fleet, health: Assessment, square_correction: float) -> float:
        """Keep the trusted nodes at the zero. Gives the variance of the others' unseen drift.

        Sensors that needed a correction may in time drift by as much again, all together.
        """
        anchors = fleet.trusted & fleet.member
        shift = self.level - fleet.baseline[anchors].mean()
        fleet.baseline[anchors] += shift
        absent = anchors & fleet.healthy & ~fleet.present
        fleet.offset[absent] = fleet.baseline[absent]
        share = self.holdover / (self.holdover + c.HOLDOVER_SLOTS)
        return share * (square_correction + health.variance)
