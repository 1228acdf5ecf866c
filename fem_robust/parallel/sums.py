"""Sums over batches and ranks whose result does not depend on the order of the terms.

An ill-conditioned optimization amplifies rounding errors, so ordinary sums would make the control depend
on the number of ranks. Each sum here carries its own rounding error in a second double, which leaves the
rounded total the same in any order.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from fem_robust.adapter import Array
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.waiting import wait

if TYPE_CHECKING:
    from mpi4py import MPI

Name = TypeVar("Name", bound=Hashable)

_PIECE = 1 << 15


def _add(high: Array, low: Array, term: Array) -> None:
    """Knuth's error-free addition of `term` to the pair, in place."""
    total = high + term
    part = total - high
    low += (high - (total - part)) + (term - part)
    high[...] = total


@functools.cache
def _operation() -> MPI.Op:
    from mpi4py import MPI

    def merge(source: MPI.buffer, target: MPI.buffer, datatype: MPI.Datatype) -> None:
        first, second = (np.frombuffer(buffer).reshape(-1, 2) for buffer in (source, target))
        second[:, 1] += first[:, 1]
        _add(second[:, 0], second[:, 1], first[:, 0])

    return MPI.Op.Create(merge, commute=True)  # type: ignore[arg-type]


class Sums(Generic[Name]):
    """Named tables of running sums, all zero at first."""

    def __init__(self, shapes: Mapping[Name, tuple[int, int]]) -> None:
        sizes = [rows * width for rows, width in shapes.values()]
        self._pairs = np.zeros((2, sum(sizes)))
        self._tables = {
            name: self._pairs[:, end - size : end].reshape(2, *shape)
            for (name, shape), size, end in zip(shapes.items(), sizes, np.cumsum(sizes), strict=True)
        }

    def add(self, name: Name, first_row: int, values: Array) -> None:
        """Add the rows of `values` to consecutive rows of a table."""
        high, low = self._tables[name][:, first_row : first_row + len(values)]
        _add(high, low, values)

    def totals(self, ranks: Ranks, whole: Callable[[Name], bool]) -> dict[Name, Array]:
        """The tables, in the leading group summed over all. Collective, and to follow `Ranks.each` directly.

        Those that are `whole` have terms from each rank. Of the others each has its part of a group's terms.
        """
        if ranks.counterparts is not None:
            _reduce(self._pairs, ranks.counterparts)
        if ranks.team.comm is not None and not ranks.group:
            for pairs in (table.reshape(2, -1) for name, table in self._tables.items() if whole(name)):
                _reduce(pairs, ranks.team.comm, everywhere=True)
        return {name: high + low for name, (high, low) in self._tables.items()}


def _reduce(pairs: Array, comm: MPI.Intracomm, *, everywhere: bool = False) -> None:
    # Cut into pieces that stay in the cache. As complex numbers, MPI keeps each pair whole.
    for start in range(0, pairs.shape[1], _PIECE):
        piece = pairs[:, start : start + _PIECE].T
        mine = np.ascontiguousarray(piece).view(np.complex128)
        merged = mine.copy()
        wait([comm.Ireduce(mine, merged, _operation())])
        if everywhere:
            wait([comm.Ibcast(merged)])
        piece[...] = merged.view(np.float64)
