"""Sampling a smooth field at Chebyshev nodes."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from fem_robust.adapter import Array
from fem_robust.fields.circulant import along
from fem_robust.fields.covariances import bell
from fem_robust.fields.grids import Grid
from fem_robust.fields.splitting import Bells

# Added to the diagonal, so that round-off cannot stop the Cholesky factorization.
_JITTER = 3e-12


class Smooth:
    """A field that is a polynomial to round-off: a Cholesky factor at a few nodes, and interpolation.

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
        for parts in itertools.product(*(_parities(count) for count in nodes)):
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


def _parities(count: int) -> tuple[slice, slice]:
    return slice(0, (count + 1) // 2), slice((count + 1) // 2, count)


def _axis(bells: Bells, points: int, extent: float, count: int) -> tuple[Array, Array]:
    """A basis along one axis, its even functions first, and each bell's covariance in that basis."""
    identity = np.eye(count)
    fold = np.hstack(
        [(identity + identity[::-1])[:, : (count + 1) // 2], (identity - identity[::-1])[:, : count // 2]]
    )
    fold /= np.linalg.norm(fold, axis=0)
    nodes, basis = np.linspace(-1, 1, points), fold
    if count < points:
        targets, nodes = nodes, chebpts1(count)
        basis = chebvander(targets, count - 1) @ np.linalg.solve(chebvander(nodes, count - 1), fold)
    return basis, fold.T @ bell((nodes[:, None] - nodes) * extent / (2 * bells.widths[:, None, None])) @ fold


def _cholesky(bells: Bells, factors: list[Array]) -> Array:
    """The Cholesky factor of the weighted sum of the Kronecker products of `factors`."""
    sizes = [factor.shape[1] for factor in factors]
    pairs = bells.combine([factor.reshape(len(bells), -1) for factor in factors]).reshape(np.repeat(sizes, 2))
    matrix = pairs.transpose(*range(0, pairs.ndim, 2), *range(1, pairs.ndim, 2)).reshape(math.prod(sizes), -1)
    matrix[np.diag_indices_from(matrix)] += _JITTER
    return np.linalg.cholesky(matrix)
