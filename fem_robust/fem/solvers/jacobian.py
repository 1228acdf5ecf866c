"""The Jacobian dF/dy of an equation on its free dofs: its pattern, its solvers, and when to assemble it.

*Typical* values of the variables are the initial control, the state's first guess and the median inputs.
*Generic* values are random ones near those, at which no entry vanishes by chance.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError, SolveError
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask, field_labels
from fem_robust.fem.assembly.reuse.parts import reusing_assembler
from fem_robust.fem.assembly.snapshot import array_of
from fem_robust.fem.linear import sparsity
from fem_robust.fem.linear.block_matrix import Structure
from fem_robust.fem.linear.contrast import Tree, spanning_trees
from fem_robust.fem.linear.distributed_matrix import Prolongation
from fem_robust.fem.linear.inverse import Inverse
from fem_robust.fem.linear.residual import trial_iterations
from fem_robust.fem.linear.selection import COARSE_GRID_SIZE, MatrixTraits, choose_solvers, pivoting_solvers
from fem_robust.fem.linear.solver_options import SolverOptions
from fem_robust.fem.linear.systems import LinearSystem
from fem_robust.fem.linear.unknowns import TINY, Fields, fields_of
from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.fem.solvers.null_modes import is_regular, pinning_advice
from fem_robust.fem.solvers.pool import Realizations, ReferencePool, SystemPool
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.parallel.index_map import sum_restriction

# A time at which no ramp or sine vanishes, as they do at 0.
_GENERIC_TIME = 0.618034
# The factors on the shift from typical to generic values that are tried in turn, until no cell is inverted.
_DISTANCES = (1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 0.0)


@dataclass(frozen=True)
class CoarserLevel:
    """The Jacobian of the next coarser level, and the state's prolongation from there."""

    jacobian: Jacobian
    prolongation: sp.csr_array


