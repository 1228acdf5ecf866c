"""Whether a displacement folds or collapses cells, from F = I + grad d at their corners."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.fem.modeling.meshes import LevelMesh

# A cell has collapsed if it is squeezed in one direction about a hundred times more than in another, which
# leaves this much of det F / (|F|^2 / d)^(d/2); or if it has shrunk to a hundredth of its size on every side.
_MIN_SHAPE, _MIN_SCALE = 0.02, 0.01


class CellQuality:
    """Measures this rank's cells. A simplex has one F, and any other cell one at each corner."""

    def __init__(self, mesh: LevelMesh) -> None:
        self._group, self._dimension, nodes = mesh.group, mesh.dimension, mesh.vertex_space.dofmap.list
        if nodes.shape[1] == mesh.dimension + 1:
            self._corners, ends = nodes[:, 0], nodes[:, 1:]
        else:
            neighbours = np.arange(nodes.shape[1])[:, None] ^ 2 ** np.arange(mesh.dimension)
            self._corners, ends = nodes.ravel(), nodes[:, neighbours].reshape(-1, mesh.dimension)
        self._points = points = mesh.vertex_points
        # With the edges at a corner as the rows of E, the derivatives of d are E^-1 (d[ends] - d[corner]).
        inverses = np.linalg.inv(points[ends] - points[self._corners, None])
        weights = np.concatenate([inverses, -inverses.sum(axis=2, keepdims=True)], axis=2)
        columns = np.column_stack([ends, self._corners])
        starts, shape = np.arange(0, columns.size + 1, columns.shape[1]), (len(columns), len(points))
        self._derivatives = [
            sp.csr_array((weights[:, axis].ravel(), columns.ravel(), starts), shape)
            for axis in range(mesh.dimension)
        ]

    def worst(self, displacements: Array) -> tuple[int, Array] | None:
        """A row of `displacements` that spoils a cell, and its corner on the fixed mesh. Collective."""
        size, rows = self._dimension, displacements.reshape(-1, len(self._points), self._dimension)
        by_axis = [np.ascontiguousarray(rows[:, :, axis].T) for axis in range(size)]
        F = [
            [matrix @ by_axis[i] + (i == j) for j, matrix in enumerate(self._derivatives)]
            for i in range(size)
        ]
        determinants, squares = _determinant(F), sum(entry**2 for row in F for entry in row) / size
        margins = np.nan_to_num(
            determinants / np.maximum(_MIN_SHAPE * squares ** (size / 2), _MIN_SCALE**size)
        )
        if not self._group.any(margins.min() < 1):
            return None
        corner, row = np.unravel_index(margins.argmin(), margins.shape)
        found = self._group.allgather((margins.min(), int(row), self._points[self._corners[corner]]))
        return min(found, key=lambda item: item[0])[1:]


def _determinant(F: list[list[Array]]) -> Array:
    """Laplace's expansion along the first row."""
    if len(F) == 1:
        return F[0][0]
    minors = ([[*row[:j], *row[j + 1 :]] for row in F[1:]] for j in range(len(F)))
    return np.sum([(-1) ** j * F[0][j] * _determinant(minor) for j, minor in enumerate(minors)], axis=0)
