"""The truncated Karhunen-Loeve expansion on a box, by Nystrom's method."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Array
from fem_robust.fields.correlations import Correlation
from fem_robust.fields.eigenpairs import eigenpairs, spread
from fem_robust.fields.grids import Grid, between
from fem_robust.parallel import memory

_LEAST_NODES = 800
_CHUNK_ENTRIES = 2**17
_REMEDY = "Use fewer `modes`, or leave `modes` out to sample the field without truncation."


class Expansion:
    """The first `modes` terms for a field of variance 1, with the midpoint rule as the quadrature.

    Args:
        correlation: The field's correlation.
        extents: The sides of the box, in units of the correlation lengths.
        modes: The number of terms.
        what: Names the field in an error.
    """

    def __init__(self, correlation: Correlation, extents: Array, modes: int, what: str) -> None:
        self._what = f"{what}, with modes={modes},"
        count = max(_LEAST_NODES, 3 * modes)
        memory.require(48 * count**2, self._what, _REMEDY)
        counts = spread(count, extents, np.full(len(extents), count))
        grid = Grid(tuple(counts), tuple(extents / counts))
        indices = grid.indices()
        self._correlation, self._extents, self._nodes = correlation, extents, (indices + 0.5) * grid.steps
        matrix = between(grid.correlations(correlation), indices, indices)
        values, vectors, scales = eigenpairs(matrix, self._nodes)
        # The modes of eigenvalues at the level of round-off are noise, so they are set to zero.
        values = np.where(values > 1e-12 * values[0], values, np.inf)
        self._functionals = scales * vectors[:, :modes] / np.sqrt(values[:modes])

    def at(self, relative: Array) -> Array:
        """The terms (modes, points), at points whose coordinates in the box run from 0 to 1."""
        modes = self._functionals.shape[1]
        memory.require(8 * modes * len(relative), self._what, _REMEDY)
        terms = np.empty((modes, len(relative)))
        size = max(1, _CHUNK_ENTRIES // len(self._nodes))
        for start in range(0, len(relative), size):
            points = relative[start : start + size] * self._extents
            squares = sum((a[:, None] - b) ** 2 for a, b in zip(self._nodes.T, points.T, strict=True))
            terms[:, start : start + size] = self._functionals.T @ self._correlation.at(np.sqrt(squares))
        return terms

    def share(self) -> float:
        """The variance of the truncated field, averaged over the box.

        It is measured between the nodes. The sum of the eigenvalues would overstate it for a field
        that the nodes do not resolve.
        """
        sequence = np.outer(np.arange(1.0, 1001), np.sqrt([2.0, 3.0, 5.0])[: len(self._extents)]) % 1.0
        return float((self.at(sequence) ** 2).sum(axis=0).mean())
