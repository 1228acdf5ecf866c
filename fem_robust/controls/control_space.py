"""The geometry of the controls: inner products, transfers and bounds on each level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, split_mix
from fem_robust.errors import InputError, lossless
from fem_robust.parallel.index_map import DistributedSpace, index_map_of, sum_restriction
from fem_robust.parallel.rank_group import SERIAL, Numbers, RankGroup
from fem_robust.protocol.adapter import Adapter
from fem_robust.space import blocks_of, require_ordered

T = TypeVar("T")


@dataclass(frozen=True)
class Box:
    """Bounds on each entry of a control."""

    lower: Array
    upper: Array

    def project(self, control: Array) -> Array:
        return np.clip(control, self.lower, self.upper)

    def max_step(self, control: Array, direction: Array) -> float:
        """The longest step along `direction` that stays in the box."""
        moving = direction != 0
        room = np.where(direction > 0, self.upper, self.lower) - control
        return float(np.min(room[moving] / direction[moving], initial=np.inf))


class ControlSpace:
    """The controls of one level, with the L2 product. Arrays hold one control, or one in each row.

    The estimators and the optimizer only add and scale controls, and leave all else to this class, which
    gives every rank of the `group` the same answer. Each rank holds a part of a control on a distributed
    level, and all of it on a serial one.

    Attributes:
        mass: This rank's additive part of the mass matrix.
        lumped, weights: Whether the mass matrix is diagonal, and its diagonal.
        blocks: The entries of each named part of a control.
        bounds: The bounds, if there are any. See `control_spaces`.
    """

    def __init__(
        self, adapter: Adapter, level: int, coarser: ControlSpace | None, group: RankGroup = SERIAL
    ) -> None:
        space = adapter.control_space(level)
        self.coarser, self.group, self.index_map = coarser, group, index_map_of(space)
        self._serial = self.index_map.group is SERIAL
        self._factorize = space.factorize if isinstance(space, DistributedSpace) else None
        self.mass = sp.csr_array(space.mass)
        self.size = self.mass.shape[0]
        diagonal = self.mass.diagonal()
        self.lumped = self.index_map.group.all(self.mass.count_nonzero() == np.count_nonzero(diagonal))
        self.weights = self.index_map.accumulated(diagonal)
        self._owned_weights = self.index_map.ghosts_zeroed(self.weights)
        if self.mass.shape != (self.size, self.size) or not np.all(self.weights > 0):
            raise InputError(f"The control's mass matrix on level {level} is not positive definite.")
        self.blocks = blocks_of(space)
        self._solve: Callable[[Array], Array] | None = None
        self.bounds: Box | None = None
        if coarser is not None:
            shape = None if space.prolongation is None else np.shape(space.prolongation)
            if shape != (self.size, coarser.size):
                raise InputError(
                    f"The control's prolongation to level {level} must have the shape "
                    f"{(self.size, coarser.size)}, not {shape}."
                )
            self._prolongation = sp.csr_array(space.prolongation)
            self._transpose = sp.csr_array(self._prolongation.T)
            column_sums = sum_restriction(abs(self._transpose).sum(axis=1), self.index_map, coarser.index_map)
            self._without_support = column_sums == 0

    def set_bounds(self, bounds: Box) -> None:
        """Set the bounds. Clipping is the projection onto them only where the mass matrix is diagonal."""
        bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        if self.mass[bounded].count_nonzero() > bounded.sum():
            raise InputError("bounds need a control space with a diagonal (lumped) mass matrix.")
        self.bounds = bounds

    def dual(self, control: Array) -> Array:
        """The mass matrix times `control`."""
        return self._owned_weights * control if self.lumped else (self.mass @ control.T).T

    def riesz(self, derivative: Array) -> Array:
        """The L2 gradient that belongs to partial derivatives."""
        if self.lumped:
            return self.index_map.accumulated(derivative) / self.weights
        if self._solve is None:
            self._solve = self.inverse(self.mass)
        return self._solve(derivative)

    def inverse(self, matrix: sp.csr_array) -> Callable[[Array], Array]:
        """Factorize an additive positive definite matrix A. Returns the map b -> A^-1 b, for each row b."""
        if self._factorize is not None:
            return self._factorize(matrix, self.index_map)
        from scipy.sparse.linalg import splu

        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lambda derivative: factor.solve(derivative.T).T

    def _global_sum(self, terms: Numbers) -> Numbers:
        """Sum over the group. On a serial level, only rank 0's terms count."""
        return self.group.sum(0 * terms if self._serial and self.group.rank else terms)

    def consistent(self, control: Array) -> Array:
        """Make a new iterate the same on all ranks, which different processors could round differently."""
        if self._serial:
            return self.group.on_root(lambda: control)
        return self.index_map.ghosts_updated(control)

    def on_owning_ranks(self, action: Callable[[], T]) -> T:
        """Call the adapter on this level: collectively, or on rank 0 of the group if the level is serial."""
        if self.group is SERIAL:
            return action()
        return self.group.on_root(action) if self._serial else self.group.collectively(action)

    def inner(self, first: Array, second: Array) -> float:
        """The L2 product, summed over the rows."""
        return self._global_sum(float(np.vdot(self.dual(first), second)))

    def feasible(self, control: Array) -> Array:
        """The nearest control within the bounds."""
        return control if self.bounds is None else self.bounds.project(control)

    def products(self, rows: Array, control: Array) -> Array:
        """The L2 product of each row with a control, or with each of several."""
        return self._global_sum(rows @ self.dual(control).T)

    def squares(self, rows: Array) -> Array:
        """The squared L2 norm of each row."""
        return self._global_sum(np.vecdot(rows, self.dual(rows)))

    def equal(self, first: Array, second: Array) -> bool:
        """Whether two controls are the same in every bit."""
        return self.group.all(np.array_equal(first, second))

    def max_norm(self, control: Array) -> float:
        """The maximum norm."""
        return self.group.max(float(np.abs(control).max(initial=0)))

    def noise(self, seed: int = 0) -> Array:
        """A control with entries between -1 and 1: a hash of their global indices."""
        return split_mix(self.index_map.global_indices.astype(np.int64) + 1 + (seed << 40)) / 2.0**63 - 1

    def norm(self, control: Array) -> float:
        return float(np.sqrt(self.inner(control, control)))

    def prolong(self, coarse: Array) -> Array:
        return (self._prolongation @ coarse.T).T

    def restrict(self, fine: Array) -> Array:
        """The adjoint of `prolong` in the two L2 products."""
        assert self.coarser is not None
        derivative = (self._transpose @ self.dual(fine).T).T
        if self.coarser._serial:  # On a serial level, every rank needs the whole sum.
            derivative = self.index_map.group.sum(derivative)
        return self.coarser.riesz(derivative)

    def restrict_control(self, control: Array) -> Array:
        """`restrict`, then clip entries that miss a bound by rounding, or that the prolongation ignores."""
        assert self.coarser is not None
        coarse = self.restrict(control)
        if self.coarser.bounds is None:
            return coarse
        inside = self.coarser.bounds.project(coarse)
        rounded_off = np.isclose(inside, coarse, rtol=1e-12, atol=0)
        return np.where(rounded_off | self._without_support, inside, coarse)

    def over_supports(self, reduction: np.ufunc, values: Array) -> Array:
        """The `np.minimum` or `np.maximum` of `values` over the support of each coarse basis function."""
        assert self.coarser is not None
        padded = np.append(values[self._transpose.indices], np.nan)
        reduced = reduction.reduceat(padded, self._transpose.indptr)
        neutral = np.inf if reduction is np.minimum else -np.inf
        reduced = np.where(np.diff(self._transpose.indptr) > 0, reduced[:-1], neutral)
        if not self.coarser._serial:
            return self.coarser.index_map.accumulated(reduced, reduction)
        return (self.index_map.group.min if reduction is np.minimum else self.index_map.group.max)(reduced)

    def max_over_supports(self, values: Array) -> Array:
        """The maximum of `values` on each coarse entry's support, or on all entries if that is empty."""
        largest = self.over_supports(np.maximum, values)
        overall = self.index_map.group.max(values.max(initial=-np.inf))
        return np.where(largest > -np.inf, largest, overall)


