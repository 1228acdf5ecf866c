"""Which linear solvers a Jacobian gets, and in what order. A new solver is added in `choose_solvers`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fem_robust.fem.linear.petsc_objects import SCIPY_FACTOR
from fem_robust.fem.linear.solver_options import SolverOptions
from fem_robust.fem.modeling.model import PetscOptions

# By dimension: the unknowns above which multigrid beats a factorization, and above which MUMPS beats
# PETSc's own factorization.
MULTIGRID_SIZE = {1: np.inf, 2: 30_000, 3: 1_500}
_NATIVE_SIZE = {1: np.inf, 2: 150_000, 3: 3_000}
# Measured with first and second order elements. The cap keeps slow iterations from running long.
_SEPARATOR_PER_SOLVE, _HIGHEST_PRICE = {1: 12, 2: 12, 3: 20}, 24
# Multigrid that needs more iterations than this does not suit the operator.
_MOST_ITERATIONS = 50
# The packages that pivot, best first, with their options.
PIVOTING: dict[str, PetscOptions] = {
    name: options
    for name, package, options in [
        ("mumps", "mumps", {"mat_mumps_icntl_14": 100}),
        ("umfpack", "suitesparse", {}),
        ("superlu", "superlu", {}),
        ("mkl_pardiso", "mkl_pardiso", {}),
        ("superlu_dist", "superlu_dist", {}),
    ]
    if PETSc.Sys.hasExternalPackage(package)
}
_SCIPY: PetscOptions = {
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": SCIPY_FACTOR,
}
# PETSc's own threshold for a zero pivot is absolute, and would refuse a model in small units.
_FACTOR: PetscOptions = {"ksp_type": "preonly", "pc_factor_zeropivot": 0}
_NEWTON: PetscOptions = {
    "snes_rtol": 1e-11,
    "snes_stol": 1e-8,
    "snes_atol": 1e-150,
    "snes_max_it": 60,
    "snes_divergence_tolerance": -3,
}
_MULTIGRID: PetscOptions = {
    "ksp_type": "cg",
    "ksp_max_it": 100,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_ordering_type": "nd",
    "mg_coarse_pc_factor_zeropivot": 0,
}

# Solves once with a solver, at typical values. Returns its iterations, or `None` if it failed.
Trial = Callable[[SolverOptions], int | None]


@dataclass(frozen=True)
class MatrixTraits:
    """What the choice of solvers rests on.

    Attributes:
        size: The number of free degrees of freedom.
        dimension: That of the mesh.
        symmetric: Whether the matrix is.
        positive: Whether its whole diagonal is.
        refined: Whether there is a coarser level.
        tuned: Whether shortcuts are allowed.
        options: The user's PETSc options, without dashes. If there are any, they replace the choice.
    """

    size: int
    dimension: int
    symmetric: bool
    positive: bool
    refined: bool
    tuned: bool
    options: PetscOptions

    @property
    def small(self) -> bool:
        """Whether PETSc's own factorization is faster than MUMPS."""
        return self.size <= _NATIVE_SIZE[self.dimension]

    @property
    def factor_price(self) -> int:
        """Roughly how many solves a factorization costs, which grows as the largest separator does."""
        separator = self.size ** (1 - 1 / self.dimension)
        return min(int(separator / _SEPARATOR_PER_SOLVE[self.dimension]), _HIGHEST_PRICE)

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is worth a trial."""
        large = self.size > MULTIGRID_SIZE[self.dimension]
        return large and self.symmetric and self.positive and self.refined and not self.options

    @property
    def preordered(self) -> bool:
        """Whether the rows are put in a fill-reducing order before PETSc sees them."""
        chosen = self.tuned and not self.options
        return chosen and self.size > 0 and self.small and not self.suits_multigrid


@dataclass(frozen=True)
class SolverChoice:
    """Lists of solvers, each to be tried in turn.

    Attributes:
        usual: For a matrix that is solved with a few times.
        repeated: For one that is solved with very often, or `None` if it is too large to be treated apart.
        multigrid: Whether `usual` starts with multigrid.
        fill: Roughly the entries that a solver stores for each one of the matrix.
    """

    usual: list[SolverOptions]
    repeated: list[SolverOptions] | None
    multigrid: bool
    fill: float


def choose_solvers(
    traits: MatrixTraits, prolongations: list[sp.csr_array], proven: bool, trial: Trial
) -> SolverChoice:
    """The solvers for a matrix.

    Args:
        traits: Those of the matrix.
        prolongations: For multigrid, from the coarsest level up; none if it does not suit.
        proven: Whether multigrid has worked on the coarser level.
        trial: Tries a solver on the matrix.
    """
    direct = _user_solvers(traits) if traits.options else _factorizations(traits)
    # With a kept factor each solve is several times cheaper than multigrid, which repays factoring.
    repeated = direct if traits.small else None
    if prolongations:
        multigrid = SolverOptions(_MULTIGRID, prolongations, symmetric=True)
        if proven or _converges_quickly(trial(multigrid)):
            return SolverChoice([multigrid, *direct], repeated, multigrid=True, fill=3)
    fill = np.log2(traits.size + 2) * (0.1, 0.4, 1.0)[traits.dimension - 1]
    return SolverChoice(direct, repeated, multigrid=False, fill=fill)


def pivoting_solvers() -> list[SolverOptions]:
    """The factorizations that take any regular matrix."""
    return [SolverOptions(options, equilibrated=True) for options in _pivoting_options()]


def _pivoting_options() -> list[PetscOptions]:
    """Those of PETSc's best package. SciPy stands in for it, or behind one that fixes its pivots ahead."""
    if not PIVOTING:
        return [_SCIPY]
    name, options = next(iter(PIVOTING.items()))
    best = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": name, **options}
    return [best, _SCIPY] if name in ("mkl_pardiso", "superlu_dist") else [best]


def _user_solvers(traits: MatrixTraits) -> list[SolverOptions]:
    given = traits.options
    defaults: list[PetscOptions] = [{}]
    if "pc_type" not in given:
        defaults = _pivoting_options()
    elif given["pc_type"] in ("lu", "cholesky"):
        defaults = [_FACTOR]
    # The same solver comes again in case the matrix is symmetric only at first.
    return [
        SolverOptions(
            {**_NEWTON, **default, **given}, symmetric=symmetric, equilibrated=True, accuracy=1e-3, given=True
        )
        for default in defaults
        for symmetric in ([True, False] if traits.symmetric else [False])
    ]


def _factorizations(traits: MatrixTraits) -> list[SolverOptions]:
    if not (traits.positive and traits.small):
        return pivoting_solvers()
    native = {**_FACTOR, "pc_factor_mat_ordering_type": "natural" if traits.preordered else "nd"}
    cholesky = [SolverOptions({**native, "pc_type": "cholesky"}, symmetric=True)] if traits.symmetric else []
    return [*cholesky, SolverOptions({**native, "pc_type": "lu"}), *pivoting_solvers()]


def _converges_quickly(iterations: int | None) -> bool:
    return iterations is not None and iterations <= _MOST_ITERATIONS
