"""A user's bounds on the control, and their values at its nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx import fem

from fem_robust.adapter import Array, require_ordered
from fem_robust.errors import InputError
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.fem.modeling.model import PointValue
from fem_robust.fem.spaces.interpolation import interpolate
from fem_robust.fem.spaces.products import is_nodal


@dataclass(frozen=True)
class Bounds:
    """The two sides, infinite where the user gave none."""

    lower: PointValue
    upper: PointValue

    @classmethod
    def parse(cls, bounds: Sequence[PointValue | None] | None) -> Bounds | None:
        """Check the argument of `Problem`. Returns `None` if it bounds nothing."""
        if bounds is None:
            return None
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
        if all(side is None for side in bounds):
            return None
        lower = -math.inf if bounds[0] is None else bounds[0]
        upper = math.inf if bounds[1] is None else bounds[1]
        if isinstance(lower, int | float) and isinstance(upper, int | float):
            require_ordered(lower, upper)
        return cls(lower, upper)

    def at_nodes(self, space: fem.FunctionSpace, mesh: LevelMesh) -> tuple[Array, Array]:
        """The lower and the upper bound of each entry of a control."""
        if not is_nodal(space):
            raise InputError(
                "bounds need a control of degree 0 or 1, or a real element: a function of higher degree "
                "overshoots its nodal values."
            )
        return interpolate("bounds", self.lower, space, mesh), interpolate("bounds", self.upper, space, mesh)
