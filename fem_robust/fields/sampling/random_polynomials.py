"""Sampling a smooth field as a random polynomial, z(x) = sum_n a_n p_n(x).

The p_n are tensor products of polynomials that are orthonormal on the interpolation nodes. If Q holds their
values there, and C is the nodes' correlation matrix, then a = L xi for normal numbers xi and L L^T = Q^T C Q.
"""

import itertools
import math

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from fem_robust.arrays import Array
from fem_robust.fields.correlations import gaussian_kernel
from fem_robust.fields.grids import Grid
from fem_robust.fields.sampling.circulant import multiply_along
from fem_robust.fields.sampling.gaussian_mixtures import GaussianMixture
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# Added to the diagonal, so that round-off cannot stop the Cholesky factorization.
_JITTER = 3e-12

# A diagonal block of L: the index of its coefficients in a batch, and its matrix.
_Block = tuple[tuple[slice, ...], Array]


class _Basis:
    """The first `terms` polynomials on an axis of `size` nodes: Chebyshev's, or Gram's if `terms == size`.

    Attributes:
        on_grid: Their values at the grid's nodes, by rising degree.
        on_nodes: Their values Q at the interpolation nodes.
        lags: The matrix of the differences between the interpolation nodes.
    """

    def __init__(self, size: int, extent: float, terms: int) -> None:
        nodes: Array = np.linspace(-1, 1, size)
        if terms < size:
            norms = np.sqrt(np.where(np.arange(terms), 2.0, 1.0) / terms)
            self.on_grid: np.ndarray = chebvander(nodes, terms - 1) * norms
            nodes = chebpts1(terms)
            self.on_nodes: np.ndarray = chebvander(nodes, terms - 1) * norms
        else:
            self.on_grid = self.on_nodes = _gram_polynomials(terms)
        self.lags = (nodes[:, None] - nodes) * extent / 2


class RandomPolynomial:
    """Samples a field whose correlation is `mixture`, with `terms` polynomials along each axis.

    If the correlation is even along each axis, the even and odd parts of z are independent: L has 2^d blocks.
    These are dealt out to the ranks of `group`, and each evaluates z on its portion of the second axis.
    """

    leading = 0  # No normal number is the coefficient of a Karhunen-Loeve mode.

    def __init__(
        self, mixture: GaussianMixture, grid: Grid, terms: tuple[int, ...], group: RankGroup
    ) -> None:
        self.dimension = math.prod(terms)
        self._terms, self._group = terms, group
        bases = list(map(_Basis, grid.shape, grid.extents, terms))
        self._on_grid = [basis.on_grid for basis in bases]
        if group is not SERIAL:
            self._on_grid[1] = self._on_grid[1][group.portion(grid.shape[1])]
        rotated = mixture.metric is not None
        self._blocks = [_full_block(mixture, bases)] if rotated else _parity_blocks(mixture, bases, group)

    def __call__(self, normals: Array) -> Array:
        noise = normals.reshape(-1, *self._terms)
        coefficients = np.zeros(noise.shape)
        for index, factor in self._blocks:
            block = noise[index]
            coefficients[index] = (block.reshape(len(block), -1) @ factor.T).reshape(block.shape)
        fields = self._group.sum(coefficients)
        for axis, values in enumerate(self._on_grid, start=1):
            fields = multiply_along(values, fields, axis)
        return fields.reshape(len(normals), -1)

    def transposed(self, rows: Array) -> Array:
        fields = rows.reshape(len(rows), *map(len, self._on_grid))
        for axis, values in enumerate(self._on_grid, start=1):
            fields = multiply_along(values.T, fields, axis)
        coefficients = self._group.sum(np.ascontiguousarray(fields))
        noise = np.zeros(coefficients.shape)
        for index, factor in self._blocks:
            block = coefficients[index]
            noise[index] = (block.reshape(len(block), -1) @ factor).reshape(block.shape)
        return noise.reshape(len(rows), -1)


def _parity_blocks(mixture: GaussianMixture, bases: list[_Basis], group: RankGroup) -> list[_Block]:
    """This rank's blocks of L. For each kernel, Q^T C Q is a Kronecker product over the axes."""
    widths = mixture.widths[:, None, None]
    matrices = [basis.on_nodes.T @ gaussian_kernel(basis.lags / widths) @ basis.on_nodes for basis in bases]
    blocks = []
    parities = list(itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=len(bases)))
    for parity in parities[group.rank :: group.size]:
        factors = [matrix[:, degrees, degrees] for matrix, degrees in zip(matrices, parity, strict=True)]
        covariance = mixture.tensor_sum([factor.reshape(len(mixture), -1) for factor in factors])
        blocks.append(
            ((slice(None), *parity), _cholesky(covariance, [factor.shape[1] for factor in factors]))
        )
    return blocks


def _full_block(mixture: GaussianMixture, bases: list[_Basis]) -> _Block:
    sizes = [len(basis.lags) for basis in bases]
    covariance = mixture.at(np.ix_(*(basis.lags.ravel() for basis in bases))).reshape(np.repeat(sizes, 2))
    for index in range(covariance.ndim):
        covariance = multiply_along(bases[index // 2].on_nodes.T, covariance, index)
    return (slice(None),), _cholesky(covariance, sizes)


def _gram_polynomials(count: int) -> Array:
    """The polynomials that are orthonormal on equally spaced points, from their Jacobi matrix."""
    k = np.arange(1, count)
    vectors = np.linalg.eigh(np.diag(k * np.sqrt((count**2 - k**2) / (4 * k**2 - 1)), -1))[1]
    return (vectors * np.sign(vectors[0])).T


def _cholesky(covariance: Array, sizes: list[int]) -> Array:
    """Factor a covariance with the indices (i_1, j_1, i_2, j_2, ...): a row and a column for each axis."""
    rows_then_columns = [*range(0, 2 * len(sizes), 2), *range(1, 2 * len(sizes), 2)]
    matrix = (
        covariance.reshape(np.repeat(sizes, 2)).transpose(rows_then_columns).reshape(math.prod(sizes), -1)
    )
    matrix[np.diag_indices_from(matrix)] += _JITTER
    # Low degrees go first. A tiny pivot ahead of a large one would let round-off show in the samples.
    order = np.argsort((np.indices(sizes) ** 2).sum(axis=0).ravel(), kind="stable")
    return np.linalg.cholesky(matrix[order].take(order, axis=1))[np.argsort(order)]
