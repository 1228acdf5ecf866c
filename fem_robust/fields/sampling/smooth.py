"""Sampling a smooth field as a random polynomial."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from fem_robust.adapter import Array
from fem_robust.fields.correlations import bell
from fem_robust.fields.grids import Grid
from fem_robust.fields.sampling.circulant import along
from fem_robust.fields.sampling.splitting import Bells

# Added to the diagonal, so that round-off cannot stop the Cholesky factorization.
_JITTER = 3e-12


class Smooth:
    """A field that is a polynomial to round-off: a Cholesky factor gives its coefficients.

    The parts of the field that are even or odd along each axis are independent, which splits the
    factor into 2^d blocks.
    """

    leading = 0

    def __init__(self, bells: Bells, grid: Grid, nodes: tuple[int, ...]) -> None:
        self.dimension = math.prod(nodes)
        self._nodes = nodes
        axes = [_axis(bells, *sizes) for sizes in zip(grid.shape, grid.extents, nodes, strict=True)]
        self._bases = [basis for basis, _ in axes]
        self._blocks = []
        for parts in itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=len(nodes)):
            factors = [matrices[:, part, part] for (_, matrices), part in zip(axes, parts, strict=True)]
            self._blocks.append(((slice(None), *parts), _cholesky(bells, factors)))

    def __call__(self, normals: Array) -> Array:
        fields = normals.reshape(-1, *self._nodes).copy()
        for part, factor in self._blocks:
            block = fields[part]
            block[...] = (block.reshape(len(block), -1) @ factor.T).reshape(block.shape)
        for axis, basis in enumerate(self._bases, start=1):
            fields = along(basis, fields, axis)
        return fields.reshape(len(normals), -1)


def _axis(bells: Bells, points: int, extent: float, count: int) -> tuple[Array, Array]:
    """Polynomials by rising degree at the points of one axis, and each bell's covariance in that basis."""
    nodes: Array = np.linspace(-1, 1, points)
    if count < points:
        scales: Array = np.sqrt(np.where(np.arange(count), 2.0, 1.0) / count)
        basis, nodes = chebvander(nodes, count - 1) * scales, chebpts1(count)
        orthogonal = chebvander(nodes, count - 1) * scales
    else:
        basis = orthogonal = _gram_polynomials(count)
    matrices = bell((nodes[:, None] - nodes) * extent / (2 * bells.widths[:, None, None]))
    return np.asarray(basis, dtype=float), orthogonal.T @ matrices @ orthogonal


def _gram_polynomials(count: int) -> Array:
    """The polynomials that are orthonormal on equally spaced points, from their Jacobi matrix."""
    k = np.arange(1, count)
    vectors = np.linalg.eigh(np.diag(k * np.sqrt((count**2 - k**2) / (4 * k**2 - 1)), -1))[1]
    return (vectors * np.sign(vectors[0])).T


def _cholesky(bells: Bells, factors: list[Array]) -> Array:
    """A factor of the weighted sum of the Kronecker products of `factors`."""
    sizes = [factor.shape[1] for factor in factors]
    pairs = bells.combine([factor.reshape(len(bells), -1) for factor in factors]).reshape(np.repeat(sizes, 2))
    matrix = pairs.transpose(*range(0, pairs.ndim, 2), *range(1, pairs.ndim, 2)).reshape(math.prod(sizes), -1)
    matrix[np.diag_indices_from(matrix)] += _JITTER
    # Low degrees go first. A tiny pivot ahead of a large one would let round-off show in the samples.
    order = np.argsort((np.indices(sizes) ** 2).sum(axis=0).ravel(), kind="stable")
    return np.linalg.cholesky(matrix[order].take(order, axis=1))[np.argsort(order)]
