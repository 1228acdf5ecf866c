"""Assemble a form for a batch of realizations, in the fastest way that the form allows.

`values` maps each variable (a random input, the control, a state or an adjoint) to an array: one row for
each realization, or a single one that all share. Results have one row if no variable in the form has more.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.fem.assembly import kernels
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.meshing.arrays import Indices

Values = dict[Any, Array]

# Past this many stored numbers, a precomputed map is no faster than the kernel, and slow to build.
_MOST_PRECOMPUTED = 2_500_000


class Assembler:
    """A form that is ready to be assembled. Calling it returns an array (realizations or 1, `size`)."""

    def __init__(self, form: Any, forms: Forms) -> None:
        self._parts = forms.compiled(form)
        self.variables = [function for function in form.coefficients() if function in forms.variables]
        self.affine = forms.affine(form)
        self._shape = [space_size(argument.ufl_function_space()) for argument in form.arguments()]
        self.size = self._shape[0] if self._shape else 1

    def __call__(self, values: Values) -> Array:
        raise NotImplementedError

    def pattern(self) -> sp.csr_array:
        """The entries that a matrix may have."""
        raise NotImplementedError

    def select(self, rows: Indices, columns: Indices) -> None:
        """Make a matrix's assembler return these entries, in this order."""
        raise NotImplementedError

    def precompute(self) -> None:
        """Do now whatever work the calls can share."""

    def matrix(self, values: Values) -> sp.csr_array:
        """One whole matrix."""
        pattern = self.pattern()
        self.select(*pattern.tocoo().coords)
        return sp.csr_array((self(values)[0], pattern.indices, pattern.indptr), shape=pattern.shape)

    def _count(self, values: Values) -> int:
        return max((len(values[f]) for f in self.variables if values[f].ndim == 2), default=1)


class Plain(Assembler):
    """DOLFINx's own assembly, one realization at a time."""

    def __call__(self, values: Values) -> Array:
        out = np.zeros((self._count(values), self.size))
        saved = [function.x.array.copy() for function in self.variables]
        for sample, row in enumerate(out):
            for function in self.variables:
                rows = np.atleast_2d(values[function])
                function.x.array[:] = rows[sample % len(rows)]
            for _, compiled, _ in self._parts:
                row += self._assemble(compiled)
        for function, array in zip(self.variables, saved, strict=True):
            function.x.array[:] = array
        return out

    def _assemble(self, compiled: Any) -> Any:
        if len(self._shape) == 2:
            return sp.csr_array(fem.assemble_matrix(compiled).to_scipy())[self._entries] if self.size else 0
        return fem.assemble_vector(compiled).array if self._shape else fem.assemble_scalar(compiled)

    def pattern(self) -> sp.csr_array:
        """The entries that a matrix may have."""
        parts = [
            sp.csr_array(fem.create_matrix(compiled).to_scipy(), copy=True) for _, compiled, _ in self._parts
        ]
        for part in parts:
            part.data[:] = 1
        return sum(parts[1:], parts[0])

    def select(self, rows: Indices, columns: Indices) -> None:
        """Make a matrix's assembler return these entries, in this order."""
        self._entries, self.size = (rows, columns), len(rows)


@dataclass
class _Term:
    """An integral, with its form's functions and compilation, and where its tensors' entries go."""

    integral: kernels.Integral
    functions: list[Any]
    compiled: Any
    scatter: Any


