"""Affine forms as sparse matrices, so that a batch is assembled by sparse products alone.

If a form is affine in the variables w_i, then its vector, or the list of its matrix's entries, is

    F(w) = c + A_1 w_1 + ... + A_n w_n.

The A_i are found by *probing*, without compiling another form. Let T be a kernel's element tensors, and e_j
be 1 in slot j (one local dof of one variable) of every entity. Then dT/dw_j = (T(HUGE e_j) - T(0)) / HUGE.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.fem.assembly.dofmaps import Mask, field_labels
from fem_robust.fem.assembly.kernels import Kernel
from fem_robust.meshing.incidence import csr_from_rows, sum_matrix

# A difference step so long that T(0) causes no cancellation. As a power of 2 it divides exactly.
HUGE = 2.0**400
# Probing computes (entities) * (tensor entries) * (slots of variables) numbers. Above this many, the A_i
# of a matrix take longer to build than their few uses save.
MAX_PROBED = 2_500_000
# Above this many, A_i is quicker to build from sums over cells; see `_add_cell_sums`.
MIN_PROBED_FOR_CELL_SUMS = 200_000
# With more entries in all element matrices together, even `_add_cell_sums` takes too much memory.
_MAX_ENTRIES_FOR_CELL_SUMS = 40_000_000
# The relative difference up to which probed entries count as equal.
_ROUNDING = 1e-14
# With fewer nonzeros, the overhead of calling a sparse product is as large as its work.
_FEW_NONZEROS = 50_000

# Maps a number c_j for each slot to sum_j c_j dT/dw_j.
_Probe = Callable[[Array], Array]


class AffineMap:
    """The map F of one form. Pass all its kernels to `absorb` before the first call.

    Args:
        size: The length of F.
        spaces: The spaces of the form's arguments.
        level_matrices: The A_i of the level's linear forms so far. Those of a linear form are appended.
    """

    def __init__(
        self, size: int, spaces: list[fem.FunctionSpace], level_matrices: list[sp.csr_array]
    ) -> None:
        self._size, self._spaces, self._level_matrices = size, spaces, level_matrices
        self._constant = np.zeros((1, size))
        self._matrices: dict[fem.Function, sp.csr_array] = {}
        self._cell_sums: list[tuple[fem.Function, sp.csr_array, sp.csc_array]] = []

    def __call__(self, values: Mapping[fem.Function, Array]) -> Array:
        result = self._constant
        arrays = [values[function] for function in self._matrices]
        if self._joined is not None and sum(array.size for array in arrays) == self._joined.shape[1]:
            result = result + self._joined @ np.concatenate(arrays, axis=None)
        else:
            for matrix, array in zip(self._matrices.values(), arrays, strict=True):
                result = result + apply_to_rows(matrix, array)
        for function, sums, tensors in self._cell_sums:
            result = result + apply_to_rows(tensors, apply_to_rows(sums, values[function]))
        return result

    @cached_property
    def _joined(self) -> sp.csr_array | None:
        """[A_1 ... A_n] if they are small, so that a single realization takes a single product."""
        matrices = list(self._matrices.values())
        small = len(matrices) > 1 and sum(matrix.nnz for matrix in matrices) < _FEW_NONZEROS
        return sp.hstack(matrices, format="csr") if small else None

    def absorb(self, kernel: Kernel, variables: set[fem.Function]) -> bool:
        """Add a kernel's part of F. Return false, and add nothing, for a matrix too large to probe."""
        is_variable = np.array([False, *(function in variables for function in kernel.functions)])
        slots = is_variable[kernel.sources]
        entries = kernel.count * kernel.size
        probed = entries * slots.sum() if len(self._spaces) == 2 else 0
        by_cells = probed > MIN_PROBED_FOR_CELL_SUMS and entries <= _MAX_ENTRIES_FOR_CELL_SUMS
        by_cells = by_cells and all(map(_is_linear_simplex, self._spaces))
        if not by_cells and probed > MAX_PROBED:
            return False
        at_zero = kernel.element_tensors(slots, np.zeros(len(slots)))

        def probe(direction: Array) -> Array:
            tensors = kernel.element_tensors(slots, HUGE * direction)
            tensors -= at_zero
            tensors /= HUGE
            return tensors

        if len(self._spaces) == 1:
            sources = np.unique(kernel.sources[slots]).tolist()
            new = [source for source in sources if not self._add_multiple(kernel, source - 1, variables)]
            self._level_matrices += self._add_probes(kernel, probe, np.isin(kernel.sources, new))
        elif not (by_cells and self._add_cell_sums(kernel, probe, slots)):
            if probed > MAX_PROBED:
                return False
            self._add_probes(kernel, probe, slots)
        if at_zero.any():
            self._constant += np.bincount(kernel.scatter.ravel() + 1, at_zero.ravel(), self._size + 1)[1:]
        return True

    def _add_probes(self, kernel: Kernel, probe: _Probe, slots: Mask) -> list[sp.csr_array]:
        """Add and return the kernel's A_i. They are summed as transposes, which needs no sorting."""
        scattered = _scatterer(kernel, self._size)
        matrices: dict[fem.Function, sp.csr_array] = {}
        for slot, unit in zip(np.flatnonzero(slots), np.eye(len(slots))[slots], strict=True):
            function = kernel.functions[kernel.sources[slot] - 1]
            selection = sum_matrix(kernel.gather[:, [slot]], len(function.x.array)).T.tocsr()
            _accumulate(matrices, function, selection @ scattered(probe(unit)))
        for function in matrices:
            matrices[function] = matrices[function].T.tocsr()
            _accumulate(self._matrices, function, matrices[function])
        return list(matrices.values())

    def _add_cell_sums(self, kernel: Kernel, probe: _Probe, slots: Mask) -> bool:
        """Add A_i = B_i S_i, or return false if A_i has no such factors, which take far less memory.

        S_i sums w_i over each cell's dofs, and column e of B_i is cell e's dT/dw_j, scattered into F. This
        needs dT/dw_j to be the same for all slots j of w_i, as for the coefficient of P1 diffusion. That
        holds if a random average of them equals the first.
        """
        # The entries that couple one pair of fields have the same units, so they are compared together.
        test = field_labels(self._spaces[0])[kernel.dofs[0][0]]
        trial = field_labels(self._spaces[1])[kernel.dofs[1][0]]
        blocks = [np.outer(test == i, trial == j).ravel() for i in set(test) for j in set(trial)]
        factors, weights = [], np.random.default_rng(0).uniform(1, 2, len(slots))
        for source in np.unique(kernel.sources[slots]).tolist():
            own, function = kernel.sources == source, kernel.functions[source - 1]
            first, average = probe(np.eye(len(own))[own.argmax()]), own * weights / (own @ weights)
            if own.sum() > 1 and not _equal_in_each_cell(first, probe(average), blocks):
                return False
            sums = sum_matrix(kernel.gather[:, own], len(function.x.array))
            factors.append((function, sums, _scatterer(kernel, self._size)(first).T))
        self._cell_sums += factors
        return True

    def _add_multiple(self, kernel: Kernel, index: int, variables: set[fem.Function]) -> bool:
        """Add the A_i of `kernel.functions[index]` without probing, if it is a multiple of an earlier one.

        A penalty and a source term, for example, both have the mass matrix. One random vector gives the
        factor, and others test it (Freivalds, 1977): one for each field, so that no field hides another.
        """
        function = kernel.functions[index]
        candidates = [A for A in self._level_matrices if A.shape == (self._size, len(function.x.array))]
        if not (candidates and self._size):
            return False
        labels = field_labels(function.function_space)
        supports = np.vstack([np.ones(len(labels)), labels == np.unique(labels)[:, None]])
        vectors = np.random.default_rng(0).uniform(1, 2, supports.shape) * supports
        arrays = [np.zeros(1) if other in variables else other.x.array for other in kernel.functions]
        at_zero, at_huge = np.zeros((1, self._size)), np.zeros((len(vectors), self._size))
        kernel.add(arrays, at_zero)
        arrays[index] = HUGE * vectors
        kernel.add(arrays, at_huge)
        wanted = ((at_huge - at_zero) / HUGE).T
        for A in candidates:
            found = A @ vectors.T
            row = np.abs(found[:, 0]).argmax()
            if found[row, 0]:
                factor = wanted[row, 0] / found[row, 0]
                if np.all(np.abs(wanted - factor * found) <= _ROUNDING * abs(factor) * (abs(A) @ vectors.T)):
                    _accumulate(self._matrices, function, factor * A)
                    return True
        return False


