"""The spaces that the optimizer gets of a shared level, with the solver that it needs for their products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array, Space
from fem_robust.fem.linear.block_matrix import Structure
from fem_robust.fem.linear.selection import definite_solvers
from fem_robust.fem.linear.sparsity import pattern_of
from fem_robust.fem.linear.systems import LinearSystem
from fem_robust.fem.linear.unknowns import fields_of
from fem_robust.parallel.sharing import SharedSpace, Sharing


def shared_space(space: Space, sharing: Sharing) -> Space:
    """A space, with how it is held if a team shares it."""
    if sharing.team.size == 1:
        return space
    return SharedSpace(
        space.mass, space.prolongation, space.points, space.blocks, sharing=sharing, factorize=_factorize
    )


def _factorize(matrix: sp.csr_array, sharing: Sharing) -> Callable[[Array], Array]:
    pattern = pattern_of(matrix)
    structure = Structure(pattern, fields_of(np.zeros(sharing.size, np.int32), sharing), level=-1)
    system = LinearSystem(structure, 1, definite_solvers(sharing.team))
    system.load(matrix[pattern.tocoo().coords][None] if pattern.nnz else np.empty((1, 0)))
    return lambda rows: (
        system.solve(np.atleast_2d(rows)).reshape(rows.shape) if len(np.atleast_2d(rows)) else rows
    )
