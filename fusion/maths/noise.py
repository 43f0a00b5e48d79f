"""Gaussian noise across the nodes: Σ = D·R·D, with standard deviations D and correlations R."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from fusion.maths.arrays import Floats
from onebit_base.errors import InputError

MAX_DENSE_NODES = 2000
"""A dense solve grows with the cube of the nodes, and takes seconds at this size."""

_ROUNDING = 1e-11  # an entry of R⁻¹ this far below its diagonal is a zero that rounding blurred
_SPARSE_SHARE = 0.1  # with more entries than this, a dense matrix is the quicker


class Noise:
    """The covariance of the nodes' noise.

    `std` is one number or one a node; `correlation` ρ gives nodes i and j the correlation
    ρ^|i-j|. Other shapes come from `Noise.spatial` and `Noise.full`.
    """

    def __init__(self, std: ArrayLike = 1.0, correlation: float = 0.0) -> None:
        self._std = _finite(std, "a standard deviation")
        if self._std.ndim > 1 or self._std.size == 0:
            raise InputError("std is one number or one a node; Noise.full takes a matrix")
        if not (self._std > 0).all():
            raise InputError("a standard deviation must be above 0")
        if not -1 < correlation < 1:
            raise InputError(f"the correlation must lie between -1 and 1, not {correlation}")
        self._neighbours = float(correlation)
        self._factor: Floats | None = None  # R's lower Cholesky factor, where R is given in full

    @classmethod
    def full(cls, covariance: ArrayLike) -> Self:
        """Any symmetric positive definite matrix."""
        matrix = _finite(covariance, "the covariance")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise InputError(f"the covariance must be a square matrix, not of shape {matrix.shape}")
        refuse_too_dense(len(matrix))
        if not (matrix.diagonal() > 0).all():
            raise InputError("the covariance is not positive definite: a variance is not above 0")
        noise = cls(np.sqrt(matrix.diagonal()))
        correlations = matrix / np.outer(noise._std, noise._std)
        if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-6):
            raise InputError("the covariance is not symmetric")
        try:
            factor = np.linalg.cholesky((correlations + correlations.T) / 2)
        except np.linalg.LinAlgError:
            factor = None
        # Rounding lets some singular matrices through the factorization.
        if factor is None or factor.diagonal().min() < 1e-6:
            raise InputError("the covariance is not positive definite")
        noise._factor = np.asarray(factor, dtype=np.float64)
        return noise

    @classmethod
    def spatial(cls, positions: ArrayLike, length: float, std: ArrayLike = 1.0) -> Self:
        """Correlation exp(-distance / length), from one row of coordinates a node."""
        points = np.atleast_1d(_finite(positions, "a position"))
        refuse_too_dense(len(points))
        if not length > 0:
            raise InputError("the correlation length must be above 0")
        points = points.reshape(len(points), -1)
        if len(np.unique(points, axis=0)) < len(points):
            raise InputError("two nodes share a position: the covariance is not positive definite")
        stds = cls(std).stds(len(points))
        return cls.full(np.exp(-cdist(points, points) / length) * np.outer(stds, stds))

    @property
    def size(self) -> int | None:
        """The number of nodes described, or None where any number fits."""
        return len(self._std) if self._std.ndim else None

    @property
    def independent(self) -> bool:
        """Whether Σ is diagonal."""
        return self._neighbours == 0 and (self._factor is None or self._factor_is_diagonal)

    @cached_property
    def typical_std(self) -> float:
        """The median standard deviation: the unit in which distances count as near or far."""
        return float(np.median(self._std))

    def check_fits(self, nodes: int) -> None:
        if self.size not in (None, nodes):
            raise InputError(f"the covariance describes {self.size} nodes, but there are {nodes}")

    def stds(self, nodes: int) -> Floats:
        self.check_fits(nodes)
        return np.broadcast_to(self._std, nodes)

    def precision(self, nodes: int) -> "Floats | sparse.csc_array[np.float64]":
        """Σ⁻¹, as a sparse matrix wherever it is mostly zeros."""
        scale = 1 / self.stds(nodes)
        inverse = self._chain_inverse(nodes) if self._factor is None else self._full_inverse
        if isinstance(inverse, np.ndarray):
            return inverse * np.outer(scale, scale)
        scaling = sparse.diags_array(scale)
        return sparse.csc_array(scaling @ inverse @ scaling)

    def draw(self, rng: np.random.Generator, nodes: int) -> Floats:
        """One slot's noise."""
        self.check_fits(nodes)
        unit = rng.standard_normal(nodes)
        if self._factor is not None:
            unit = self._factor @ unit
        elif self._neighbours:
            # v_i = ρ·v_(i-1) + √(1-ρ²)·w_i is a bidiagonal system in v.
            unit[1:] *= np.sqrt(1 - self._neighbours**2)
            bands = np.ones((2, nodes))
            bands[1] = -self._neighbours
            unit = np.asarray(linalg.solve_banded((1, 0), bands, unit, check_finite=False))
        return unit * self._std

    def _chain_inverse(self, nodes: int) -> "sparse.csc_array[np.float64]":
        rho = self._neighbours
        if rho == 0 or nodes < 2:
            return sparse.csc_array(sparse.eye_array(nodes))
        middle = np.full(nodes, 1 + rho**2)
        middle[[0, -1]] = 1
        beside = np.full(nodes, -rho)
        bands = np.array([beside, middle, beside]) / (1 - rho**2)
        return sparse.dia_array((bands, [-1, 0, 1]), shape=(nodes, nodes)).tocsc()

    @cached_property
    def _factor_is_diagonal(self) -> bool:
        assert self._factor is not None
        return not np.tril(self._factor, -1).any()

    @cached_property
    def _full_inverse(self) -> "Floats | sparse.csc_array[np.float64]":
        assert self._factor is not None
        inverse = np.asarray(linalg.cho_solve((self._factor, True), np.eye(len(self._factor))))
        root = np.sqrt(inverse.diagonal())
        kept = np.abs(inverse) > _ROUNDING * np.outer(root, root)
        return (
            sparse.csc_array(np.where(kept, inverse, 0))
            if kept.mean() <= _SPARSE_SHARE
            else inverse
        )


def refuse_too_dense(nodes: int) -> None:
    if nodes > MAX_DENSE_NODES:
        raise InputError(
            f"a full covariance is limited to {MAX_DENSE_NODES} nodes, and this one has {nodes}; "
            "a standard deviation a node and an exponential correlation have no such limit"
        )


def _finite(values: ArrayLike, what: str) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number, or lists of numbers in the roster's order"
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite")
    return array.copy()