class Batched(Assembler):
    """The form's kernels in one loop over the batch, or for an affine form one sparse product."""

    def __init__(self, form: Any, forms: Forms) -> None:
        super().__init__(form, forms)
        self._terms, self._variable_set = [], set(self.variables)
        for part, compiled, mesh in self._parts:
            for integral in kernels.integrals(part, compiled, mesh, functools.partial(_dofs, forms, mesh)):
                scatter = integral.dofs[0] if self._shape else np.zeros(integral.count, np.int32)
                self._terms.append(_Term(integral, part.coefficients(), compiled, scatter))
        self._map: tuple[Array, dict[Any, sp.csr_array]] | None = None

    def __call__(self, values: Values) -> Array:
        if self._map is not None:
            constant, matrices = self._map
            return sum(((matrix @ values[function].T).T for function, matrix in matrices.items()), constant)
        out = np.zeros((self._count(values), self.size))
        for term in self._terms:
            arrays = [values[f] if f in self._variable_set else f.x.array for f in term.functions]
            term.integral.add(arrays, fem.pack_constants(term.compiled), term.scatter, out)
        return out

    def pattern(self) -> sp.csr_array:
        """The entries that a matrix may have."""
        rows, columns = map(
            np.concatenate, zip(*(_pairs(term.integral) for term in self._terms), strict=True)
        )
        return _sparse(np.ones(len(rows), bool), rows, columns, self._shape)

    def select(self, rows: Indices, columns: Indices) -> None:
        """Make a matrix's assembler return these entries, in this order."""
        self.size = len(rows)
        places = _sparse(np.arange(1, self.size + 1, dtype=np.int32), rows, columns, self._shape)
        for term in self._terms:
            term.scatter = places[_pairs(term.integral)] - np.int32(1)

    def precompute(self) -> None:
        """If the form is affine, and not huge, replace its kernels by a constant and sparse matrices."""
        stored = sum(t.integral.count * t.integral.size * self._variable_slots(t).sum() for t in self._terms)
        if not self.affine or stored > _MOST_PRECOMPUTED:
            return
        constant = np.zeros((1, self.size))
        entries: dict[Any, list[tuple[Any, Any, Any]]] = defaultdict(list)
        for term in self._terms:
            integral, arrays = term.integral, [function.x.array for function in term.functions]
            rows = term.scatter.reshape(integral.count, -1)
            for slot, tensors in integral.probe(
                arrays, fem.pack_constants(term.compiled), self._variable_slots(term)
            ):
                if slot < 0:
                    constant += np.bincount(rows.ravel() + 1, tensors.ravel(), self.size + 1)[1:]
                    continue
                kept = (rows >= 0) & (tensors != 0)
                columns = np.broadcast_to(integral.gather[:, slot, None], rows.shape)
                entries[term.functions[integral.owners[slot] - 1]].append(
                    (tensors[kept], rows[kept], columns[kept])
                )
        matrices = {}
        for function, parts in entries.items():
            data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            matrices[function] = _sparse(data, rows, columns, [self.size, len(function.x.array)])
        self._map, self._terms = (constant, matrices), []

    def _variable_slots(self, term: _Term) -> Any:
        return np.array([False, *(f in self._variable_set for f in term.functions)])[term.integral.owners]


def _sparse(data: Any, rows: Indices, columns: Indices, shape: list[int]) -> sp.csr_array:
    return sp.coo_array((data, (rows, columns)), shape=shape).tocsr()


def _pairs(integral: kernels.Integral) -> tuple[Indices, Indices]:
    """The row and the column of each entry of each element matrix."""
    rows, columns = integral.dofs
    return np.repeat(rows, columns.shape[1]), np.tile(columns, rows.shape[1]).ravel()


def _dofs(forms: Forms, mesh: Any, space: Any, integral: kernels.Integral) -> Indices:
    cells = integral.cells
    if space.mesh is not mesh:
        boundary = next(boundary for boundary in forms.level._boundaries if boundary.mesh is space.mesh)
        cells = boundary.cells[forms.facets(cells, integral.facets)]
    return np.take(unrolled(space), cells, axis=0).reshape(integral.count, -1)


def assembler(form: Any, forms: Forms) -> Assembler:
    """An assembler for a prepared form. A matrix's still needs `select`, to fix its entries."""
    supported = all(integral.integral_type() in kernels.KINDS for integral in form.integrals())
    spaces = [item.ufl_function_space() for item in (*form.coefficients(), *form.arguments())]
    supported &= not any(space.element.needs_dof_transformations for space in spaces)
    return (Batched if supported and forms.tuned else Plain)(form, forms)


def vector(form: Any, forms: Forms) -> Assembler | None:
    """An assembler for a prepared linear form that will be called often, or `None` for an absent form."""
    if form is None:
        return None
    result = assembler(form, forms)
    result.precompute()
    return result
