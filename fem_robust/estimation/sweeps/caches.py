"""What a rank keeps of its batches between two sweeps. No result depends on it."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_robust.arrays import Array, Indices
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.protocol.core import Solution

# The bytes that a rank spends on each cache.
CACHE_BYTES = 400e6

# The random inputs of a batch's fine member and of its coarse member.
Inputs = tuple[object, object]


class InputCache(dict[Hashable, Inputs]):
    """The inputs of batches that come back at other controls, with the factorizations that they hold."""

    def __init__(self, levels: int) -> None:
        self._free_bytes = [CACHE_BYTES / levels] * levels

    def offer(self, batch: Hashable, level: int, inputs: Inputs) -> None:
        """Keep the inputs if they have an `nbytes`, and their level has room."""
        size = sum(getattr(member, "nbytes", np.inf) for member in inputs if member is not None)
        if size <= self._free_bytes[level]:
            self._free_bytes[level] -= size
            self[batch] = inputs


class SolutionCache(dict[Hashable, list[Solution]]):
    """Solved batches at one control, for a risk measure that reads each sample twice."""

    def __init__(self) -> None:
        self._free_bytes = CACHE_BYTES

    def reserve(self, quantities: int, shape: tuple[int, int], group: RankGroup) -> bool:
        """Take the room for the derivatives of so many quantities, if it is there."""
        size = 8 * quantities * shape[0] * shape[1]
        if group.any(size > self._free_bytes):
            return False
        self._free_bytes -= size
        return True

    def keep(self, key: Hashable, solutions: list[Solution]) -> list[Solution]:
        """Keep the values and the derivatives. Returns the solutions to go on with."""
        evaluated = [_with_evaluated_derivatives(solution) for solution in solutions]
        self[key] = [replace(solution, states=None) for solution in evaluated]
        return evaluated


class SparseDerivatives:
    """`Solution.derivatives` with the given `shape`, whose rows `solve` gives once they are asked for."""

    def __init__(self, shape: tuple[int, int], solve: Callable[[Indices], Array]) -> None:
        self._solve, self._rows, self._known = solve, np.zeros(shape), np.zeros(shape[0], bool)

    def __call__(self, sources: Array | None) -> Array:
        return self.where(np.ones_like(self._known))

    def where(self, wanted: NDArray[np.bool_]) -> Array:
        """The derivatives, which may be zero in the rows that are not `wanted`."""
        if len(missing := np.flatnonzero(wanted & ~self._known)):
            self._rows[missing], self._known[missing] = self._solve(missing), True
        return self._rows


def _with_evaluated_derivatives(solution: Solution) -> Solution:
    if isinstance(solution.derivatives, SparseDerivatives):
        return solution
    derivatives = solution.derivatives(None)
    return replace(solution, derivatives=lambda sources: derivatives)
