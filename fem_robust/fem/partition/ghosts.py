"""The index map of a vector on several ranks. Its ghosts are exchanged by a star forest of PETSc."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.parallel.blocks import Block, placed
from fem_robust.parallel.index_map import IndexMap
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.parallel.routes import Route

_OPERATIONS: dict[np.ufunc, MPI.Op] = {np.add: MPI.SUM, np.minimum: MPI.MIN, np.maximum: MPI.MAX}


class GhostedIndexMap(IndexMap):
    """The distribution of a vector over a group. The constructor is collective.

    Unlike in DOLFINx's `IndexMap`, owned entries and ghosts may stand in any order.
    """

    def __init__(self, group: RankGroup, global_indices: Indices, owners: Indices) -> None:
        self.group, self.global_indices, self.owners = group, global_indices, owners
        self._owned = np.flatnonzero(owners == group.rank)
        self._ghosts = np.flatnonzero(owners != group.rank)
        self.size, self.size_global = len(global_indices), group.count(len(self._owned))

        # Each ghost is a leaf of the forest. Its root is the local index on the owner, which is asked for it.
        route = Route(group, owners[self._ghosts])
        by_index = self._owned[np.argsort(global_indices[self._owned])]
        asked = route.send(global_indices[self._ghosts])
        roots = route.reply(by_index[np.searchsorted(global_indices[by_index], asked)])
        remote = np.column_stack([owners[self._ghosts], roots]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(group.comm)
        self._forest.setGraph(self.size, self._ghosts.astype(PETSc.IntType), remote.ravel())
        self._forest.setUp()

    def like(self, global_indices: Indices, owners: Indices) -> GhostedIndexMap:
        return GhostedIndexMap(self.group, global_indices, owners)

    def owned(self, rows: np.ndarray) -> np.ndarray:
        return rows.take(self._owned, axis=-1)

    def with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty((*rows.shape[:-1], self.size), rows.dtype)
        result[..., self._owned] = rows
        return self._exchange(result)

    def ghosts_updated(self, rows: np.ndarray) -> np.ndarray:
        return self._exchange(rows.copy())

    def ghosts_zeroed(self, rows: Array) -> Array:
        result = rows.copy()
        result[..., self._ghosts] = 0
        return result

    def accumulated(self, rows: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        return self._exchange(rows.copy(), _OPERATIONS[operation])

    def count(self, entries: Indices) -> int:
        return self.group.count(np.count_nonzero(self.owners[entries] == self.group.rank))

    def block(self, rows: np.ndarray) -> np.ndarray:
        return placed(self.group, self.owned(self.global_indices), self.owned(rows).T).T

    def allgathered(self, rows: Array) -> Array:
        return Block(self.group, self.block(rows), -1).allgathered()

    def _exchange(self, rows: np.ndarray, reduction: MPI.Op | None = None) -> np.ndarray:
        """In place, reduce the ghosts into their owners if asked, and then copy the owners to the ghosts."""
        forest, datatype = self._forest, MPI.Datatype.fromcode(rows.dtype.char)
        self.group.synchronize()
        for index in np.ndindex(rows.shape[:-1]):
            row = rows[index]
            if reduction is not None:
                forest.reduceBegin(datatype, row, row, reduction)
                forest.reduceEnd(datatype, row, row, reduction)
            forest.bcastBegin(datatype, row, row, MPI.REPLACE)
            forest.bcastEnd(datatype, row, row, MPI.REPLACE)
        return rows
