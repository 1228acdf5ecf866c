"""The five members that every adapter defines, and the `Solution` that its solves return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

from fem_robust.arrays import Array
from fem_robust.space import Space


@dataclass(frozen=True)
class Solution:
    """A batch of realizations, solved at one control. Arrays have one row per realization.

    Attributes:
        costs: The cost of each realization, without the penalty.
        derivatives: Solves the adjoint problems. `derivatives(None)` returns the partial derivatives
            of each cost by the entries of the control, which are not yet L2 gradients. Given an array
            `s` shaped like `states`, it returns those of `costs[i] + s[i] @ states[i]`. Only
            `StateVariance` passes one.
        states: The states, at the final time if there is one. Needed if the adapter has a `state_space`.
        quantities: For each random constraint, by name, its values and their derivatives in place of costs.
        unsmoothed: Where `costs` hold a smoothed maximum, their values with the true one.
        maxima: The unsmoothed values of each maximum in the costs, for the `floors` of `smooth_maxima`.
    """

    costs: Array
    derivatives: Callable[[Array | None], Array]
    states: Array | None = None
    _: KW_ONLY
    quantities: Mapping[str, Solution] = field(default_factory=dict)
    unsmoothed: Array | None = None
    maxima: Sequence[Array] = ()


class Core(Protocol):
    """The problem min E[cost(u, xi)] on a hierarchy of levels, where xi is a standard normal vector.

    Level 0 is the coarsest. Every rank holds the whole adapter and calls it with batches of its own, so no
    method may communicate, and equal arguments must give equal results.

    Attributes:
        levels: The number of levels.
    """

    levels: int

    def control_space(self, level: int) -> Space:
        """The inner product of the controls on `level`, and their prolongation from `level - 1`."""

    def dimension(self, level: int) -> int:
        """How many standard normal numbers make a realization on `level`; 0 if nothing is random."""

    def realize(self, level: int, normals: Array) -> tuple[Any, Any]:
        """Turn each row of `normals` into the random inputs of one realization.

        Returns:
            The batch on `level`, and the same realizations on `level - 1` (`None` on level 0). The second
            must have the law of the batches that `level - 1` makes itself. Zeros must give the median
            inputs. The optimizer only hands a batch back to `solve`. It keeps a batch between calls,
            within a memory cap, if the batch has an `nbytes` attribute.
        """

    def solve(self, level: int, control: Array, batch: Any) -> Solution:
        """Solve the state problem for each realization. Raise `SolveError` if any of them fails."""