class Jacobian:
    """The bilinear `form` dF/dy on the dofs of `state` that are not `fixed` by Dirichlet conditions.

    `options` are the user's PETSc options, and `steps` is the number of time steps; 0 for a steady equation.

    Attributes:
        free: This rank's free dofs, in the order of the matrix's rows.
        size: The number of free dofs on all ranks.
        fields: The fields (scalar components) of the whole state.
        medians: The median of each random input.
        coupling: The block with free rows and fixed columns.
        solvers: The solvers that are tried in turn for a sample. If `multigrid`, the first is multigrid.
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
        steps: int,
    ) -> None:
        self.compiler, self.fixed, self.state, self.coarser = compiler, fixed, state, coarser
        self.options = {} if options is None else {str(key).lstrip("-"): options[key] for key in options}
        self._group = compiler.group
        index_map = index_map_of_space(state.function_space)
        self.fields = fields_of(field_labels(state.function_space), index_map)
        self.medians = {function: typical[function] for function in compiler.setup.inputs.values()}
        self._assemble = reusing_assembler(form, compiler)
        # The variables that change while a batch stays the same: controls, states and processes.
        steady_inputs = self.medians.keys() - set(compiler.setup.processes)
        self._varying = [function for function in self._assemble.variables if function not in steady_inputs]
        self._random = not self.medians.keys().isdisjoint(self._assemble.variables)
        self._timed = [item for item in (*form.constants(), *form.coefficients()) if item in compiler.timed]

        free = np.setdiff1d(np.arange(len(state.x.array)), fixed, assume_unique=True).astype(np.int32)
        self.size = index_map.count(free)
        pattern, positive, traits = self._analyze(typical, free, steps)
        # An incomplete factorization finds pivots for the multipliers of a saddle point if they come last.
        free = free[np.argsort(~positive, kind="stable")]
        block = pattern[free][:, free]
        if traits.preordered:
            order = sparsity.fill_reducing_order(block, traits.dimension)
            free, block = free[order], block[order][:, order]
        self.free: Indices = free
        self._join_order = np.argsort(np.concatenate([free, fixed]))
        fields = fields_of(self.fields.labels[free], index_map.subset(free))
        self.coupling = sparsity.Coupling(pattern[free][:, fixed].tocoo())
        block = sparsity.pattern_of(block)
        rows, columns = self._select_entries(block)
        trees = self._spanning_trees(rows, columns, pattern, typical)
        self._structure = Structure(block, fields, compiler.setup.index, traits.factor_cost, trees)

        prolongations = self._prolongations() if traits.suits_multigrid else []
        below = None if coarser is None else coarser.jacobian
        multigrid_below = self._group.all(below and below.multigrid and below.compiler.group is self._group)
        trial = partial(self._trial_iterations, values=typical)
        choice = choose_solvers(traits, prolongations, multigrid_below, trial)
        self.multigrid: bool = choice.multigrid
        self.solvers: list[SolverOptions] = choice.default
        if compiler.tuned:
            constant = not (self._varying or self._timed)
            self.pool = SystemPool(self._structure, choice, random=self._random, constant=constant)
        else:
            self.pool = ReferencePool(self._structure, choice, traits)

    def require_regular(self, typical: Values) -> None:
        """Refuse a matrix that is singular at typical values, unless it is regular at generic y or t."""
        if not len(self.free) or self._is_regular(typical):
            return
        singular = f"The operator is singular on level {self._structure.level}"
        with self._generic(typical) as values:
            if not self._is_regular(values):
                space, mesh = self.state.function_space, self.compiler.setup.level_mesh
                advice = pinning_advice(self._structure, self._assemble(values), self.free, space, mesh)
                raise InputError(f"{singular}. {advice}")
        if self.state not in self._varying and not self._timed:
            hint = " Set the control to a valid start inside the model." if self._varying else ""
            raise InputError(f"{singular} at the median inputs, though not near them.{hint}")

    def join(self, on_free: Array, on_fixed: Array) -> Array:
        """Whole states, from their values on the free and on the fixed dofs."""
        return np.concatenate([on_free, on_fixed], axis=1).take(self._join_order, axis=1)

    def system_at(self, batch: Realizations, values: Values) -> LinearSystem:
        """The linear system of a batch at `values`. It is assembled only if a variable in it has changed."""
        system = self.pool.system(batch)
        key = self._key(batch, values)
        keep_factors = system.attach(batch.solve_token)
        if self._group.any(key != system.key):
            self.load(system, values, key, keep_factors)
        return system

    def load(
        self, system: LinearSystem, values: Values, key: Hashable = None, keep_factors: bool = False
    ) -> None:
        """Assemble the matrices at `values` into `system`; see `LinearSystem.load`."""
        system.load(self._assemble(values), key, keep_factors)

    def _key(self, batch: Realizations, values: Values) -> Hashable:
        """Everything that the matrices depend on."""
        return (
            batch.token if self._random else None,
            *(values[function].tobytes() for function in self._varying),
            *(array_of(item).tobytes() for item in self._timed),
        )

    def _analyze(self, typical: Values, free: Indices, steps: int) -> tuple[sp.csr_array, Mask, MatrixTraits]:
        """The pattern on all dofs, a mask of the free dofs with a positive diagonal entry, and the traits.

        The pattern holds for all values. The traits may not, if the form is not affine, but then the check of
        each solution turns to another solver.
        """
        if self._assemble.affine and self.compiler.tuned:
            parts = sparsity.affine_parts(self._assemble, typical)
            pattern = sparsity.significant(parts, self.fields)
        else:
            pattern = self._generic_matrix(typical)
            parts = [pattern]
        fields = Fields(self.fields.labels[free])
        group, index_map = self._group, self.fields.index_map
        positive = index_map.accumulated(np.sum([part.diagonal() > 0 for part in parts], axis=0))[free] > 0
        traits = MatrixTraits(
            size=self.size,
            entry_count=group.count(np.diff(pattern.indptr)[free].sum()),
            field_count=len(set().union(*group.allgather(np.unique(self.fields.labels[free]).tolist()))),
            steps=steps,
            dimension=self.compiler.setup.level_mesh.dimension,
            symmetric=group.all(all(sparsity.is_symmetric(part[free][:, free], fields) for part in parts)),
            positive_diagonal=group.all(positive.all()),
            random=self._random,
            has_coarser=self.coarser is not None,
            tuned=self.compiler.tuned,
            options=self.options,
            group=group,
        )
        return pattern, positive, traits

    def _generic_matrix(self, typical: Values) -> sp.csr_array:
        """The matrix at generic values.

        A random displacement may invert cells. So the shift from the typical values is reduced until the
        diagonal is positive wherever it is at those values.
        """
        with self._generic(typical) as values:
            farthest = self._assemble.matrix(values)
        if not self._varying:
            return farthest
        with self._generic(typical, 0) as values:
            positive = sparsity.with_entries(farthest, self._assemble(values)[0]).diagonal() > 0
        matrix = farthest
        for distance in _DISTANCES:
            if np.isfinite(matrix.data).all() and np.all(matrix.diagonal()[positive] > 0):
                return matrix
            with self._generic(typical, distance) as values:
                matrix = sparsity.with_entries(farthest, self._assemble(values)[0])
        return farthest

    @contextlib.contextmanager
    def _generic(self, typical: Values, distance: float = 1.0) -> Iterator[Values]:
        """Generic values of the variables. Meanwhile the time and the records are generic too."""
        records = [item.record for item in self.compiler.setup.records]
        with self.compiler.keeping_time(), np.errstate(all="ignore"):
            self.compiler.set_time(_GENERIC_TIME, *(np.quantile(r.times, _GENERIC_TIME) for r in records))
            yield sparsity.generic_values(self._assemble, typical, distance)

    def _select_entries(self, block: sp.csr_array) -> tuple[Indices, Indices]:
        """Make the assembler give the entries of `block`, then of the coupling. Return their dofs."""
        rows, columns = block.tocoo().coords
        rows = self.free[np.concatenate([rows, self.coupling.rows])]
        columns = np.concatenate([self.free[columns], self.fixed[self.coupling.columns]])
        self._assemble.select(rows, columns)
        self._assemble.precompute()
        return rows, columns

    def _spanning_trees(
        self, rows: Indices, columns: Indices, pattern: sp.csr_array, typical: Values
    ) -> list[Tree]:
        with np.errstate(all="ignore"):
            sizes = np.abs(self._assemble(typical)[0])
        # An entry of the pattern that vanishes at the typical values is an edge of the least weight.
        present = pattern[rows, columns] != 0 if len(rows) else np.zeros(0)
        weights = np.fmax(sizes, TINY * present)
        return spanning_trees(rows, columns, weights, self.fields, self.fixed)

    def _prolongations(self) -> list[Prolongation]:
        """The prolongations between the free dofs of multigrid's levels, from the coarsest up."""
        prolongations: list[Prolongation] = []
        fine, rows, fine_map = self, self.free, self._structure.fields.index_map
        while fine.coarser is not None and fine.coarser.jacobian.size:
            coarse = fine.coarser.jacobian
            columns = coarse.free
            if coarse.compiler.group is not self._group:
                # Ranks on different processors may have ordered a serial level differently.
                columns = self._group.on_root(columns.copy)
            matrix = fine.coarser.prolongation[rows]
            # Between meshes that are not nested, a coarse dof may reach no fine one.
            reach = sum_restriction(
                matrix.count_nonzero(axis=0).astype(float), fine_map, coarse.fields.index_map
            )
            columns = columns[reach[columns] > 0]
            coarse_map = coarse.fields.index_map.subset(columns)
            prolongations.insert(0, Prolongation(matrix[:, columns].sorted_indices(), fine_map, coarse_map))
            if coarse.size <= COARSE_GRID_SIZE[self.compiler.setup.level_mesh.dimension]:
                break
            fine, rows, fine_map = coarse, columns, coarse_map
        return prolongations

    def _trial_iterations(self, solver: SolverOptions, values: Values) -> int | None:
        system = LinearSystem(self._structure, 1, [solver])
        try:
            self.load(system, values)
        except SolveError:
            return None
        return trial_iterations(Inverse(system.matrix, solver, transposed_copy=False), system.contrast)

    def _is_regular(self, values: Values) -> bool:
        entries = self._assemble(values)
        if not np.isfinite(entries).all():
            return True  # The first solve has the right message for NaN.
        solver_lists = [self.solvers, pivoting_solvers()] if self.options else [self.solvers]
        return any(is_regular(self._structure, entries, solvers) for solvers in solver_lists)
