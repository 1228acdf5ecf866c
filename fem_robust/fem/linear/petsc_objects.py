"""Between PETSc and SciPy: matrices and factors. And PETSc's failures in words."""

from __future__ import annotations

import re

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

SCIPY_FACTOR = f"{__name__}.SciPyFactor"
# An error has its code, the frames of a traceback, the code's general meaning, and then the reason.
_RANK, _FRAME = re.compile(r"^\[\d+\]"), re.compile(r"\S+\(\) at .*")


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
    """What PETSc says is wrong, without its traceback; or the exception of the Python code that it called."""
    if error.__cause__ is not None:
        return f"{type(error.__cause__).__name__}: {error.__cause__}"
    lines = [_RANK.sub("", line).strip() for line in str(error).splitlines()]
    reasons = [line for line in lines[1:] if not _FRAME.fullmatch(line)]
    return " ".join(reasons[1:] or reasons or lines[:1])


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Why a KSP or an SNES stopped, and why a KSP's preconditioner failed, as PETSc spells them."""
    name = _name_of(solver.getConvergedReason(), solver.ConvergedReason)
    if isinstance(solver, PETSc.KSP) and (failure := solver.pc.getFailedReason()):
        return f"{name}, {_name_of(failure, PETSc.PC.FailedReason)}"
    return name


def _name_of(code: int, codes: type) -> str:
    return next((name for name, value in vars(codes).items() if value == code), str(code))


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
