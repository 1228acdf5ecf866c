"""A discrete space of controls or states, given by its mass matrix and its prolongation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError

if TYPE_CHECKING:
    import scipy.sparse as sp

    from fem_robust.arrays import Matrix


@dataclass(frozen=True)
class Space:
    """The controls, or the states, of one level.

    Attributes:
        mass: The symmetric positive definite matrix of the L2 product, sparse or dense. Bounds need
            it diagonal for controls. For states only `StateVariance` reads it; otherwise it may be `None`,
            if the prolongation or the points show the size.
        prolongation: The matrix that takes a vector of the next coarser level to this one; `None` on
            level 0. Restriction is its adjoint in the L2 products.
        points: Where the entries of a vector sit, as an array (entries, dimension), for the output.
        blocks: The indices of each part of a control that has its own physical unit, by name. Each entry
            belongs to one block, and neither matrix may couple two blocks.
    """

    mass: Matrix | None
    prolongation: Matrix | None = None
    points: Array | None = None
    blocks: Mapping[str, Indices] | None = None


def size_of(space: Space) -> int:
    """The length of a `Space`'s vectors, from whichever of its parts is there."""
    for part in (space.mass, space.prolongation, space.points):
        if part is not None:
            return int(np.shape(part)[0])
    raise InputError("A Space needs a mass matrix, a prolongation or points.")


def blocks_of(space: Space) -> dict[str, Indices]:
    """The indices of each block, by name. A space that declares no blocks is one block."""
    entries = np.arange(size_of(space))
    given = getattr(space, "blocks", None)
    if given is None:
        return {"control": entries}
    blocks = {name: entries[indices] for name, indices in given.items()}
    if not blocks or not np.array_equal(np.sort(np.concatenate(list(blocks.values()))), entries):
        raise InputError("The blocks of a Space must hold each of its entries once.")
    return blocks


def require_ordered(lower: Array | float, upper: Array | float) -> None:
    """Refuse bounds on a space's entries unless lower <= upper leaves a finite value for each."""
    lower, upper = np.atleast_1d(lower, upper)
    crossed = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        low, high = lower[crossed][0], upper[crossed][0]
        raise InputError(f"bounds: the lower bound {low:g} is not below the upper bound {high:g}.")


def linear_interpolation(source: Array, target: Array) -> sp.csr_array:
    """The matrix from values at the rising points `source` to those at `target`; constant beyond the ends."""
    import scipy.sparse as sp

    places = np.interp(target, source, np.arange(len(source)))
    left = np.minimum(places.astype(int), len(source) - 2)
    weights, columns = np.column_stack([left + 1 - places, places - left]), left[:, None] + [0, 1]
    starts = np.arange(0, weights.size + 1, 2)
    return sp.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(target), len(source)))
