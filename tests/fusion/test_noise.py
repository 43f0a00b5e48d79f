import numpy as np
import pytest
from scipy import sparse

from fusion.maths.noise import MAX_DENSE_NODES, Noise
from fusion.maths.unquantized import WeightedMean
from onebit_base.errors import InputError
from tests.support.oracle import exponential

N = 40
STDS = np.linspace(0.5, 2, N)
POINTS = np.random.default_rng(0).uniform(0, 10, (N, 2))


def kernel(points):
    return np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 3) * np.outer(STDS, STDS)


MODELS = {
    "white": (Noise(2), 4 * np.eye(N), True),
    "per node": (Noise(STDS), np.diag(STDS**2), True),
    "exponential": (Noise(STDS, -0.7), exponential(STDS, -0.7), True),
    "on a line": (Noise.spatial(POINTS[:, 0], 3, STDS), kernel(POINTS[:, :1]), True),
    "on a plane": (Noise.spatial(POINTS, 3, STDS), kernel(POINTS), False),
    "full but Markov": (Noise.full(exponential(STDS, 0.9)), exponential(STDS, 0.9), True),
}
every_model = pytest.mark.parametrize(("noise", "covariance", "thin"), MODELS.values(), ids=MODELS)


@every_model
def test_the_precision_is_the_inverse_and_sparse_where_it_can_be(noise, covariance, thin):
    precision = noise.precision(N)
    assert sparse.issparse(precision) == thin
    assert precision @ covariance == pytest.approx(np.eye(N), abs=1e-7)


@every_model
def test_draws_have_the_covariance(noise, covariance, thin):
    rng, scale = np.random.default_rng(1), np.sqrt(covariance.diagonal())
    drawn = np.cov([noise.draw(rng, N) for _ in range(5000)], rowvar=False)
    assert np.abs((drawn - covariance) / np.outer(scale, scale)).max() < 0.08


@every_model
def test_the_unquantized_mean_marginalizes_missing_nodes(noise, covariance, thin):
    readings = np.random.default_rng(2).normal(size=N)
    readings[::3] = np.nan
    present = ~np.isnan(readings)
    weights = np.linalg.inv(covariance[np.ix_(present, present)]).sum(axis=0)
    expected = weights @ readings[present] / weights.sum()
    assert WeightedMean(noise, N)(readings) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Noise(0), "above 0"),
        (lambda: Noise([1, np.nan]), "finite"),
        (lambda: Noise(1, 1), "between"),
        (lambda: Noise(np.eye(2)), "Noise.full"),
        (lambda: Noise([1, 2]).precision(3), "describes 2 nodes"),
        (lambda: Noise.full([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: Noise.full([[1, 1], [1, 1]]), "not positive definite"),
        (lambda: Noise.full([[1, 0.5], [0.1, 1]]), "not symmetric"),
        (lambda: Noise.full([[1, 0, 0], [0, 1, 0]]), "square"),
        (lambda: Noise.spatial([[0, 0], [0, 0]], 1), "share a position"),
        (lambda: Noise.spatial(np.arange(100 * MAX_DENSE_NODES), 1), "limited to"),
    ],
)
def test_a_bad_covariance_names_its_fault(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
