"""The tracker on thresholds that the nodes steer. docs/tracker.md gives the model.

tracker         one batch, from thresholds to estimates
demodulation    what a node's own thresholds say, before any model
cold_start      which bits come from a threshold that is still searching
screening       which nodes to believe, and with what weights
decoder         the model, and the rounds that fit it
sites           the bits as Gaussian observations
autoregression  the common part and the nodes' own parts
variances       where the local variances start, and how the white noise is learned
banded          their linear algebra
compiled        numba
"""

from fusion.estimators.recipe import Recipe
from fusion.estimators.track.blocks.tracker import BlockTracker, compile_kernels

__all__ = ["BlockTracker", "build"]


def build(recipe: Recipe) -> BlockTracker:
    compile_kernels()
    return BlockTracker(recipe.noise, trusted=recipe.trusted, start=recipe.start, seed=recipe.seed)
