"""Which linear solvers a Jacobian gets, and in what order. A new solver is added in `choose_solvers`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.fem.solvers.solver_options import SolverOptions

# By dimension: the unknowns above which multigrid beats a factorization, and above which MUMPS beats
# PETSc's own factorization.
MULTIGRID_SIZE = {1: np.inf, 2: 30_000, 3: 1_500}
_NATIVE_SIZE = {1: np.inf, 2: 150_000, 3: 3_000}
# Multigrid that needs more iterations than this does not suit the operator.
_MOST_ITERATIONS = 50
# The relative tolerance of iterative solves. Ill-conditioned costs, such as fluxes, amplify their errors.
_RTOL = 1e-9
_PIVOTING: PetscOptions = (
    {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if PETSc.Sys.hasExternalPackage("mumps")
    else {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_nonzeros_along_diagonal": None}
)
_MULTIGRID: PetscOptions = {
    "ksp_type": "cg",
    "ksp_rtol": _RTOL,
    "ksp_max_it": 100,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_ordering_type": "nd",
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
        options: The user's PETSc options, which replace the choice.
    """

    size: int
    dimension: int
    symmetric: bool
    positive: bool
    refined: bool
    options: PetscOptions | None

    @property
    def small(self) -> bool:
        """Whether PETSc's own factorization is faster than MUMPS."""
        return self.size <= _NATIVE_SIZE[self.dimension]

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is worth a trial."""
        large = self.size > MULTIGRID_SIZE[self.dimension]
        return large and self.symmetric and self.positive and self.refined and not self.options

    @property
    def preordered(self) -> bool:
        """Whether the rows are put in a fill-reducing order before PETSc sees them."""
        return self.size > 0 and self.small and not self.suits_multigrid and not self.options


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
    direct = [_user_solver(traits.options)] if traits.options else _factorizations(traits)
    # With a kept factor each solve is several times cheaper than multigrid, which repays factoring.
    repeated = direct if traits.small else None
    if prolongations:
        multigrid = SolverOptions(_MULTIGRID, prolongations, accuracy=1e-4, symmetric=True)
        if proven or _converges_quickly(trial(multigrid)):
            return SolverChoice([multigrid, *direct], repeated, multigrid=True, fill=3)
    fill = np.log2(traits.size + 2) * (0.1, 0.4, 1.0)[traits.dimension - 1]
    return SolverChoice(direct, repeated, multigrid=False, fill=fill)


def pivoting_solver() -> SolverOptions:
    """The factorization that takes any regular matrix."""
    return SolverOptions(_PIVOTING, accuracy=1e-4)


def _user_solver(options: PetscOptions) -> SolverOptions:
    given = {str(name).lstrip("-"): value for name, value in options.items()}
    defaults: PetscOptions = {}
    if "pc_type" not in given:
        defaults = _PIVOTING
    elif given["pc_type"] in ("lu", "cholesky"):
        defaults = {"ksp_type": "preonly"}
    return SolverOptions({"ksp_rtol": _RTOL, **defaults, **given}, accuracy=1e-3)


def _factorizations(traits: MatrixTraits) -> list[SolverOptions]:
    if not (traits.positive and traits.small):
        return [pivoting_solver()]
    native = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if traits.symmetric else "lu",
        "pc_factor_mat_ordering_type": "natural" if traits.preordered else "nd",
    }
    return [SolverOptions(native, symmetric=traits.symmetric), pivoting_solver()]


def _converges_quickly(iterations: int | None) -> bool:
    return iterations is not None and iterations <= _MOST_ITERATIONS
