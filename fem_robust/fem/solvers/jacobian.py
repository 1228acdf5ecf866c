"""The Jacobian of a level on its free degrees of freedom, and when it must be assembled again."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from fem_robust.errors import InputError, SolveError
from fem_robust.fem.assembly.assemblers import Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.fem.solvers import sparsity
from fem_robust.fem.solvers.pool import Realizations, SystemPool
from fem_robust.fem.solvers.selection import MatrixTraits, SolverChoice, choose_solvers, pivoting_solver
from fem_robust.fem.solvers.solver_options import SolverOptions
from fem_robust.fem.solvers.systems import LinearSystem
from fem_robust.meshing.arrays import Indices

# Multigrid factors the first level that has no more unknowns than this.
_COARSE_GRID_SIZE = 1_500


@dataclass(frozen=True)
class CoarserLevel:
    """The Jacobian of the next coarser level, and the state's prolongation from there."""

    jacobian: Jacobian
    prolongation: sp.csr_array


class Jacobian:
    """The derivative of the residual by the state.

    Args:
        form: Its prepared form.
        compiler: That of the level.
        fixed: The degrees of freedom with Dirichlet conditions.
        typical: The values of the variables at the start, with median inputs.
        state: The function that is solved for.
        options: The user's PETSc options.
        coarser: The level below, for multigrid.

    Attributes:
        fixed: As given.
        free: The other degrees of freedom, in the order of the matrix's rows.
        coupling: The block between those and the fixed ones.
        multigrid: Whether samples are solved by multigrid.
        pool: The linear systems that batches are solved in.
    """

    def __init__(
        self,
        form: ufl.Form,
        compiler: FormCompiler,
        fixed: Indices,
        typical: Values,
        state: fem.Function,
        options: PetscOptions | None,
        coarser: CoarserLevel | None,
    ) -> None:
        self.coarser, self.fixed = coarser, fixed
        self._level = compiler.setup.index
        self._assemble = assembler(form, compiler)
        variables = set(self._assemble.variables)
        inputs = set(compiler.setup.inputs.values())
        self._random = bool(variables & inputs)
        self._varying = [function for function in self._assemble.variables if function not in inputs]
        self._state = state
        self._time = compiler.time if compiler.depends_on_time(form) else None

        matrix = sparsity.generic_matrix(self._assemble, typical)
        free = np.setdiff1d(np.arange(matrix.shape[0]), fixed, assume_unique=True).astype(np.int32)
        block = matrix[free][:, free]
        traits = MatrixTraits(
            size=len(free),
            dimension=compiler.setup.level_mesh.dimension,
            symmetric=sparsity.is_symmetric(block),
            positive=bool(np.all(block.diagonal() > 0)),
            refined=coarser is not None,
            options=options,
        )
        if traits.preordered:
            order = sparsity.fill_reducing_order(block, traits.dimension)
            free, block = free[order], block[order][:, order]
        self.free: Indices = free
        self._pattern = sparsity.pattern_of(block)
        self.coupling = sparsity.Coupling(matrix[free][:, fixed].tocoo())
        self._select_entries(fixed)

        choice = self._choose(traits, typical)
        self.multigrid: bool = choice.multigrid
        lasting = not self._varying and self._time is None
        self.pool = SystemPool(self._pattern, choice, self._level, random=self._random, lasting=lasting)

    def require_regular(self, typical: Values) -> None:
        """Refuse an operator that is singular at the start."""
        finite = np.isfinite(self._assemble(typical)).all()
        if len(self.free) and finite and self._trial(pivoting_solver(), typical) is None:
            hint = " Set the control to a valid start inside the model." if self._varying else ""
            raise InputError(
                f"The operator is singular on level {self._level}, at the median inputs.{hint} "
                "Check that the boundary conditions fix every null mode, such as a constant, a rigid motion "
                "or a pressure."
            )

    def loaded(self, batch: Realizations, values: Values) -> LinearSystem:
        """The system of a batch at `values`. It is assembled and factored only if those changed it."""
        system, key = self.pool.system(batch), self._key(batch, values)
        if key != system.key:
            self.load(system, values, key)
        return system

    def load(self, system: LinearSystem, values: Values, key: Hashable = None) -> None:
        """Assemble into a system."""
        system.load(self._assemble(values), key)

    def _key(self, batch: Realizations, values: Values) -> Hashable:
        return (
            batch.token if self._random else None,
            *(values[function].tobytes() for function in self._varying),
            None if self._time is None else float(self._time.value),
        )

    def _select_entries(self, fixed: Indices) -> None:
        """Make the assembler return the entries of the pattern, and then those of the coupling."""
        rows, columns = self._pattern.tocoo().coords
        self._assemble.select(
            self.free[np.concatenate([rows, self.coupling.rows])],
            np.concatenate([self.free[columns], fixed[self.coupling.columns]]),
        )
        self._assemble.precompute()

    def _choose(self, traits: MatrixTraits, typical: Values) -> SolverChoice:
        prolongations = self._prolongations() if traits.suits_multigrid else []
        proven = self.coarser is not None and self.coarser.jacobian.multigrid
        return choose_solvers(traits, prolongations, proven, lambda solver: self._trial(solver, typical))

    def _prolongations(self) -> list[sp.csr_array]:
        """Those between the free degrees of freedom of multigrid's levels, from the coarsest up."""
        prolongations: list[sp.csr_array] = []
        fine = self
        while fine.coarser is not None and len(fine.coarser.jacobian.free):
            coarse = fine.coarser.jacobian
            prolongations.insert(0, fine.coarser.prolongation[fine.free][:, coarse.free].sorted_indices())
            if len(coarse.free) <= _COARSE_GRID_SIZE:
                break
            fine = coarse
        return prolongations

    def _trial(self, solver: SolverOptions, values: Values) -> int | None:
        """The iterations that a solver takes for a random right-hand side, or `None` if it fails."""
        system = LinearSystem(self._pattern, 1, [solver], self._level)
        self.load(system, values)
        try:
            system.solve(np.random.default_rng(0).uniform(size=len(self.free)))
        except SolveError:
            return None
        return system.ksp(0).getIterationNumber()
