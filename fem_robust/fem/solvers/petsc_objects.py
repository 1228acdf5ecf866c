"""PETSc's matrices from SciPy's, and its failures in words."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp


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
    indices = (block.indices + block.shape[1] * copies).ravel()
    indptr = np.append((block.indptr[:-1] + block.nnz * copies).ravel(), count * block.nnz)
    shape = (count * block.shape[0], count * block.shape[1])
    return sp.csr_array((np.tile(block.data.astype(float), count), indices, indptr), shape=shape)


def petsc_matrix(matrix: sp.csr_array) -> PETSc.Mat:
    """A PETSc matrix that shares its values with `matrix`, whose indices must be sorted."""
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)
