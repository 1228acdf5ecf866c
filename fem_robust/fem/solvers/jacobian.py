"""The Jacobian of a level on its free degrees of freedom: its pattern, its solver and its kept factors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array
from fem_robust.errors import InputError, SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, assembler
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.solvers.systems import MULTIGRID, PIVOTING, RTOL, Recipe, System, petsc_matrix
from fem_robust.meshing.arrays import Indices

# By dimension: the unknowns above which multigrid beats a factorization, and above which MUMPS beats
# PETSc's own factorization.
MULTIGRID_SIZE = {1: np.inf, 2: 30_000, 3: 1_500}
_NATIVE_SIZE = {1: np.inf, 2: 150_000, 3: 3_000}
_MOST_ITERATIONS = 50
_POOL_BYTES = 120e6


class Realizations:
    """A batch of random inputs on one level. It holds its factorization until it is dropped.

    Attributes:
        values: The array of each random coefficient.
        count: The number of realizations.
        median: Whether this is the median problem, which is solved far more often than any sample.
        nbytes: What keeping it costs.
    """

    def __init__(self, values: Values, count: int, median: bool, operator: Operator) -> None:
        self.values, self.count, self.median = values, count, median
        self.token, self.system, self._operator = object(), None, operator
        self.nbytes = sum(array.nbytes for array in values.values()) + operator.kept * count * operator.nbytes

    system: System | None

    def __del__(self) -> None:
        if self.system is not None and not self.median:
            self._operator.release(self.system)


class Operator:
    """The derivative of the residual by the state.

    Args:
        jacobian: Its prepared form.
        forms: The level's forms.
        fixed: The degrees of freedom with Dirichlet conditions.
        typical: The values of the variables at the start, with median inputs.
        control: The control.
        options: The user's PETSc options.
        coarser: The operator of the next coarser level, and the state's prolongation from there.

    Attributes:
        free: The other degrees of freedom, in the order of the matrix's rows.
        kept: Whether a batch's factorization stays valid, because only random inputs vary in the operator.
        nbytes: Roughly what one realization's solver takes.
    """

    def __init__(
        self,
        jacobian: Any,
        forms: Forms,
        fixed: Indices,
        typical: Values,
        control: Any,
        options: Mapping[str, Any] | None,
        coarser: tuple[Operator, sp.csr_array] | None,
    ) -> None:
        self.level, self._dimension = forms.level.index, forms.level._mesh.dimension
        self._assemble, self._control = assembler(jacobian, forms), control
        used = symbolic.terminals(jacobian)
        inputs = set(forms.level._inputs.values())
        self._random, self._controlled = bool(used & inputs), control in used
        self._time = forms.time if forms.time in used else None
        self._transient = bool(set(self._assemble.variables) - inputs - {control})
        self._lasting = not (self._controlled or self._transient or self._time is not None)
        self.kept = self._random and self._lasting

        matrix = self._generic_matrix(typical)
        self.free = np.setdiff1d(np.arange(matrix.shape[0]), fixed, assume_unique=True).astype(np.int32)
        block = matrix[self.free][:, self.free]
        self._symmetric = _is_symmetric(block)
        self._positive = bool(np.all(block.diagonal() > 0))
        large = len(self.free) > MULTIGRID_SIZE[self._dimension]
        multigrid = large and self._symmetric and self._positive and coarser is not None and not options
        self._ordered = not (multigrid or options) and 0 < len(self.free) <= _NATIVE_SIZE[self._dimension]
        if self._ordered:
            order = _fill_reducing(block, self._dimension)
            self.free, block = self.free[order], block[order][:, order]
        self._select(block, matrix[self.free][:, fixed].tocoo(), fixed)

        self._coarser = coarser
        self._pivoting = Recipe(PIVOTING, accuracy=1e-4)
        self._direct = self._direct_recipes(options)
        self._recipes = self._direct
        self.multigrid = multigrid and self._try_multigrid(typical)
        fill = 3 if self.multigrid else np.log2(len(self.free) + 2) * (0.1, 0.4, 1.0)[self._dimension - 1]
        self.nbytes = int(12 * (2 + fill) * self.pattern.nnz)
        self._pool: list[System] = []
        self._shared: dict[tuple[int, bool], System] = {}

    def _generic_matrix(self, typical: Values) -> sp.csr_array:
        """The matrix at values in general position, which shows its symmetry and structural zeros."""
        generator = np.random.default_rng(0)
        values = {
            f: typical[f] + generator.uniform(0.1, 0.2, typical[f].shape) * (np.abs(typical[f]).max() or 1)
            for f in self._assemble.variables
        }
        matrix = self._assemble.matrix(values)
        if self._assemble.affine and np.isfinite(matrix.data).all():
            rows, columns = matrix.tocoo().coords
            scale = np.sqrt(np.abs(matrix.diagonal()))
            kept = np.abs(matrix.data) > 1e-15 * scale[rows] * scale[columns]
            matrix = sp.coo_array(
                (matrix.data[kept], (rows[kept], columns[kept])), shape=matrix.shape
            ).tocsr()
        return matrix

    def _select(self, block: sp.csr_array, coupling: sp.coo_array, fixed: Indices) -> None:
        # PETSc's factorizations want every diagonal entry present, even the zero ones.
        block.data[:] = 1
        self.pattern = block + sp.eye_array(len(self.free), format="csr")
        self.pattern.sort_indices()
        rows, columns = self.pattern.tocoo().coords
        self._assemble.select(
            self.free[np.concatenate([rows, coupling.row])],
            np.concatenate([self.free[columns], fixed[coupling.col]]),
        )
        self._assemble.precompute()
        self._rows, self._columns = coupling.coords
        entries, ones = np.arange(coupling.nnz), np.ones(coupling.nnz)
        self._by_row = sp.csr_array((ones, (self._rows, entries)), shape=(len(self.free), coupling.nnz))
        self._by_column = sp.csr_array((ones, (self._columns, entries)), shape=(len(fixed), coupling.nnz))

    def _direct_recipes(self, options: Mapping[str, Any] | None) -> list[Recipe]:
        if options:
            given = {str(name).lstrip("-"): value for name, value in options.items()}
            factors = {"ksp_type": "preonly"} if given.get("pc_type") in ("lu", "cholesky") else {}
            base = factors if "pc_type" in given else PIVOTING
            return [Recipe({"ksp_rtol": RTOL, **base, **given}, accuracy=1e-3)]
        if not self._positive or len(self.free) > _NATIVE_SIZE[self._dimension]:
            return [self._pivoting]
        native = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if self._symmetric else "lu",
            "pc_factor_mat_ordering_type": "natural" if self._ordered else "nd",
        }
        return [Recipe(native, symmetric=self._symmetric), self._pivoting]

    def _try_multigrid(self, typical: Values) -> bool:
        """Use multigrid if it worked on the coarser level, or converges quickly here."""
        prolongations: list[sp.csr_array] = []
        fine = self
        while (
            fine._coarser is not None
            and len(fine._coarser[0].free)
            and (not prolongations or len(fine.free) > 1_500)
        ):
            coarse, prolongation = fine._coarser
            prolongations.insert(0, prolongation[fine.free][:, coarse.free].sorted_indices())
            fine = coarse
        if not prolongations or self._coarser is None:
            return False
        recipe = Recipe(MULTIGRID, prolongations, accuracy=1e-4, symmetric=True)
        if not self._coarser[0].multigrid:
            system = self._probe([recipe], typical)
            if system is None or system.solver(0).getIterationNumber() > _MOST_ITERATIONS:
                return False
        self._recipes = [recipe, *self._direct]
        return True

    def _probe(self, recipes: list[Recipe], values: Values) -> System | None:
        """A system that has solved for a random right-hand side, or `None` if it could not."""
        system = System(self.pattern, 1, recipes, self.level)
        system.load(self._assemble(values))
        try:
            system.solve(np.random.default_rng(0).uniform(size=len(self.free)))
        except SolveError:
            return None
        return system

    def require_regular(self, typical: Values) -> None:
        """Refuse an operator that is singular at the start."""
        finite = np.isfinite(self._assemble(typical)).all()
        if len(self.free) and finite and self._probe([self._pivoting], typical) is None:
            hint = " Set the control to a valid start inside the model." if self._controlled else ""
            raise InputError(
                f"The operator is singular on level {self.level}, at the median inputs.{hint} Check that the "
                "boundary conditions fix every null mode, such as a constant, a rigid motion or a pressure."
            )

    def system(self, batch: Realizations) -> System:
        """The system in which a batch is solved, with whatever matrices it last held."""
        if self.kept:
            batch.system = batch.system or self._acquire(batch)
            return batch.system
        # Only a few sizes come back, so the rest would pile up.
        key = batch.count, batch.median
        self._shared[key] = self._shared.pop(key) if key in self._shared else self._acquire(batch)
        if len(self._shared) > 4:
            del self._shared[next(iter(self._shared))]
        return self._shared[key]

    def loaded(self, batch: Realizations, values: Values) -> System:
        """The system of a batch at `values`. It is assembled and factored only if those changed it."""
        system, key = self.system(batch), self._key(batch, values)
        if key is None or key != system.key:
            self.load(system, values, key)
        return system

    def load(self, system: System, values: Values, key: Hashable = None) -> None:
        """Assemble into a system."""
        system.load(self._assemble(values), key)

    def _key(self, batch: Realizations, values: Values) -> Hashable:
        if self._transient:
            return None
        return (
            batch.token if self._random else None,
            values[self._control].tobytes() if self._controlled else None,
            None if self._time is None else float(self._time.value),
        )

    def _acquire(self, batch: Realizations) -> System:
        # With a kept factor each solve is several times cheaper than multigrid, which repays factoring.
        factor = batch.median and self._lasting and len(self.free) <= _NATIVE_SIZE[self._dimension]
        for system in reversed(self._pool):
            if system.count == batch.count and not factor:
                self._pool.remove(system)
                return system
        return System(self.pattern, batch.count, self._direct if factor else self._recipes, self.level)

    def release(self, system: System) -> None:
        """Take a system back, so that another batch can use its symbolic factorization."""
        self._pool.append(system)
        while len(self._pool) > 1 and sum(system.count for system in self._pool) * self.nbytes > _POOL_BYTES:
            del self._pool[0]

    def lift(self, system: System, prescribed: Array) -> Array:
        """The coupling times the values of the fixed degrees of freedom."""
        return (self._by_row @ (system.coupling * prescribed[:, self._columns]).T).T

    def reaction(self, system: System, multipliers: Array) -> Array:
        """The transposed coupling times values of the free degrees of freedom."""
        return (self._by_column @ (system.coupling * multipliers[:, self._rows]).T).T


def _is_symmetric(block: sp.csr_array) -> bool:
    difference = (block - block.T).tocoo()
    scale = np.sqrt(np.abs(block.diagonal()))
    return bool(np.all(np.abs(difference.data) <= 1e-13 * scale[difference.row] * scale[difference.col]))


def _fill_reducing(block: sp.csr_array, dimension: int) -> Indices:
    """Order one block, so that the many blocks of a batch need no ordering of their own."""
    graph = sp.csr_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)
    graph = (graph + graph.T + sp.eye_array(block.shape[0])).tocsr().sorted_indices()
    return petsc_matrix(graph).getOrdering("rcm" if dimension == 1 else "nd")[0].getIndices()
