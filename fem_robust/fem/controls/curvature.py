"""An approximate Hessian of a penalty on gradients or jumps of the control, for preconditioning."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.quantities import Quantity, ScalarForms

# An eigenvalue this far below zero, relative to the absolute row sums, is rounding.
_ROUNDING = 1e-10


class _Hessian:
    """Assembles a bilinear form, and makes the matrix positive semidefinite."""

    def __init__(self, form: ufl.Form, compiler: FormCompiler) -> None:
        self._assemble = assembler(form, compiler)
        self._pattern = self._assemble.pattern()
        self._assemble.select(*self._pattern.tocoo().coords)
        self.constant = not (self._assemble.variables or compiler.depends_on_time(form))
        self._matrix: sp.csr_array | None = None

    def __call__(self, values: Values) -> sp.csr_array:
        if self._matrix is None or not self.constant:
            entries = self._assemble(values)[0]
            # A penalty such as |grad u|^1.5 has no second derivative where the gradient vanishes.
            entries = np.where(np.isfinite(entries), entries, 0)
            arrays = entries, self._pattern.indices, self._pattern.indptr
            self._matrix = semidefinite(sp.csr_array(arrays, self._pattern.shape))
        return self._matrix


class Curvature:
    """A positive semidefinite matrix near the Hessian of a penalty with respect to one function u.

    For a penalty P(u, I_1(u), I_2(u), ...) with inner integrals I_k, the matrix is

        d^2P/du^2 + sum_k max(dP/dI_k, 0) d^2I_k/du^2,

    without the terms of low rank. Only forms whose Hessian holds gradients or jumps count, and are compiled.
    A form that holds the function `previous` jumps in time.

    Attributes:
        has_gradient_terms: Whether there is such a form; if not, the matrix is zero.
        constant: Whether the matrix is the same at all values of the variables.
    """

    def __init__(
        self,
        scalar: ScalarForms,
        quantity: Quantity,
        function: fem.Function,
        compiler: FormCompiler,
        previous: fem.Function | None = None,
    ) -> None:
        self._quantity = quantity
        self._size = space_size(function.function_space)
        # The key is the placeholder of an inner integral, or `None` for the outer form.
        self._hessians: dict[fem.Function | None, _Hessian] = {}
        for placeholder, form in zip([*scalar.inner, None], scalar.forms, strict=True):
            hessian = symbolic.derivative(symbolic.derivative(form, function), function)
            if hessian is not None and (
                _has_gradients_or_jumps(hessian) or previous in symbolic.terminals(form)
            ):
                self._hessians[placeholder] = _Hessian(hessian, compiler)
        self.has_gradient_terms = bool(self._hessians)
        self.constant = all(key is None and hessian.constant for key, hessian in self._hessians.items())

    def __call__(self, values: Values) -> sp.csr_array:
        matrix = sp.csr_array((self._size, self._size))
        partials = Partials()
        if not self.constant:
            values = self._quantity.with_integrals(values)
            partials = self._quantity.all_partials(values)
        for placeholder, hessian in self._hessians.items():
            weight = 1.0 if placeholder is None else np.sum(partials.get(placeholder, 0))
            if 0 < weight < np.inf:
                matrix = matrix + weight * hessian(values)
        return matrix


def _has_gradients_or_jumps(hessian: ufl.Form) -> bool:
    jumps = any(integral.integral_type() == "interior_facet" for integral in hessian.integrals())
    return jumps or bool(symbolic.integrals_with_gradients(hessian))


def semidefinite(matrix: sp.csr_array) -> sp.csr_array:
    """A symmetric `matrix` if it is positive semidefinite; else it is raised to diagonal dominance."""
    row_sums, diagonal = abs(matrix).sum(axis=1), matrix.diagonal()
    shortfall = np.maximum(row_sums - np.abs(diagonal) - diagonal, 0)
    if np.all(shortfall <= _ROUNDING * row_sums):
        return matrix
    if _is_definite(matrix + sp.diags_array(np.where(row_sums > 0, _ROUNDING * row_sums, 1))):
        return matrix
    return sp.csr_array(matrix + sp.diags_array(shortfall))


def _is_definite(matrix: sp.csr_array) -> bool:
    """Sylvester's law of inertia, with the pivots of a factorization that keeps to the diagonal."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(np.all(factors.U.diagonal() > 0))