def control_spaces(adapter: Adapter, top: int, group: RankGroup = SERIAL) -> list[ControlSpace]:
    """The spaces of levels 0 to `top`.

    The problem's bounds hold on `top`. A coarse entry gets the least lower and the greatest upper bound on
    its basis function's support. Restriction averages over that support, so it keeps a control feasible.
    """
    # The finest comes first, so that an adapter can refuse one that is too large before it builds any.
    adapter.control_space(top)
    spaces: list[ControlSpace] = []
    for level in range(top + 1):
        spaces.append(ControlSpace(adapter, level, spaces[-1] if spaces else None, group))
    limits = lossless("limits", adapter.limits(top))
    if limits is not None:
        lower, upper = (np.broadcast_to(np.asarray(side, float), spaces[-1].size) for side in limits)
        require_ordered(lower, upper)
        bounds = Box(lower, upper)
        for space in reversed(spaces):
            space.set_bounds(bounds)
            if space.coarser is not None:
                bounds = Box(-space.max_over_supports(-bounds.lower), space.max_over_supports(bounds.upper))
    return spaces


def transferred(adapter: Adapter, control: Array, source: int, level: int) -> Array:
    """A control of the level `source`, prolonged or restricted to `level`."""
    spaces = control_spaces(adapter, max(source, level)) if source != level else []
    for space in spaces[source + 1 : level + 1]:
        control = space.prolong(control)
    for space in spaces[source:level:-1]:
        control = space.restrict(control)
    return control
