"""Between PETSc and SciPy: matrices and factors. And PETSc's failures in words."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

SCIPY_FACTOR = f"{__name__}.SciPyFactor"


class SciPyFactor:
    """SciPy's LU as a preconditioner, for a PETSc without a package that pivots. PETSc sets the names."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor the matrix."""
        matrix = pc.getOperators()[1]
        try:
            self._factor = splu(sp.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size).tocsc())
        except RuntimeError:
            self._factor = None

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, form: str = "N") -> None:
        """Solve. A singular matrix gives NaN."""
        x.array_w[:] = np.nan if self._factor is None else self._factor.solve(b.array_r, form)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transposed matrix."""
        self.apply(pc, b, x, "T")


def petsc_message(error: PETSc.Error) -> str:
    """The last line of a PETSc error, which says what is wrong."""
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Why a KSP or an SNES stopped, as PETSc spells it."""
    reason = solver.getConvergedReason()
    return next((name for name, code in vars(solver.ConvergedReason).items() if code == reason), str(reason))


def repeated(block: sp.csr_array, count: int) -> sp.csr_array:
    """The block-diagonal matrix of `count` copies."""
    copies = np.arange(count, dtype=PETSc.IntType)[:, None]
    indices = (block.indices + block.shape[1] * copies).ravel().astype(PETSc.IntType)
    indptr = np.append((block.indptr[:-1] + block.nnz * copies).ravel(), count * block.nnz).astype(
        PETSc.IntType
    )
    shape = (count * block.shape[0], count * block.shape[1])
    return sp.csr_array((np.tile(block.data.astype(float), count), indices, indptr), shape=shape)


def petsc_matrix(matrix: sp.csr_array) -> PETSc.Mat:
    """A PETSc matrix that shares its values with `matrix`, whose indices must be sorted."""
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)
