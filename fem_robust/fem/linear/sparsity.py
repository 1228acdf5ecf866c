"""The sparsity pattern of a Jacobian: which entries it needs, its symmetry, and its ordering.

*Typical* values of a form's variables are the initial control, the state's first guess and the median inputs.
Entries are compared only within one pair of fields (scalar components), which may differ in their units.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly.affine import HUGE
from fem_robust.fem.assembly.assemblers import Assembler, Values
from fem_robust.fem.linear.petsc_objects import petsc_matrix
from fem_robust.fem.linear.unknowns import Fields

# Both are relative to the largest entry that couples the same two fields in the same row or column.
_ZERO_TOLERANCE = 1e-15
_SYMMETRY_TOLERANCE = 1e-13


def generic_values(assemble: Assembler, typical: Values, distance: float) -> Values:
    """Add `distance` * uniform(0.1, 0.2) * max|field| to each `typical` entry, so that nothing cancels."""
    generator = np.random.default_rng(0)
    values = {}
    for function in assemble.variables:
        array = typical[function].ravel()
        fields = Fields.of(function.function_space)
        sizes = fields.max_norm(array[None])[0, fields.labels]
        offset = generator.uniform(0.1, 0.2, array.shape) * np.where(sizes > 0, sizes, 1)
        values[function] = array + distance * offset
    return values


def affine_parts(assemble: Assembler, typical: Values) -> list[sp.csr_array]:
    """For A(z) = A_0 + sum_k A_k(z_k), with z_k a field of a variable: A_0, and each A_k at a random z_k.

    They are kept apart, since their sum could hide an entry that matters once its z_k has grown.
    """
    generator = np.random.default_rng(0)
    zero = {function: np.zeros(typical[function].size) for function in assemble.variables}
    parts = [assemble.matrix(zero)]
    for function in zero:
        fields = Fields.of(function.function_space)
        for field in range(fields.count):
            huge = HUGE * generator.uniform(1, 2, len(fields.labels)) * (fields.labels == field)
            entries = assemble(zero | {function: huge})[0] - parts[0].data
            parts.append(with_entries(parts[0], entries / HUGE))
    return [part for part in parts if part.data.any()] or parts


def significant(parts: list[sp.csr_array], fields: Fields) -> sp.csr_array:
    """The pattern of the entries that exceed rounding in any of the `parts`, which share their pattern."""
    kept = np.zeros(parts[0].nnz, bool)
    rows, columns = parts[0].tocoo().coords
    groupings = _field_blocks(rows, columns, fields), _field_blocks(columns, rows, fields)
    for part in parts:
        sizes = np.abs(part.data)
        neighbours = np.minimum(*(_block_maxima(blocks, sizes, fields).take(blocks) for blocks in groupings))
        kept |= ~(sizes <= _ZERO_TOLERANCE * neighbours)
    pattern = with_entries(parts[0], kept.astype(float)).copy()
    pattern.eliminate_zeros()
    return pattern


def is_symmetric(block: sp.csr_array, fields: Fields) -> bool:
    """Whether a matrix is symmetric up to rounding."""
    difference = (block - block.T).tocoo()
    rows, columns = difference.coords
    entries = block.tocoo()
    largest = _block_maxima(_field_blocks(entries.row, entries.col, fields), np.abs(entries.data), fields)
    by_row, by_column = _field_blocks(rows, columns, fields), _field_blocks(columns, rows, fields)
    scales = np.maximum(largest[by_row], largest[by_column])
    return bool(np.all(np.abs(difference.data) <= _SYMMETRY_TOLERANCE * scales))


def _field_blocks(rows: Indices, columns: Indices, fields: Fields) -> Indices:
    """Number the pairs (row, field of the column). Entries with the same number have the same units."""
    return rows * np.int64(fields.count) + fields.labels.take(columns)


def _block_maxima(blocks: Indices, sizes: Array, fields: Fields) -> Array:
    largest = np.zeros(len(fields.labels) * fields.count)
    np.fmax.at(largest, blocks, sizes)
    return largest


def fill_reducing_order(block: sp.csr_array, dimension: int) -> Indices:
    """Order one block, so that the many blocks of a batch need no ordering of their own."""
    graph = with_entries(block, np.ones(block.nnz))
    graph = (graph + graph.T + sp.eye_array(block.shape[0])).tocsr().sorted_indices()
    rows, _ = petsc_matrix(graph).getOrdering("rcm" if dimension == 1 else "nd")
    return rows.getIndices()


def pattern_of(block: sp.csr_array) -> sp.csr_array:
    """The pattern of `block` plus the diagonal, which PETSc's factorizations need even where it is zero."""
    pattern = with_entries(block, np.ones(block.nnz)) + sp.eye_array(block.shape[0], format="csr")
    pattern.sort_indices()
    return pattern


def with_entries(block: sp.csr_array, entries: Array) -> sp.csr_array:
    """A matrix with the pattern of `block` and other entries."""
    return sp.csr_array((entries, block.indices, block.indptr), shape=block.shape)


class Coupling:
    """The pattern of A_fd, the block of a Jacobian with free rows and Dirichlet columns."""

    def __init__(self, block: sp.coo_array) -> None:
        self.rows, self.columns = block.coords
        entries, ones = np.arange(block.nnz), np.ones(block.nnz)
        self._by_row = sp.csr_array((ones, (self.rows, entries)), shape=(block.shape[0], block.nnz))
        self._by_column = sp.csr_array((ones, (self.columns, entries)), shape=(block.shape[1], block.nnz))

    def lift(self, entries: Array, prescribed: Array) -> Array:
        """The product A_fd `prescribed`, with a row of `entries` for each realization."""
        terms = entries * prescribed[..., self.columns]
        rows = terms.reshape(math.prod(terms.shape[:-1]), len(self.columns))
        return (self._by_row @ rows.T).T.reshape(*terms.shape[:-1], self._by_row.shape[0])

    def reaction(self, entries: Array, multipliers: Array) -> Array:
        """The product A_fd^T `multipliers`, with a row of `entries` for each realization."""
        return (self._by_column @ (entries * multipliers[:, self.rows]).T).T
