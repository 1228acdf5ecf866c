"""The geometry of the controls: inner products, transfers and bounds on each level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fem_robust.adapter import Adapter, Array, blocks_of, require_ordered
from fem_robust.errors import InputError


@dataclass(frozen=True)
class Box:
    """Bounds on each entry of a control."""

    lower: Array
    upper: Array

    def project(self, control: Array) -> Array:
        """The nearest control in the box."""
        return np.clip(control, self.lower, self.upper)

    def binding(self, control: Array, gradient: Array) -> NDArray[np.bool_]:
        """The entries that lie on a bound which stops their descent."""
        return ((control <= self.lower) & (gradient > 0)) | ((control >= self.upper) & (gradient < 0))

    def reach(self, control: Array, direction: Array) -> float:
        """The longest step along `direction` that stays in the box."""
        moving = direction != 0
        room = np.where(direction > 0, self.upper, self.lower) - control
        return float(np.min(room[moving] / direction[moving], initial=np.inf))


class ControlSpace:
    """The controls of one level. Arrays hold one control, or one in each row.

    The estimators and the optimizer add controls and scale them. All else they ask of their space.

    Attributes:
        blocks: The entries of each named part of a control.
        hull: The bounds, if there are any. See `control_spaces`.
    """

    def __init__(self, adapter: Adapter, level: int, coarser: ControlSpace | None) -> None:
        space = adapter.control_space(level)
        self.coarser = coarser
        self.mass = sp.csr_array(space.mass)
        self.size = self.mass.shape[0]
        self.diagonal = self.mass.count_nonzero() == np.count_nonzero(self.mass.diagonal())
        self._weights = self.mass.diagonal()
        if self.mass.shape != (self.size, self.size) or not np.all(self._weights > 0):
            raise InputError(f"The control's mass matrix on level {level} is not positive definite.")
        self.blocks = blocks_of(space)
        self._solve: Callable[[Array], Array] | None = None
        self.hull: Box | None = None
        if coarser is not None:
            shape = None if space.prolongation is None else np.shape(space.prolongation)
            if shape != (self.size, coarser.size):
                raise InputError(
                    f"The control's prolongation to level {level} must have the shape "
                    f"{(self.size, coarser.size)}, not {shape}."
                )
            self._prolongation = sp.csr_array(space.prolongation)
            self._transpose = sp.csr_array(self._prolongation.T)
            self._unreached = abs(self._transpose).sum(axis=1) == 0

    def bound(self, hull: Box) -> None:
        """Set the bounds. Clipping is the projection onto them only where the mass matrix is diagonal."""
        bounded = np.isfinite(hull.lower) | np.isfinite(hull.upper)
        if self.mass[bounded].count_nonzero() > bounded.sum():
            raise InputError("bounds need a control space with a diagonal (lumped) mass matrix.")
        self.hull = hull

    def dual(self, control: Array) -> Array:
        """The mass matrix times `control`."""
        return self._weights * control if self.diagonal else (self.mass @ control.T).T

    def riesz(self, derivative: Array) -> Array:
        """The L2 gradient that belongs to partial derivatives."""
        if self.diagonal:
            return derivative / self._weights
        if self._solve is None:
            from scipy.sparse.linalg import splu

            self._solve = splu(self.mass.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        return self._solve(derivative.T).T

    def inner(self, first: Array, second: Array) -> float:
        """The L2 product, summed over the rows."""
        return float(np.vdot(self.dual(first), second))

    def feasible(self, control: Array) -> Array:
        """The nearest control within the bounds."""
        return control if self.hull is None else self.hull.project(control)

    def products(self, rows: Array, control: Array) -> Array:
        """The L2 product of each row with a control."""
        return rows @ self.dual(control)

    def pair(self, derivative: Array, control: Array) -> float:
        """Partial derivatives, such as those of `dual`, applied to a control."""
        return float(derivative @ control)

    def equal(self, first: Array, second: Array) -> bool:
        """Whether two controls are the same in every bit."""
        return np.array_equal(first, second)

    def largest(self, control: Array) -> float:
        """The largest size of an entry."""
        return float(np.abs(control).max())

    def noise(self, generator: np.random.Generator) -> Array:
        """A control with entries between -1 and 1."""
        return generator.uniform(-1, 1, self.size)

    def norm(self, control: Array) -> float:
        """The L2 norm."""
        return float(np.sqrt(self.inner(control, control)))

    def prolong(self, coarse: Array) -> Array:
        """Bring a control of the coarser level to this one."""
        return (self._prolongation @ coarse.T).T

    def restrict(self, fine: Array) -> Array:
        """The adjoint of `prolong` in the two L2 products."""
        assert self.coarser is not None
        return self.coarser.riesz(self._transpose @ self.dual(fine))

    def restrict_control(self, control: Array) -> Array:
        """`restrict`, without the rounding errors that would push a control past its bounds."""
        assert self.coarser is not None
        coarse = self.restrict(control)
        if self.coarser.hull is None:
            return coarse
        inside = self.coarser.hull.project(coarse)
        return np.where(np.isclose(inside, coarse, rtol=1e-12, atol=0) | self._unreached, inside, coarse)

    def over_supports(self, reduction: np.ufunc, values: Array) -> Array:
        """Reduce `values` over the entries that each basis function of the coarser level touches."""
        return reduction.reduceat(values[self._transpose.indices], self._transpose.indptr[:-1])


def control_spaces(adapter: Adapter, top: int) -> list[ControlSpace]:
    """The spaces of levels 0 to `top`.

    With bounds, each has a `hull`: the bounds themselves on `top`, and below it the range of the
    averages that restriction takes of feasible controls.
    """
    # The finest comes first, so that an adapter can refuse one that is too large before it builds any.
    adapter.control_space(top)
    spaces: list[ControlSpace] = []
    for level in range(top + 1):
        spaces.append(ControlSpace(adapter, level, spaces[-1] if spaces else None))
    limits = adapter.limits(top)
    if limits is not None:
        lower, upper = (np.broadcast_to(np.asarray(side, float), spaces[-1].size) for side in limits)
        require_ordered(lower, upper)
        hull = Box(lower, upper)
        for space in reversed(spaces):
            space.bound(hull)
            if space.coarser is not None:
                lowest = space.over_supports(np.minimum, hull.lower)
                hull = Box(lowest, space.over_supports(np.maximum, hull.upper))
    return spaces


def transferred(adapter: Adapter, control: Array, own: int, level: int) -> Array:
    """A control of the level `own`, prolonged or restricted to `level`."""
    spaces = control_spaces(adapter, max(own, level)) if own != level else []
    for space in spaces[own + 1 : level + 1]:
        control = space.prolong(control)
    for space in spaces[own:level:-1]:
        control = space.restrict(control)
    return control
