"""The structure of a Jacobian: its entries, their order, and those that couple to fixed values."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array
from fem_robust.fem.assembly.assemblers import Assembler, Values
from fem_robust.fem.solvers.petsc_objects import petsc_matrix
from fem_robust.meshing.arrays import Indices


def generic_matrix(assemble: Assembler, typical: Values) -> sp.csr_array:
    """The matrix at values in general position, which shows its symmetry and structural zeros."""
    generator = np.random.default_rng(0)
    values = {}
    for function in assemble.variables:
        array = typical[function]
        values[function] = array + generator.uniform(0.1, 0.2, array.shape) * magnitude(array)
    matrix = assemble.matrix(values)
    if not (assemble.affine and np.isfinite(matrix.data).all()):
        return matrix
    rows, columns = matrix.tocoo().coords
    scale = np.sqrt(np.abs(matrix.diagonal()))
    kept = np.abs(matrix.data) > 1e-15 * scale[rows] * scale[columns]
    return sp.coo_array((matrix.data[kept], (rows[kept], columns[kept])), shape=matrix.shape).tocsr()


def magnitude(array: Array) -> float:
    """The largest absolute value, or 1 if all are zero."""
    largest = np.abs(array).max()
    return largest if largest else 1.0


def is_symmetric(block: sp.csr_array) -> bool:
    """Whether a matrix is symmetric up to rounding."""
    difference = (block - block.T).tocoo()
    scale = np.sqrt(np.abs(block.diagonal()))
    return bool(np.all(np.abs(difference.data) <= 1e-13 * scale[difference.row] * scale[difference.col]))


def fill_reducing_order(block: sp.csr_array, dimension: int) -> Indices:
    """Order one block, so that the many blocks of a batch need no ordering of their own."""
    graph = _ones_like(block)
    graph = (graph + graph.T + sp.eye_array(block.shape[0])).tocsr().sorted_indices()
    rows, _ = petsc_matrix(graph).getOrdering("rcm" if dimension == 1 else "nd")
    return rows.getIndices()


def pattern_of(block: sp.csr_array) -> sp.csr_array:
    """A block's entries and its whole diagonal, which PETSc's factorizations want even where it is zero."""
    pattern = _ones_like(block) + sp.eye_array(block.shape[0], format="csr")
    pattern.sort_indices()
    return pattern


def _ones_like(block: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)


class Coupling:
    """The block of a Jacobian with free rows and fixed columns. Its `entries` come with each system.

    Attributes:
        rows: The place of each entry among the free degrees of freedom.
        columns: That among the fixed ones.
    """

    def __init__(self, block: sp.coo_array) -> None:
        self.rows, self.columns = block.coords
        entries, ones = np.arange(block.nnz), np.ones(block.nnz)
        self._by_row = sp.csr_array((ones, (self.rows, entries)), shape=(block.shape[0], block.nnz))
        self._by_column = sp.csr_array((ones, (self.columns, entries)), shape=(block.shape[1], block.nnz))

    def lift(self, entries: Array, prescribed: Array) -> Array:
        """The block times the values of the fixed degrees of freedom."""
        return (self._by_row @ (entries * prescribed[:, self.columns]).T).T

    def reaction(self, entries: Array, multipliers: Array) -> Array:
        """The transposed block times values of the free degrees of freedom."""
        return (self._by_column @ (entries * multipliers[:, self.rows]).T).T
