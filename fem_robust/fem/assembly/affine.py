"""Kernels that are affine in the variables, turned into sparse products by probing them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.fem.assembly.dofmaps import Mask
from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.incidence import counted, weighted

# A slot of a kernel with its function, the degree of freedom in it for each entity, and its element tensors.
Probe = tuple[fem.Function, Indices, Array]
# Tensors that differ by this share of the largest of their kind are equal but for rounding.
_EQUAL = 1e-14


class AffineMap:
    """A constant, plus products of sparse matrices with the variables.

    The `rows` that its methods take say where each entry of each element tensor goes, or are -1.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._constant = np.zeros((1, size))
        self._matrices: dict[fem.Function, sp.csr_array] = {}
        self._by_cells: list[tuple[fem.Function, sp.csr_array, sp.csc_array]] = []

    def __call__(self, values: Mapping[fem.Function, Array]) -> Array:
        result = self._constant
        for function, matrix in self._matrices.items():
            result = result + _times(matrix, values[function])
        for function, sums, tensors in self._by_cells:
            result = result + _times(tensors, _times(sums, values[function]))
        return result

    def add_constant(self, rows: Indices, tensors: Array) -> None:
        """Add element tensors that no variable multiplies."""
        if tensors.any():
            self._constant += np.bincount(rows.ravel() + 1, tensors.ravel(), self._size + 1)[1:]

    def add_slots(self, rows: Indices, probes: Iterator[Probe]) -> None:
        """Add the linear part of a kernel."""
        # As transposed products of sparse matrices, which need no sorting.
        used = None if rows.min(initial=0) >= 0 else rows >= 0
        sums: dict[fem.Function, sp.csr_array] = {}
        for function, dofs, tensors in probes:
            own = (
                weighted(rows, tensors, self._size)
                if used is None
                else self._scattered(tensors, rows, used).T
            )
            _add(sums, function, counted(dofs[:, None], len(function.x.array)).T.tocsr() @ own)
        for function, matrix in sums.items():
            _add(self._matrices, function, matrix.T.tocsr())

    def add_cell_sums(self, rows: Indices, probes: Iterator[Probe], kinds: Indices) -> bool:
        """The same if only each function's sum over a cell matters, as in first-order diffusion; else false.

        That takes far less time and memory. Entries of one of the `kinds` have the same units.
        """
        firsts: dict[fem.Function, Array] = {}
        columns: dict[fem.Function, list[Indices]] = {}
        for function, dofs, tensors in probes:
            if function in firsts and not _equal(firsts[function], tensors, kinds):
                return False
            firsts.setdefault(function, tensors)
            columns.setdefault(function, []).append(dofs)
        for function, tensors in firsts.items():
            sums = counted(np.column_stack(columns[function]), len(function.x.array))
            self._by_cells.append((function, sums, self._scattered(tensors, rows, rows >= 0)))
        return True

    def _scattered(self, tensors: Array, rows: Indices, kept: Mask) -> sp.csc_array:
        starts = np.append(0, np.count_nonzero(kept, axis=1).cumsum()).astype(np.int32)
        return sp.csc_array((tensors[kept], rows[kept], starts), shape=(self._size, len(rows)))


def _add(sums: dict[fem.Function, sp.csr_array], function: fem.Function, matrix: sp.csr_array) -> None:
    sums[function] = sums[function] + matrix if function in sums else matrix


def _times(matrix: sp.csr_array | sp.csc_array, rows: Array) -> Array:
    """SciPy takes a single vector by a much shorter way."""
    return matrix @ rows.ravel() if rows.size == matrix.shape[1] else (matrix @ rows.T).T


def _equal(first: Array, second: Array, kinds: Indices) -> bool:
    """It overwrites the second."""
    largest = np.zeros(kinds.max() + 1)
    np.maximum.at(largest, kinds, np.abs(first).max(axis=0))
    second -= first
    return bool(np.all(np.abs(second, out=second) <= _EQUAL * largest[kinds]))
