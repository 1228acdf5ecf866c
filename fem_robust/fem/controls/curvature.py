"""The second derivatives of a penalty that couples neighbouring entries, for preconditioning."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.quantities import Nesting, Quantity

# An eigenvalue this far below zero, relative to the sizes of the rows, is rounding.
_ROUNDING = 1e-10


class _Hessian:
    """A prepared bilinear form, made positive semidefinite."""

    def __init__(self, form: ufl.Form, compiler: FormCompiler) -> None:
        self._assemble = assembler(form, compiler)
        self._pattern = self._assemble.pattern()
        self._assemble.select(*self._pattern.tocoo().coords)
        self.constant = not (self._assemble.variables or compiler.depends_on_time(form))
        self._kept: sp.csr_array | None = None

    def __call__(self, values: Values) -> sp.csr_array:
        if self._kept is None or not self.constant:
            entries, pattern = self._assemble(values)[0], self._pattern
            # A penalty such as |grad u|^1.5 has no second derivative where the gradient vanishes.
            entries = np.where(np.isfinite(entries), entries, 0)
            self._kept = semidefinite(sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape))
        return self._kept


class Curvature:
    """A positive semidefinite matrix near the Hessian of a penalty by one function.

    Only forms whose Hessian holds gradients or jumps count, and only those are compiled. That of an inner
    integral is weighted by the penalty's slope in it. The terms of low rank are left out.

    Attributes:
        couples: Whether any form counts.
        constant: Whether the matrix is the same at all values.
    """

    def __init__(
        self, nesting: Nesting, quantity: Quantity, function: fem.Function, compiler: FormCompiler
    ) -> None:
        self._quantity, self._size = quantity, space_size(function.function_space)
        # By the function that stands for the integral; `None` for the outer form.
        self._hessians: dict[fem.Function | None, _Hessian] = {}
        for symbol, form in zip([*nesting.inner, None], nesting.forms, strict=True):
            hessian = symbolic.derivative(symbolic.derivative(form, function), function)
            if hessian is not None and _couples(hessian):
                self._hessians[symbol] = _Hessian(hessian, compiler)
        self.couples = bool(self._hessians)
        self.constant = all(symbol is None and part.constant for symbol, part in self._hessians.items())

    def __call__(self, values: Values) -> sp.csr_array:
        """The matrix at some values of the variables."""
        matrix = sp.csr_array((self._size, self._size))
        slopes = Partials()
        if not self.constant:
            values = self._quantity.with_integrals(values)
            slopes = self._quantity.all_partials(values)
        for symbol, hessian in self._hessians.items():
            weight = 1.0 if symbol is None else np.sum(slopes.get(symbol, 0))
            if 0 < weight < np.inf:
                matrix = matrix + weight * hessian(values)
        return matrix


def _couples(hessian: ufl.Form) -> bool:
    jumps = any(integral.integral_type() == "interior_facet" for integral in hessian.integrals())
    return jumps or bool(symbolic.with_gradients(hessian))


def semidefinite(matrix: sp.csr_array) -> sp.csr_array:
    """A symmetric matrix itself if it is positive semidefinite, and else with a diagonal that dominates."""
    sizes, diagonal = abs(matrix).sum(axis=1), matrix.diagonal()
    shortfall = np.maximum(sizes - np.abs(diagonal) - diagonal, 0)
    if np.all(shortfall <= _ROUNDING * sizes):
        return matrix
    if _is_definite(matrix + sp.diags_array(np.where(sizes > 0, _ROUNDING * sizes, 1))):
        return matrix
    return sp.csr_array(matrix + sp.diags_array(shortfall))


def _is_definite(matrix: sp.csr_array) -> bool:
    """By Sylvester's law, from the pivots of a factorization that keeps to the diagonal."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(np.all(factors.U.diagonal() > 0))
