"""The linear systems of a batch, as one block-diagonal PETSc matrix with its solver."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.fem.solvers.petsc_objects import petsc_matrix, petsc_message, reason_name, repeated
from fem_robust.fem.solvers.solver_options import SolverOptions


class LinearSystem:
    """`count` matrices of one pattern. It keeps its symbolic factorization when they change.

    Args:
        pattern: That of one block.
        count: The number of blocks.
        solvers: The solvers to try in turn.
        level: For error messages.

    Attributes:
        key: What the loaded matrices depend on, if they may be used again.
        coupling: Their entries in the columns of prescribed degrees of freedom.
    """

    def __init__(
        self, pattern: sp.csr_array, count: int, solvers: Sequence[SolverOptions], level: int
    ) -> None:
        self.count, self.solvers, self.level = count, solvers, level
        blocks = repeated(pattern, count)
        self._values = blocks.data.reshape(count, -1)
        self.matrix = petsc_matrix(blocks)
        self.reset()
        self.key: Hashable = None
        self.coupling = np.empty((count, 0))

    def reset(self) -> None:
        """Start afresh. After a failure PETSc may leave vectors locked, and factors half made."""
        self._ksps: dict[int, PETSc.KSP] = {}
        self._x, self._b = self.matrix.createVecs()
        self._product = self._b.duplicate()

    def load(self, entries: Array, key: Hashable = None) -> None:
        """Take new matrices: rows of `entries`, with the coupling after the block's own."""
        if not np.isfinite(entries).all():
            raise SolveError(
                f"The operator on level {self.level} holds NaN or infinity for some realization."
            )
        width = self._values.shape[1]
        self._values[:] = entries[:, :width]
        self.coupling = entries[:, width:].copy()
        self.key = key
        self.matrix.assemble()
        self.matrix.stateIncrease()

    def ksp(self, attempt: int) -> PETSc.KSP:
        """The KSP of one of the solvers."""
        if attempt not in self._ksps:
            self._ksps[attempt] = self.solvers[attempt].create_ksp(self.matrix, self.count)
        return self._ksps[attempt]

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        """Solve for each row of `rhs`. Every solution is checked against its own residual."""
        b = np.broadcast_to(rhs, (self.count, self._b.size // self.count))
        sizes = np.einsum("ij,ij->i", b, b)
        if not np.isfinite(sizes).all():
            raise SolveError(f"A right-hand side on level {self.level} holds NaN or infinity.")
        multiply = self.matrix.multTranspose if transpose else self.matrix.mult
        for attempt, solver in enumerate(self.solvers):
            self._b.array.reshape(b.shape)[:] = b
            ksp = self.ksp(attempt)
            solve = ksp.solveTranspose if transpose and not solver.symmetric else ksp.solve
            try:
                solve(self._b, self._x)
            except PETSc.Error as error:
                cause = petsc_message(error)
                self.reset()
                continue
            multiply(self._x, self._product)
            residual = self._product.array_r.reshape(b.shape) - b
            if ksp.getConvergedReason() < 0:
                cause = reason_name(ksp)
            elif np.all(np.einsum("ij,ij->i", residual, residual) <= solver.accuracy**2 * sizes):
                return self._x.array_r.reshape(b.shape).copy()
            else:
                cause = "a large residual"
        self.reset()
        raise SolveError(
            f"A linear solve on level {self.level} diverged ({cause}). "
            "The operator may be singular for some realization, or the solver may not suit it."
        )
