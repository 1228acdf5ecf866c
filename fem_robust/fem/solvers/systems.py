"""The linear systems of a batch, as one block-diagonal PETSc matrix with its solver."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array
from fem_robust.errors import InputError, SolveError

# The relative tolerance of iterative solves. Ill-conditioned costs, such as fluxes, amplify their errors.
RTOL = 1e-9
PIVOTING = {"ksp_type": "preonly", "pc_type": "lu"} | (
    {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if PETSc.Sys.hasExternalPackage("mumps")
    else {"pc_factor_nonzeros_along_diagonal": None}
)
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": RTOL,
    "ksp_max_it": 100,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_ordering_type": "nd",
}
_NEWTON = {
    "snes_rtol": 1e-11,
    "snes_stol": 1e-8,
    "snes_atol": 1e-150,
    "snes_max_it": 60,
    "snes_divergence_tolerance": -3,
}
_PREFIXES = itertools.count()


class Recipe:
    """PETSc options under a prefix of their own, for as long as this object lives.

    Attributes:
        prolongations: For `PCMG`, from the coarsest level up.
        accuracy: The largest relative residual that is accepted from this solver.
        symmetric: Whether it takes the matrix to be symmetric. The residual shows if that was wrong.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        prolongations: Sequence[Any] = (),
        accuracy: float = 1e-7,
        symmetric: bool = False,
    ) -> None:
        self.prefix, self.accuracy = f"fem_robust_{next(_PREFIXES)}_", accuracy
        self.prolongations, self.symmetric = list(prolongations), symmetric
        self._matrices: dict[int, list[Any]] = {}
        entries = {self.prefix + name: value for name, value in {**_NEWTON, **options}.items()}
        database = PETSc.Options()
        for name, value in entries.items():
            database[name] = value
        weakref.finalize(self, _forget, list(entries))

    def solver(self, matrix: Any, count: int) -> Any:
        """A KSP for a matrix of `count` blocks."""
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOptionsPrefix(self.prefix)
        matrix.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        if self.prolongations:
            if count not in self._matrices:
                self._matrices[count] = [petsc_matrix(repeated(p, count)) for p in self.prolongations]
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(self.prolongations) + 1)
            for level, prolongation in enumerate(self._matrices[count], 1):
                ksp.pc.setMGInterpolation(level, prolongation)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"petsc_options were refused by PETSc: {petsc_message(error)}") from None
        return ksp


def _forget(names: list[str]) -> None:
    database = PETSc.Options()
    for name in names:
        database.delValue(name)


def petsc_message(error: Exception) -> str:
    """The last line of a PETSc error, which says what is wrong."""
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def reason_name(solver: Any) -> str:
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


def petsc_matrix(matrix: sp.csr_array) -> Any:
    """A PETSc matrix that shares its values with `matrix`, whose indices must be sorted."""
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)


class System:
    """`count` matrices of one pattern. It keeps its symbolic factorization when they change.

    Args:
        pattern: That of one block.
        count: The number of blocks.
        recipes: The solvers to try in turn.
        level: For error messages.

    Attributes:
        key: What the loaded matrices depend on, if they may be used again.
        coupling: Their entries in the columns of prescribed degrees of freedom.
    """

    def __init__(self, pattern: sp.csr_array, count: int, recipes: Sequence[Recipe], level: int) -> None:
        self.count, self.recipes, self.level = count, recipes, level
        blocks = repeated(pattern, count)
        self._values = blocks.data.reshape(count, -1)
        self.matrix = petsc_matrix(blocks)
        self._solvers: dict[int, Any] = {}
        self._x, self._b = self.matrix.createVecs()
        self._product = self._b.duplicate()
        self.key: Hashable = None
        self.coupling = np.empty((count, 0))

    def load(self, entries: Array, key: Hashable = None) -> None:
        """Take new matrices: rows of `entries`, with the coupling after the block's own."""
        width = self._values.shape[1]
        self._values[:], self.coupling, self.key = entries[:, :width], entries[:, width:].copy(), key
        self.matrix.assemble()
        self.matrix.stateIncrease()

    def solver(self, attempt: int) -> Any:
        """The KSP of one of the recipes."""
        if attempt not in self._solvers:
            self._solvers[attempt] = self.recipes[attempt].solver(self.matrix, self.count)
        return self._solvers[attempt]

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        """Solve for each row of `rhs`. Every solution is checked against its own residual."""
        b = self._b.array.reshape(self.count, -1)
        b[:] = rhs
        sizes = np.einsum("ij,ij->i", b, b)
        if not np.isfinite(sizes).all():
            raise SolveError(f"A right-hand side on level {self.level} holds NaN or infinity.")
        for attempt, recipe in enumerate(self.recipes):
            ksp = self.solver(attempt)
            try:
                (ksp.solveTranspose if transpose and not recipe.symmetric else ksp.solve)(self._b, self._x)
            except PETSc.Error as error:
                cause = petsc_message(error)
                continue
            (self.matrix.multTranspose if transpose else self.matrix.mult)(self._x, self._product)
            residual = self._product.array_r.reshape(b.shape) - b
            if ksp.getConvergedReason() < 0:
                cause = reason_name(ksp)
            elif np.all(np.einsum("ij,ij->i", residual, residual) <= recipe.accuracy**2 * sizes):
                return self._x.array_r.reshape(b.shape).copy()
            else:
                cause = "a large residual"
        if not np.isfinite(self._values).all():
            raise SolveError(
                f"The operator on level {self.level} holds NaN or infinity for some realization."
            )
        raise SolveError(
            f"A linear solve on level {self.level} diverged ({cause}). "
            "The operator may be singular for some realization, or the solver may not suit it."
        )
