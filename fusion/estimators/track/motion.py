"""How the signal moves: a bank of Kalman filters that compete, as interacting multiple models.

Each filter has the state (θ, its step a slot). Some are random walks, and the others have a nearly
constant velocity. Each has its own process noise level, from all but standing still to jumps of
many thousand σ, and the signal may switch between them in any slot. Each filter also allows for
noise c that all nodes share, so the bits measure the level θ + c.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fusion.estimators.track import constants as c
from fusion.maths.arrays import Floats


class Gaussian(NamedTuple):
    mean: float
    variance: float


def _transitions(noise_levels: Floats) -> Floats:
    """The chances of moving from one filter to another in a slot."""
    before, after = noise_levels[:, None], noise_levels[None, :]
    near = c.NEXT_LEVEL_CHANCE * c.LEVEL_RATIO ** (2 - 2 * np.maximum(np.abs(after - before), 1))
    # A jump that is k times larger is k times rarer.
    above_noise = np.maximum(after - np.maximum(before, 2), 0)
    jump = np.where(after > np.maximum(before, 1), c.JUMP_CHANCE / c.LEVEL_RATIO**above_noise, 0)
    # Violent motion seldom lasts, and a step is over at once.
    violence = np.clip((before - 1) / 4, 0, 1)
    settle = np.where(after < before, violence * c.SETTLE_CHANCE / len(c.WALK_LEVELS), 0)
    chances: Floats = near + jump + settle
    np.fill_diagonal(chances, 0)
    return chances


_NOISE_LEVELS = np.array([*c.WALK_LEVELS, *c.VELOCITY_LEVELS], np.float64)
_HAS_VELOCITY = np.repeat([0.0, 1.0], [len(c.WALK_LEVELS), len(c.VELOCITY_LEVELS)])
_SIZES = c.LEVEL_RATIO ** (2 * _NOISE_LEVELS)
_TRANSITIONS = _transitions(_NOISE_LEVELS)
_LEAVING = _TRANSITIONS.sum(axis=1)
_ONES = np.ones(len(_NOISE_LEVELS))


class Motion:
    def __init__(self, prior: Gaussian) -> None:
        self._weights = 1 / (1 + np.sqrt(_SIZES) / 10)
        self._weights /= self._weights.sum()
        # Values are kept relative to an origin, so that their squares keep their digits.
        self._origin = prior.mean
        self._value, self._step, self._cross = np.zeros((3, len(_NOISE_LEVELS)))
        self._value_var, self._step_var = _ONES * prior.variance, _ONES * prior.variance / 16
        self._level_std = self._damping = _ONES

    def predict(self, alone: float, shared: float) -> Gaussian:
        """Move on a slot, and foresee the level.

        `alone` is the variance with which a slot's bits measure the level; `shared` is that of c.
        """
        self._mix()
        process_noise = (alone + shared) * _SIZES
        step_noise = _HAS_VELOCITY * process_noise
        # θ ← θ + step + w, and in the constant-velocity filters step ← step + w
        self._value += self._step
        ahead = self._cross + self._step_var
        self._value_var += self._cross + ahead + process_noise
        self._cross = ahead + step_noise
        self._step_var += step_noise
        level_var = self._value_var + shared
        self._level_std = np.sqrt(level_var)
        return self._pool(level_var)

    def reach(self) -> float:
        """A distance from the forecast beyond which no filter expects the level."""
        return float((2 * np.abs(self._value) + 8 * self._level_std).max())

    def cells(self, edges: Floats) -> tuple[Floats, Floats]:
        """The edges in each filter's standard units, and its chance of each cell between them."""
        scores = ((edges - self._origin) - self._value[:, None]) / self._level_std[:, None]
        # Taking the nearer tail keeps small chances from cancelling to zero.
        upper = scores > 0
        tails = np.copysign(ndtr(-np.abs(scores)), -scores)
        return scores, tails[:, 1:] - tails[:, :-1] + (upper[:, 1:] ^ upper[:, :-1])

    def pooled(self, chances: Floats) -> Floats:
        """The prior chance of each cell, over all filters."""
        return self._weights @ chances

    def correct(self, scores: Floats, chances: Floats, likelihood: Floats) -> Gaussian:
        """Take a likelihood L that is constant on each of the `cells`, and give θ."""
        density = np.exp(np.maximum(-0.5 * scores**2, -600))
        rises = np.zeros(len(likelihood) + 1)
        rises[:-1] = likelihood
        rises[1:] -= likelihood
        evidence = chances @ likelihood + 1e-200
        # By parts: E[z] = Σ φ(z)·ΔL / evidence, and E[z²] = 1 + Σ z·φ(z)·ΔL / evidence
        unit = (2 * np.pi) ** -0.5 / evidence
        shift = density @ rises * unit
        shrink = np.minimum(shift**2 - (scores * density) @ rises * unit, 1 - 1e-9)
        by_value, by_step = self._value_var / self._level_std, self._cross / self._level_std
        self._value += by_value * shift
        self._step += by_step * shift
        self._value_var -= by_value**2 * shrink
        self._cross -= by_value * by_step * shrink
        self._step_var -= by_step**2 * shrink
        self._weights = np.maximum(self._weights * evidence / (self._weights @ evidence), 1e-30)

        mean, variance = self._pool(self._value_var)
        return Gaussian(mean, variance * c.VARIANCE_MARGIN)

    def _pool(self, variances: Floats) -> Gaussian:
        """The filters as one Gaussian.

        The noisiest filters have such variances that, however unlikely, they would rule the result.
        So a filter that is far less sure than is typical is damped, here and in the mixing.
        """
        typical = np.exp(self._weights @ np.log(variances))
        self._damping = 1 / (1 + (variances / (c.VAGUE_VARIANCE * typical)) ** 2)
        weights = self._weights * self._damping / (self._weights @ self._damping)
        mean = float(weights @ self._value)
        variance = float(weights @ (variances + (self._value - mean) ** 2))
        return Gaussian(self._origin + mean, variance)

    def _mix(self) -> None:
        """Let the signal switch models: the filters exchange their weighted moments."""
        origin = self._origin + float(self._value[self._weights.argmax()])
        value, step = self._value - (origin - self._origin), self._step
        self._origin = origin
        squares = (self._value_var + value**2, self._cross + value * step, self._step_var + step**2)
        moments = np.array((_ONES, value, step, *squares)) * self._weights
        mixed = (moments * self._damping) @ _TRANSITIONS + moments * (1 - self._damping * _LEAVING)
        self._weights = mixed[0]
        value, step, value_square, product, step_square = mixed[1:] / mixed[0]
        self._value, self._step = value, step * _HAS_VELOCITY
        self._value_var = np.maximum(value_square - value**2, 1e-12 * value_square + 1e-60)
        self._step_var = np.maximum(step_square - step**2, 0) * _HAS_VELOCITY
        bound = np.sqrt(self._value_var * self._step_var)
        self._cross = np.minimum(np.maximum(product - value * step, -bound), bound)
