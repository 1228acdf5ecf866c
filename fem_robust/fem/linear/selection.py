"""Which linear solvers a Jacobian gets, and in what order. A new solver is added in `choose_solvers`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from fem_robust.fem.linear.distributed_matrix import Prolongation
from fem_robust.fem.linear.petsc_objects import SCIPY_FACTOR
from fem_robust.fem.linear.solver_options import SolverOptions
from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# Each table of sizes maps the mesh's dimension to a number of unknowns. Above these sizes geometric multigrid
# beats a factorization: for a positive diagonal, and for a saddle point such as that of a flow.
MULTIGRID_SIZE = {1: np.inf, 2: 30_000, 3: 1_500}
SADDLE_SIZE = {1: np.inf, 2: 200_000, 3: 8_000}
# Above this size algebraic multigrid beats a factorization. It needs no coarser mesh, but a costly set-up.
ALGEBRAIC_SIZE = {1: np.inf, 2: np.inf, 3: 50_000}
# From `MANY_STEPS` time steps on, factors are reused so often that the three sizes grow by this factor.
MANY_STEPS, _STEPPING_FACTOR = 8, 7
# Multigrid's coarsest grid, which it solves directly, is the finest coarser level of at most this size.
COARSE_GRID_SIZE = {1: 1_500, 2: 1_500, 3: 400}
# Up to this size PETSc's native factorization beats MUMPS, for the rows of a scalar first-order matrix.
NATIVE_SIZE = {1: np.inf, 2: 150_000, 3: 3_000}
_P1_ROW_ENTRIES = {1: 3, 2: 7, 3: 15}
# Above this size MUMPS gains more from nested dissection than the ordering takes.
_DISSECTION_SIZE = {1: np.inf, 2: 100_000, 3: 3_000}
_METIS, _QAMD = 5, 6  # The orderings of MUMPS, in ICNTL(7).
# With fewer entries, and for a saddle point, a symmetric factorization that pivots is no faster than an LU.
_SYMMETRIC_ENTRIES = 20_000
# A factorization costs (unknowns in the largest separator) / `_SEPARATOR_PER_SOLVE` solves, as measured for
# elements of first and second order. The cap keeps a slow refinement with old factors from running long.
_SEPARATOR_PER_SOLVE, _HIGHEST_FACTOR_COST = {1: np.inf, 2: 12, 3: 20}, 24
# Multigrid that needs more iterations than this does not suit the operator.
_MOST_ITERATIONS = 60
# The packages that pivot, best first, with their options. ICNTL(14) gives MUMPS 100% more workspace.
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
_SCIPY: PetscOptions = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": SCIPY_FACTOR}
# PETSc's own threshold for a zero pivot is absolute, and would refuse a model in small units.
_FACTOR: PetscOptions = {"ksp_type": "preonly", "pc_factor_zeropivot": 0}
# For a user's SNES. No absolute tolerance suits all units, and -3 lets the residual grow without limit.
_SNES_DEFAULTS: PetscOptions = {
    "snes_rtol": 1e-11,
    "snes_stol": 1e-8,
    "snes_atol": 1e-150,
    "snes_max_it": 60,
    "snes_divergence_tolerance": -3,
}
_SOR: PetscOptions = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor", "pc_sor_omega": 1.1}
# For a matrix that is solved with often: start from the best combination of up to 20 earlier solutions.
_RECYCLING: PetscOptions = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,20"}
_CYCLE: PetscOptions = {
    "ksp_max_it": 2 * _MOST_ITERATIONS,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}
# One sweep forward on the way down, and one backward on the way up, keep the cycle symmetric.
_SYMMETRIC_CYCLE: PetscOptions = {
    **_CYCLE,
    "ksp_type": "cg",
    "pc_mg_distinct_smoothup": None,
    **{
        f"mg_levels_{prefix}{name}": value
        for prefix, sweep in (("", "forward"), ("up_", "backward"))
        for name, value in {**_SOR, f"pc_sor_{sweep}": None}.items()
    },
}
# An incomplete factorization still smooths where advection makes SOR diverge.
_GENERAL_CYCLE: PetscOptions = {
    **_CYCLE,
    "ksp_type": "gmres",
    "mg_levels_pc_type": "ilu",
    "mg_levels_pc_factor_zeropivot": 0,
}
# With the multipliers last, ILU acts on them as a Schur complement does, and overshoots unless damped.
_SADDLE_CYCLE: PetscOptions = {
    **_GENERAL_CYCLE,
    "ksp_gmres_restart": 60,
    "mg_levels_ksp_richardson_scale": 0.7,
}
_ALGEBRAIC: PetscOptions = {
    "ksp_max_it": 2 * _MOST_ITERATIONS,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": "false",
}


@dataclass(frozen=True)
class MatrixTraits:
    """The properties of a Jacobian that decide its solvers. Sizes count all ranks of the `group`."""

    size: int  # The number of free dofs.
    entry_count: int
    field_count: int  # The number of scalar components of the state.
    steps: int  # The number of time steps; 0 for a steady equation.
    dimension: int  # Of the mesh.
    symmetric: bool
    positive_diagonal: bool
    random: bool  # Whether the matrix depends on a random input.
    has_coarser: bool  # Whether there is a coarser level for multigrid.
    tuned: bool  # False in the comparison with plain DOLFINx, which takes no shortcuts.
    options: PetscOptions  # The user's, without dashes. If there are any, they replace the automatic choice.
    group: RankGroup = SERIAL

    @property
    def density(self) -> float:
        """The entries per row, relative to a scalar first-order matrix; at least 1."""
        return max(1, self.entry_count / max(self.size, 1) / _P1_ROW_ENTRIES[self.dimension])

    @property
    def suits_native(self) -> bool:
        """Whether PETSc's native factorization beats MUMPS, which factors faster but solves slower."""
        fill_factor = 1 if self.steps >= MANY_STEPS else self.density**3
        return self.group is SERIAL and self.size * fill_factor <= NATIVE_SIZE[self.dimension]

    @property
    def factor_cost(self) -> int:
        """The cost of a factorization in solves, which grows as the largest separator does."""
        separator = (self.size * self.density) ** (1 - 1 / self.dimension)
        return min(int(separator / _SEPARATOR_PER_SOLVE[self.dimension]), _HIGHEST_FACTOR_COST)

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is worth a trial: geometric if there is a coarser level, and else algebraic."""
        if not self.has_coarser:
            sizes, possible = ALGEBRAIC_SIZE, self.positive_diagonal and self.field_count == 1
        elif self.positive_diagonal:
            sizes, possible = MULTIGRID_SIZE, True
        else:
            sizes, possible = SADDLE_SIZE, "mumps" in PIVOTING
        threshold = sizes[self.dimension] * (_STEPPING_FACTOR if self.steps >= MANY_STEPS else 1)
        return possible and self.size > threshold and not self.options

    @property
    def preordered(self) -> bool:
        """Whether the rows are put in a fill-reducing order before PETSc sees them."""
        native = self.positive_diagonal and self.suits_native and not self.suits_multigrid
        return native and self.size > 0 and self.tuned and not self.options


@dataclass(frozen=True)
class SolverChoice:
    """The solvers of a Jacobian. Those of a list are tried in turn."""

    default: list[SolverOptions]
    for_many_solves: list[SolverOptions] | None  # For the median problem's fixed matrix, if not `default`.
    multigrid: bool  # Whether `default` starts with multigrid.
    fill: float  # Roughly how many entries a solver stores for each entry of the matrix.


def choose_solvers(
    traits: MatrixTraits,
    prolongations: list[Prolongation],
    multigrid_below: bool,
    trial: Callable[[SolverOptions], int | None],
) -> SolverChoice:
    """Choose factorizations, preceded by multigrid if that suits the matrix and passes a trial.

    `trial` solves once, and returns the iterations or `None` for a failure. The iterations must not exceed
    `_MOST_ITERATIONS`, unless `multigrid_below`: multigrid has been chosen on the next coarser level.
    """
    direct = _user_solvers(traits) if traits.options else _factorizations(traits)
    # A solve with stored factors is several times cheaper than multigrid, so many solves repay the factoring.
    for_many_solves = direct if traits.size <= NATIVE_SIZE[traits.dimension] else None
    if traits.suits_multigrid and (prolongations or not traits.has_coarser):
        multigrid = _multigrid(traits, prolongations, {})
        iterations = trial(multigrid)
        if iterations is not None and (multigrid_below or iterations <= _MOST_ITERATIONS):
            # Recycling makes results depend on earlier solves. If the matrix is random, no sample uses it.
            if for_many_solves is None and traits.random and traits.symmetric and traits.positive_diagonal:
                for_many_solves = [_multigrid(traits, prolongations, _RECYCLING), *direct]
            return SolverChoice([multigrid, *direct], for_many_solves, multigrid=True, fill=3)
    # The fill of nested dissection, as a rough multiple of log2(size) for each dimension.
    fill = np.log2(traits.size + 2) * (0.1, 0.4, 1.0)[traits.dimension - 1]
    return SolverChoice(direct, for_many_solves, multigrid=False, fill=fill)


def _multigrid(traits: MatrixTraits, prolongations: list[Prolongation], extra: PetscOptions) -> SolverOptions:
    symmetric = traits.symmetric
    if not prolongations:
        options = {**_ALGEBRAIC, **extra, "ksp_type": "cg" if symmetric else "gmres"}
        return SolverOptions(options, symmetric=symmetric, group=traits.group)
    definite = symmetric and traits.positive_diagonal
    coarse: dict[str, str | float | None] = {"pc_type": "cholesky" if definite else "lu"}
    large = prolongations[0].coarse.size_global > COARSE_GRID_SIZE[traits.dimension]
    if (large or not traits.positive_diagonal) and "mumps" in PIVOTING:
        coarse |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": _METIS, **PIVOTING["mumps"]}
    else:
        coarse |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    cycle = _SYMMETRIC_CYCLE if symmetric else _GENERAL_CYCLE
    if not traits.positive_diagonal:
        cycle = _SADDLE_CYCLE
    options = {**cycle, **extra, **{f"mg_coarse_{name}": value for name, value in coarse.items()}}
    return SolverOptions(
        options, prolongations, symmetric=symmetric, equilibrated=not definite, group=traits.group
    )


def pivoting_solvers(group: RankGroup = SERIAL) -> list[SolverOptions]:
    """The factorizations that pivot, and so take any regular matrix."""
    return [SolverOptions(options, equilibrated=True, group=group) for options in _pivoting_options()]


def definite_solvers(group: RankGroup) -> list[SolverOptions]:
    """The factorizations for a positive definite matrix."""
    cholesky = SolverOptions({**_FACTOR, "pc_type": "cholesky"}, symmetric=True, group=group)
    return [cholesky, *pivoting_solvers(group)]


def _pivoting_for(traits: MatrixTraits) -> list[SolverOptions]:
    """`pivoting_solvers`, with an ordering for MUMPS that suits the matrix, and using its symmetry."""
    best = _pivoting_options()[0]
    if best.get("pc_factor_mat_solver_type") != "mumps":
        return pivoting_solvers(traits.group)
    lu = {**best, "mat_mumps_icntl_7": _METIS if traits.size > _DISSECTION_SIZE[traits.dimension] else _QAMD}
    solvers = [SolverOptions(lu, equilibrated=True, group=traits.group)]
    if traits.symmetric and traits.positive_diagonal and traits.entry_count >= _SYMMETRIC_ENTRIES:
        cholesky = {**lu, "pc_type": "cholesky"}
        solvers.insert(0, SolverOptions(cholesky, symmetric=True, equilibrated=True, group=traits.group))
    return solvers


def _pivoting_options() -> list[PetscOptions]:
    """PETSc's best package. SciPy replaces a missing one, and backs up one that pivots statically."""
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
    # Each solver comes again without `symmetric`, in case the matrix is symmetric only at the start.
    return [
        SolverOptions(
            {**_SNES_DEFAULTS, **default, **given},
            symmetric=symmetric,
            equilibrated=True,
            loosest_residual=1e-3,
            from_user=True,
            group=traits.group,
        )
        for default in defaults
        for symmetric in ([True, False] if traits.symmetric else [False])
    ]


def _factorizations(traits: MatrixTraits) -> list[SolverOptions]:
    if not (traits.positive_diagonal and traits.suits_native):
        return _pivoting_for(traits)
    native = {**_FACTOR, "pc_factor_mat_ordering_type": "natural" if traits.preordered else "nd"}
    cholesky = [SolverOptions({**native, "pc_type": "cholesky"}, symmetric=True)] if traits.symmetric else []
    return [*cholesky, SolverOptions({**native, "pc_type": "lu"}), *pivoting_solvers()]
