"""An exact L1 term, by the splitting u = p - n with p, n >= 0, so that |u| = p + n at the optimum.

The term is then linear, and the descent sees no kink. A control is exactly zero where both bounds are active.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.parallel.index_map import DistributedSpace, IndexMap, index_map_of, joined
from fem_robust.parallel.routes import Directory
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.core import Solution
from fem_robust.space import Space, blocks_of, size_of

if TYPE_CHECKING:
    from fem_robust.arrays import Matrix


class ControlSplitting:
    """The map between the controls of a problem and those of `adapter`, which the optimizer sees.

    This base class is the identity, for a problem without an L1 term.
    """

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter

    def split(self, level: int, control: Array) -> Array:
        """The optimizer's vector for a control."""
        return control

    def merge(self, level: int, parts: Array) -> Array:
        """The control for the optimizer's vector."""
        return parts

    def gradient(self, level: int, parts: Array, gradient: Array) -> Array:
        """The subgradient of least norm at the merged control, from the `gradient` at the split `parts`."""
        return gradient


def splitting(adapter: Adapter) -> ControlSplitting:
    """The splitting that an adapter needs."""
    return ControlSplitting(adapter) if adapter.l1_weights(0) is None else _L1Splitting(adapter)


class _L1Splitting(ControlSplitting):
    """An adapter for the split control: u with p in place of each *sparse* block, followed by their parts n.

    A block is sparse if it has a nonzero L1 weight. `_entries(level)` are the indices of those blocks in u.
    """

    def __init__(self, original: Adapter) -> None:
        super().__init__(cast(Adapter, self))
        self._original = original
        blocks, weights = blocks_of(original.control_space(0)), self._weights(0)
        self._sparse = [name for name, entries in blocks.items() if weights[entries].any()]
        self._entries = functools.cache(self._sparse_entries)
        self._spaces = functools.cache(self._space)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def _weights(self, level: int) -> Array:
        weights = np.asarray(self._original.l1_weights(level), float)
        if weights.ndim != 1 or not np.all(weights >= 0):
            raise InputError("The weights of an L1 term must be a vector of numbers that are not negative.")
        return weights

    def _sparse_entries(self, level: int) -> Indices:
        blocks = blocks_of(self._original.control_space(level))
        return np.concatenate([np.empty(0, int), *(blocks[name] for name in self._sparse)])

    def split(self, level: int, control: Array) -> Array:
        entries, positive = self._entries(level), control.copy()
        positive[entries] = np.maximum(control[entries], 0)
        return np.concatenate([positive, np.maximum(-control[entries], 0)])

    def merge(self, level: int, parts: Array) -> Array:
        entries = self._entries(level)
        control = parts[: len(parts) - len(entries)].copy()
        control[entries] -= parts[len(control) :]
        return control

    def gradient(self, level: int, parts: Array, gradient: Array) -> Array:
        entries, control = self._entries(level), self.merge(level, parts)
        merged, of_negative = gradient[: len(control)].copy(), gradient[len(control) :]
        at_zero = np.minimum(merged[entries], 0) - np.minimum(of_negative, 0)
        signs = [control[entries] > 0, control[entries] < 0]
        merged[entries] = np.select(signs, [merged[entries], -of_negative], at_zero)
        return merged

    def _split_derivatives(self, level: int, derivatives: Array) -> Array:
        return np.concatenate([derivatives, -derivatives[..., self._entries(level)]], axis=-1)

    # The members of `Adapter` that hold a control.

    def control_space(self, level: int) -> Space:
        return self._spaces(level)

    def _space(self, level: int) -> Space:
        space, entries = self._original.control_space(level), self._entries(level)
        mass, prolongation = sp.csr_array(space.mass), None
        if level:
            unsplit = sp.csr_array(space.prolongation)
            prolongation = sp.block_diag([unsplit, unsplit[entries][:, self._entries(level - 1)]])
        origins = np.concatenate([np.arange(size_of(space)), entries])
        blocks = {name: np.flatnonzero(np.isin(origins, block)) for name, block in blocks_of(space).items()}
        mass = sp.block_diag([mass, mass[entries][:, entries]])
        if not isinstance(space, DistributedSpace):
            return Space(mass, prolongation, blocks=blocks)
        negatives = [_renumbered(space.index_map.subset(blocks_of(space)[name])) for name in self._sparse]
        index_map = joined([space.index_map, *negatives])
        return replace(space, mass=mass, prolongation=prolongation, blocks=blocks, index_map=index_map)

    def initial(self, level: int) -> Array:
        return self.split(level, self._original.initial(level))

    def limits(self, level: int) -> tuple[Array, Array]:
        size, limits = len(self._weights(level)), self._original.limits(level)
        lower, upper = (np.broadcast_to(side, size).astype(float) for side in limits or (-np.inf, np.inf))
        # max(lower, 0) <= p <= max(upper, 0), and max(-upper, 0) <= n <= max(-lower, 0).
        low, high = self.split(level, lower), self.split(level, upper)
        return np.concatenate([low[:size], high[size:]]), np.concatenate([high[:size], low[size:]])

    def solve(self, level: int, control: Array, batch: object) -> Solution:
        def split(solution: Solution) -> Solution:
            return replace(
                solution,
                derivatives=lambda sources: self._split_derivatives(level, solution.derivatives(sources)),
                quantities={name: split(quantity) for name, quantity in solution.quantities.items()},
            )

        return split(self._original.solve(level, self.merge(level, control), batch))

    def input_derivatives(self, level: int, control: Array, *rest: Any) -> tuple[Array, Array] | None:
        return self._original.input_derivatives(level, self.merge(level, control), *rest)

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        value, derivative = self._original.penalty(level, self.merge(level, control))
        weights = self._weights(level)
        slopes = np.concatenate([weights, weights[self._entries(level)]])
        l1_term = index_map_of(self._spaces(level)).group.sum(float(slopes @ control))
        return value + l1_term, self._split_derivatives(level, derivative) + slopes

    def penalty_hessian(self, level: int, control: Array) -> Matrix | None:
        hessian = self._original.penalty_hessian(level, self.merge(level, control))
        if hessian is None:
            return None
        identity = sp.eye_array(np.shape(hessian)[0], format="csc")
        merging = sp.hstack([identity, -identity[:, self._entries(level)]])
        return merging.T @ sp.csr_array(hessian) @ merging

    def declared_constraints(self) -> dict[str, Constraint]:
        def split(quantity: Callable[[int, Array], Any], level: int, parts: Array) -> tuple[Any, ...]:
            value, derivative, *unsmoothed = quantity(level, self.merge(level, parts))
            return value, self._split_derivatives(level, derivative), *unsmoothed

        constraints = dict(self._original.declared_constraints())
        for name, constraint in constraints.items():
            if constraint.quantity is not None:
                of_parts = functools.partial(split, constraint.quantity)
                constraints[name] = replace(constraint, quantity=of_parts)
        return constraints

    def max_step(self, level: int, control: Array, direction: Array) -> float:
        return self._original.max_step(level, self.merge(level, control), self.merge(level, direction))

    def discrepancies(self, level: int, control: Array) -> list[str]:
        return self._original.discrepancies(level, self.merge(level, control))

    def doubts(self, level: int, control: Array, samples: int) -> list[str]:
        return self._original.doubts(level, self.merge(level, control), samples)


def _renumbered(subset: IndexMap) -> IndexMap:
    """The index map of a subset of a distributed vector, with global indices from 0 on."""
    return subset.like(Directory(subset.group, subset.global_indices).positions(), subset.owners)
