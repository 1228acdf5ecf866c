"""Distributed vectors: each rank owns some entries, and holds ghosts of its neighbours' entries.

A *consistent* vector, such as a control or a state, has the true entry in the owner and in every ghost.
An *additive* vector, such as a derivative or a residual, is left as each rank has assembled it: the true
entry is the sum over the owner and the ghosts. So are matrices. Then

    <additive, consistent> = the sum over the ranks of their local dot products,

and an additive matrix maps a consistent vector to an additive one without communication.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.parallel.rank_group import SERIAL
from fem_robust.space import Space, size_of

if TYPE_CHECKING:
    import scipy.sparse as sp


class IndexMap:
    """The distribution of a vector's entries, which run along the last axis of an array.

    This base class is the serial case, and never communicates. `fem.partition.ghosts` has the parallel one.

    Attributes:
        group: The ranks that hold the vector.
        size: The number of entries on this rank, ghosts included.
        size_global: The number of entries of the whole vector.
    """

    group = SERIAL

    def __init__(self, size: int) -> None:
        self.size = self.size_global = size

    @cached_property
    def global_indices(self) -> Indices:
        """The index of each local entry in the whole vector. It does not depend on the partition."""
        return np.arange(self.size)

    @cached_property
    def owners(self) -> Indices:
        """The rank that owns each local entry."""
        return np.zeros(self.size, np.int32)

    def owned(self, rows: np.ndarray) -> np.ndarray:
        """The entries of `rows` that this rank owns."""
        return rows

    def with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        """The consistent vectors whose owned entries are `rows`: a forward scatter. Collective."""
        return rows

    def contiguous_numbering(self, count: int = 1) -> tuple[Indices, int]:
        """Number `count` vectors as PETSc and DOLFINx do: the entries that rank 0 owns, then rank 1's, ...

        Returns the number of each local entry, and how many this rank owns. Collective.
        """
        owned = len(self.owned(self.global_indices))
        first = count * sum(self.group.allgather(owned)[: self.group.rank])
        return self.with_ghosts(first + np.arange(count * owned).reshape(count, owned)), count * owned

    def ghosts_updated(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite each ghost with its owner's entry. Collective."""
        return self.with_ghosts(self.owned(rows))

    def ghosts_zeroed(self, rows: Array) -> Array:
        """Turn consistent vectors into additive ones."""
        return rows

    def accumulated(self, rows: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Turn additive vectors into consistent ones, by a sum or another reduction. Collective."""
        return rows

    def like(self, global_indices: Indices, owners: Indices) -> IndexMap:
        """The map, on the same group, of a vector with these `global_indices` and `owners`. Collective."""
        return IndexMap(len(global_indices))

    def subset(self, entries: Indices) -> IndexMap:
        """The map of the local `entries`, on which owners and ghosts must agree. Collective."""
        return self.like(self.global_indices[entries], self.owners[entries])

    def count(self, entries: Indices) -> int:
        """The global size of `subset(entries)`. Collective."""
        return len(entries)

    def block(self, rows: np.ndarray) -> np.ndarray:
        """This rank's block of the whole vectors, as in `blocks.py`. Collective."""
        return rows

    def allgathered(self, rows: Array) -> Array:
        """Whole vectors on every rank. Collective."""
        return rows


def sum_restriction(terms: Array, fine: IndexMap, coarse: IndexMap) -> Array:
    """Finish a restriction: sum each rank's local `terms` P^T r into a consistent coarse vector."""
    return fine.group.sum(terms) if coarse.group is SERIAL else coarse.accumulated(terms)


def joined(parts: Sequence[IndexMap]) -> IndexMap:
    """The index map of several vectors, concatenated. Collective."""
    if len(parts) < 2:
        return parts[0] if parts else IndexMap(0)
    starts = np.cumsum([0, *(part.size_global for part in parts)])
    indices = [start + part.global_indices for start, part in zip(starts, parts, strict=False)]
    owners = [part.owners for part in parts]
    return parts[0].like(np.concatenate(indices), np.concatenate(owners))


# Factorizes an additive positive definite matrix A. The result maps additive b to consistent A^-1 b.
Factorize = Callable[["sp.csr_array", IndexMap], Callable[[Array], Array]]


@dataclass(frozen=True)
class DistributedSpace(Space):
    """One rank's part of a space. Its `mass` is additive."""

    index_map: IndexMap = field(kw_only=True)
    factorize: Factorize = field(kw_only=True)


def index_map_of(space: Space) -> IndexMap:
    """The index map of a space, which is serial unless the space is distributed."""
    return space.index_map if isinstance(space, DistributedSpace) else IndexMap(size_of(space))
