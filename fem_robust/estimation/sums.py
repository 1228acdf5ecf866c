"""Sums over batches and ranks whose result does not depend on the order of the terms.

An ill-conditioned optimization amplifies rounding errors, so ordinary sums would make the control depend
on the number of ranks. Each sum here carries its own rounding error in a second double, which leaves the
rounded total the same in any order.
"""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.team import Team


def _add(high: Array, low: Array, term: Array) -> None:
    """Knuth's error-free addition of `term` to the pair, in place."""
    total = high + term
    part = total - high
    low += (high - (total - part)) + (term - part)
    high[...] = total


@functools.cache
def _operation() -> Any:
    from mpi4py import MPI

    def merge(source: Any, target: Any, datatype: object) -> None:
        first, second = (np.frombuffer(buffer).reshape(-1, 2) for buffer in (source, target))
        second[:, 1] += first[:, 1]
        _add(second[:, 0], second[:, 1], first[:, 0])

    return MPI.Op.Create(merge, commute=True)


class Sums:
    """Named tables of running sums, all zero at first."""

    def __init__(self, shapes: dict[Any, tuple[int, int]]) -> None:
        sizes = [rows * width for rows, width in shapes.values()]
        self._pairs = np.zeros((2, sum(sizes)))
        self._tables = {
            name: self._pairs[:, end - size : end].reshape(2, *shape)
            for (name, shape), size, end in zip(shapes.items(), sizes, np.cumsum(sizes), strict=True)
        }

    def add(self, name: Hashable, first_row: int, values: Array) -> None:
        """Add the rows of `values` to consecutive rows of a table."""
        high, low = self._tables[name][:, first_row : first_row + len(values)]
        _add(high, low, values)

    def totals(self, team: Team) -> dict[Any, Array]:
        """The tables, summed over the ranks. Collective, and to follow `Team.each` directly."""
        if team.comm is not None:
            # As complex numbers, the pairs stay whole when MPI cuts the buffer into pieces.
            mine = np.ascontiguousarray(self._pairs.T).view(np.complex128)
            merged = np.empty_like(mine)
            team.comm.Allreduce(mine, merged, _operation())
            self._pairs[...] = merged.view(np.float64).T
        return {name: high + low for name, (high, low) in self._tables.items()}
