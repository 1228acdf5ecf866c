"""The L-BFGS inverse Hessian as an operator, and its extension from a coarser level to a finer one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fem_robust.arrays import Array
from fem_robust.controls.control_space import ControlSpace

# A secant pair is skipped unless (s, y) > this * |s| |y|: a smaller curvature may be rounding.
_MIN_COSINE = 1e-8

Operator = Callable[[Array], Array]


class Secants(NamedTuple):
    """Steps s on a level, and the changes y of the Lagrangian's gradient along them. The newest come last."""

    level: int
    steps: list[Array]
    changes: list[Array]


class InverseHessian:
    """The L-BFGS update of gamma H0 on the `free` entries, where H0 is `initial`. It acts on L2 gradients.

    It has the compact form of Byrd, Nocedal and Schnabel (1994), with gamma = (s, y) / (y, H0 y) from the
    newest secant.

    Attributes:
        scale: The product of the gammas of this level and all coarser ones.
    """

    def __init__(
        self, space: ControlSpace, secants: Secants, free: Array, initial: Operator, scale: float
    ) -> None:
        s, y = (np.reshape(rows, (len(rows), space.size)) for rows in (secants.steps, secants.changes))
        if not free.all():
            s, y = free * s, free * y
        products = space.products(s, y)
        convex = np.diag(products) > _MIN_COSINE * np.sqrt(space.squares(s)) * np.sqrt(space.squares(y))
        kept = slice(None) if convex.all() else convex  # A slice saves a copy.
        self._s, self._y, self._triangle = s[kept], y[kept], np.triu(products[kept][:, kept])
        self._space, self._initial, self._gamma = space, initial, 1.0
        if convex.any():
            self._gamma = self._triangle[-1, -1] / space.inner(self._y[-1], initial(self._y[-1:])[0])
        self.scale = scale * self._gamma

    def __call__(self, rows: Array) -> Array:
        """H times each row."""
        if not len(self._s):
            return self._initial(rows)
        products, triangle = self._space.products, self._triangle
        alpha = solve_triangular(triangle, products(self._s, rows), check_finite=False)
        result = self._gamma * self._initial(rows - alpha.T @ self._y)
        right = np.diag(triangle)[:, None] * alpha - products(self._y, result)
        return result + solve_triangular(triangle, right, trans="T", check_finite=False).T @ self._s


def two_level(space: ControlSpace, coarse: InverseHessian, metric: Operator, free: Array) -> Operator:
    """P H R + (I - P R) scale D^-1 (I - P R) on the free entries (Draganescu and Dupont, 2008).

    P prolongs, R restricts, H is the `coarse` inverse Hessian, and `metric` applies D^-1.
    """

    def apply(rows: Array) -> Array:
        restricted = space.restrict(free * rows)
        rough = coarse.scale * metric(free * (rows - space.prolong(restricted)))
        smooth = space.prolong(coarse(restricted) - space.restrict(rough))
        return free * (rough + smooth) + coarse.scale * metric((1 - free) * rows)

    return apply
