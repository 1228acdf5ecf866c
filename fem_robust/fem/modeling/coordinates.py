"""Points as users give them, and as messages show them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.adapter import Array
from fem_robust.errors import InputError


def as_points(name: str, given: ArrayLike, dimension: int) -> Array:
    """One point or several as an array (n, dimension). Further coordinates may follow if they are zero."""
    wanted = f"{name}: points must be {dimension} finite coordinate(s), or an array (n, {dimension}) of them"
    try:
        points = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not a {type(given).__name__}.") from error
    shape = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    fits = points.ndim == 2 and len(points) and dimension <= points.shape[1] <= 3
    if not fits or points[:, dimension:].any():
        raise InputError(f"{wanted}, not of the shape {shape}.")
    if not np.isfinite(points).all():
        raise InputError(f"{wanted}, and these hold NaN or infinity.")
    return np.ascontiguousarray(points[:, :dimension])


def point_text(point: Array) -> str:
    """A point, with the digits that map coordinates need."""
    return f"({', '.join(f'{coordinate:.10g}' for coordinate in point)})"


def box_text(points: Array) -> str:
    """The bounding box of some points."""
    return f"from {point_text(points.min(axis=0))} to {point_text(points.max(axis=0))}"
