"""The fields of a state. Each scalar component may have its own units, so no norm mixes two."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.fem.assembly.dofmaps import field_labels
from fem_robust.meshing.arrays import Indices


class Fields:
    """The field of each entry of a vector. Its methods take rows, and give a column for each field.

    Attributes:
        labels: The number of each entry's field. Fields without entries have none.
        count: The number of fields.
        sizes: The entries of each.
    """

    def __init__(self, labels: Indices) -> None:
        _, self.labels, self.sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self.count = len(self.sizes)
        self._order = np.argsort(self.labels, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> Fields:
        """The fields of a function's array."""
        return cls(field_labels(space))

    def norms(self, rows: Array) -> Array:
        """The Euclidean norms."""
        if self.count == 1:
            return np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        return np.sqrt(self._reduce(np.add, rows * rows))

    def largest(self, rows: Array) -> Array:
        """The largest absolute values."""
        return self._reduce(np.maximum, np.abs(rows))

    def extents(self, rows: Array) -> tuple[Array, Array]:
        """The largest absolute values, and the ranges, which are far smaller if there is an offset."""
        highest, lowest = self._reduce(np.maximum, rows), self._reduce(np.minimum, rows)
        return np.maximum(highest, -lowest), highest - lowest

    def _reduce(self, operation: np.ufunc, rows: Array) -> Array:
        grouped = rows if self.count == 1 else rows.take(self._order, axis=1)
        return operation.reduceat(grouped, self._starts, axis=1)
