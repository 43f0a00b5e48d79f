"""A Bayesian tracker that calibrates itself from bits alone. docs/tracker.md gives the model.

tracker          one slot, from thresholds to estimate
constants        the numbers that shape it, with their reasons
search           finds a signal of unknown size and scale
motion           a bank of Kalman filters, one for each way the signal may move
thresholds       where they go
likelihood       the bits' probit likelihood, and what each bit says of its node
correlation      what a configured covariance changes
fleet            what is known of each node, kept by id
learning         offsets, drift and noise
tolerances       how far a healthy node may stray
health           which nodes to believe
reference_level  which level counts as offset zero
saved            the calibration as JSON data
blocks/          many slots at once, on thresholds that the nodes steer
"""

from fusion.estimators.recipe import Recipe
from fusion.estimators.track.tracker import Tracker

__all__ = ["Tracker", "build"]


def build(recipe: Recipe) -> Tracker:
    return Tracker(recipe.noise, trusted=recipe.trusted, start=recipe.start, seed=recipe.seed)
