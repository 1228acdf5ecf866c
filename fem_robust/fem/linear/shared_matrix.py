"""PETSc's parallel matrices and solvers, from the members' parts and from options for one rank."""

from __future__ import annotations

import re
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array, Indices
from fem_robust.fem.linear.petsc_objects import petsc_matrix, repeated
from fem_robust.fem.modeling.model import PetscOptions
from fem_robust.parallel.sharing import Sharing
from fem_robust.parallel.team import ALONE, Team

# The factorizations that work on several ranks, of which the first two are taken if nothing is asked for.
_PARALLEL_PACKAGES = ("mumps", "superlu_dist", "mkl_cpardiso", "pastix", "strumpack")
_PACKAGE = "pc_factor_mat_solver_type"


def _numbered(sharing: Sharing, count: int, team: Team) -> tuple[Indices, int]:
    """`Sharing.by_member`, where the first member owns all of a level that is whole."""
    numbers, own = sharing.by_member(count)
    return numbers, 0 if sharing.team is ALONE and team.rank else own


class SharedMatrix:
    """The sum of the members' matrices of one pattern each, for each of `count` blocks. All is collective."""

    def __init__(self, pattern: sp.csr_array, sharing: Sharing, count: int) -> None:
        self._team = team = sharing.team
        numbers, own = sharing.by_member(count)
        rows, columns = (
            numbers.astype(PETSc.IntType)[:, places].ravel() for places in pattern.tocoo().coords
        )
        team.synchronize()
        # Parallel objects that have been dropped stay until all ranks destroy them together.
        PETSc.garbage_cleanup(team.comm)
        self.petsc = PETSc.Mat().create(team.comm)
        self.petsc.setSizes(((own, None), (own, None)))
        self.petsc.setType("aij")
        self.petsc.setPreallocationCOO(rows, columns)

    def assign(self, entries: Array) -> None:
        """Take new entries."""
        self._team.synchronize()
        self.petsc.setValuesCOO(entries)


class Prolongation(NamedTuple):
    """A matrix between the unknowns of two of multigrid's levels, and how each are held."""

    matrix: sp.csr_array
    fine: Sharing
    coarse: Sharing

    def petsc(self, count: int, team: Team) -> PETSc.Mat:
        """That of `count` blocks. Collective."""
        if team is ALONE:
            return petsc_matrix(repeated(self.matrix, count))
        rows, (numbers, columns) = _numbered(self.fine, count, team)[1], _numbered(self.coarse, count, team)
        blocks = repeated(self.matrix[self.fine.own(np.arange(self.fine.size))], count)[:rows]
        arrays = blocks.data, numbers.ravel()[blocks.indices], blocks.indptr
        own = sp.csr_array(arrays, shape=(rows, count * self.coarse.total)).sorted_indices()
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        team.synchronize()
        return PETSc.Mat().createAIJ(((rows, None), (columns, None)), csr=csr, comm=team.comm)


def in_parallel(options: PetscOptions) -> PetscOptions:
    """Options for one rank, with what works only there replaced by its nearest parallel kin."""
    result = {
        re.sub("pc_sor_(?=forward|backward|symmetric)", "pc_sor_local_", name): own
        for name, own in options.items()
    }
    for prefix in [name.removesuffix("pc_type") for name in result if name.endswith("pc_type")]:
        kind, package = result[f"{prefix}pc_type"], result.get(prefix + _PACKAGE)
        if prefix.endswith(("sub_", "redundant_")) or package in _PARALLEL_PACKAGES:
            continue
        # The first member has all of multigrid's coarsest level, so its block is exact.
        if kind in ("ilu", "icc") or (prefix == "mg_coarse_" and kind in ("lu", "cholesky")):
            result = _nested(result, prefix, "bjacobi", "sub_")
        elif kind in ("lu", "cholesky") and (package := parallel_package()) is not None:
            result |= {prefix + _PACKAGE: package, f"{prefix}pc_type": kind if package == "mumps" else "lu"}
        elif kind in ("lu", "cholesky", "python"):
            result = _nested(result, prefix, "redundant", "redundant_")
    return result


def parallel_package() -> str | None:
    """The best one that this PETSc has."""
    return next(filter(PETSc.Sys.hasExternalPackage, _PARALLEL_PACKAGES[:2]), None)


def _nested(
    options: dict[str, str | float | None], prefix: str, outer: str, inner: str
) -> dict[str, str | float | None]:
    moved = {
        prefix + inner + name.removeprefix(prefix) if name.startswith(f"{prefix}pc_") else name: value
        for name, value in options.items()
    }
    return moved | {f"{prefix}pc_type": outer}