def _is_linear_simplex(space: fem.FunctionSpace) -> bool:
    return space.mesh.ufl_cell().is_simplex and space.ufl_element().embedded_superdegree == 1


def _scatterer(kernel: Kernel, size: int) -> Callable[[Array], sp.csr_array]:
    """A function from element tensors to the matrix whose row e is what entity e adds to F."""
    targets = kernel.scatter.reshape(kernel.count, -1)
    if targets.min(initial=0) >= 0:
        return lambda tensors: csr_from_rows(targets, tensors, size)
    used = targets >= 0
    columns = targets[used]
    starts = np.append(0, np.count_nonzero(used, axis=1).cumsum()).astype(np.int32)
    return lambda tensors: sp.csr_array((tensors[used], columns, starts), shape=(kernel.count, size))


def _accumulate(sums: dict[fem.Function, sp.csr_array], function: fem.Function, matrix: sp.csr_array) -> None:
    sums[function] = sums[function] + matrix if function in sums else matrix


def apply_to_rows(matrix: sp.csr_array | sp.csc_array, rows: Array) -> Array:
    # SciPy has far less overhead for a single vector.
    return matrix @ rows.ravel() if rows.size == matrix.shape[1] else (matrix @ rows.T).T


def _equal_in_each_cell(first: Array, second: Array, blocks: list[Mask]) -> bool:
    """Whether element tensors agree in each block of each cell, in the 1-norm. Overwrites `second`."""
    second -= first
    sums = np.array(blocks, float).T
    differences = np.abs(second, out=second) @ sums
    return bool(np.all(differences <= _ROUNDING * (np.abs(first, out=second) @ sums)))
