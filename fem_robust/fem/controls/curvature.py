"""The second derivatives of a penalty that couples neighbouring entries, for preconditioning."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler

# An eigenvalue this far below zero, relative to the sizes of the rows, is rounding.
_ROUNDING = 1e-10


class Curvature:
    """The Hessian of a prepared functional by one function, made positive semidefinite."""

    def __init__(self, hessian: ufl.Form, compiler: FormCompiler) -> None:
        self._assemble = assembler(hessian, compiler)
        self._pattern = self._assemble.pattern()
        self._assemble.select(*self._pattern.tocoo().coords)
        self._constant: sp.csr_array | None = None

    @classmethod
    def of(cls, form: ufl.Form | None, function: fem.Function, compiler: FormCompiler) -> Curvature | None:
        """That of a form, if its Hessian holds gradients or jumps. Only then is anything compiled."""
        hessian = symbolic.derivative(symbolic.derivative(form, function), function)
        if hessian is None:
            return None
        jumps = any(integral.integral_type() == "interior_facet" for integral in hessian.integrals())
        return cls(hessian, compiler) if jumps or symbolic.with_gradients(hessian) else None

    def __call__(self, values: Values) -> sp.csr_array:
        """The matrix at some values of the variables."""
        if self._constant is not None:
            return self._constant
        entries, pattern = self._assemble(values)[0], self._pattern
        # A penalty such as |grad u|^1.5 has no second derivative where the gradient vanishes.
        entries = np.where(np.isfinite(entries), entries, 0)
        matrix = semidefinite(sp.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape))
        if not self._assemble.variables:
            self._constant = matrix
        return matrix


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
