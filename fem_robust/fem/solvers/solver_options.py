"""One configuration of PETSc's solvers, kept apart from all others and from the user's own."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence

from petsc4py import PETSc

import scipy.sparse as sp

from fem_robust.errors import InputError
from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.fem.solvers.petsc_objects import petsc_matrix, petsc_message, repeated

_NEWTON: PetscOptions = {
    "snes_rtol": 1e-11,
    "snes_stol": 1e-8,
    "snes_atol": 1e-150,
    "snes_max_it": 60,
    "snes_divergence_tolerance": -3,
}
_PREFIXES = itertools.count()


class SolverOptions:
    """PETSc options under a prefix of their own, for as long as this object lives.

    Attributes:
        prolongations: For `PCMG`, from the coarsest level up.
        accuracy: The largest relative residual that is accepted from this solver.
        symmetric: Whether it takes the matrix to be symmetric. The residual shows if that was wrong.
    """

    def __init__(
        self,
        options: PetscOptions,
        prolongations: Sequence[sp.csr_array] = (),
        accuracy: float = 1e-7,
        symmetric: bool = False,
    ) -> None:
        self.prefix = f"fem_robust_{next(_PREFIXES)}_"
        self.prolongations = list(prolongations)
        self.accuracy, self.symmetric = accuracy, symmetric
        self._matrices: dict[int, list[PETSc.Mat]] = {}
        entries = {self.prefix + name: value for name, value in {**_NEWTON, **options}.items()}
        database = PETSc.Options()
        for name, value in entries.items():
            database[name] = value
        weakref.finalize(self, _forget, list(entries))

    def create_ksp(self, matrix: PETSc.Mat, count: int) -> PETSc.KSP:
        """A KSP for a matrix of `count` blocks."""
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOptionsPrefix(self.prefix)
        matrix.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        if self.prolongations:
            self._set_multigrid(ksp.pc, count)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"petsc_options were refused by PETSc: {petsc_message(error)}") from None
        return ksp

    def _set_multigrid(self, pc: PETSc.PC, count: int) -> None:
        if count not in self._matrices:
            self._matrices[count] = [petsc_matrix(repeated(block, count)) for block in self.prolongations]
        pc.setType("mg")
        pc.setMGLevels(len(self.prolongations) + 1)
        for level, prolongation in enumerate(self._matrices[count], 1):
            pc.setMGInterpolation(level, prolongation)


def _forget(names: list[str]) -> None:
    database = PETSc.Options()
    for name in names:
        database.delValue(name)
