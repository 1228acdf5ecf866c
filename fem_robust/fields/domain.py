"""A mesh hierarchy as random fields see it: each level's vertices, and nested regular grids over them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_robust.arrays import Array
from fem_robust.fields.grids import Box, Grid
from fem_robust.parallel.rank_group import RankGroup

# Tells whether each of the points (n, d) lies in the domain.
Inside = Callable[[Array], NDArray[np.bool_]]

# A grid may be coarser than its mesh by the factor 2^_SLACK, so a mesh 2.1 times finer takes one halving.
_SLACK = 0.3


class Domain:
    """The vertices `points(level)`, fetched on first use, which are distributed over `groups(level)`.

    `spacing` is the typical edge length of each level, or of level 0 if each level halves it. `box` holds the
    lowest and the highest corner of all levels, if they reach beyond level 0.
    """

    whole = discretization = "mesh"

    def __init__(
        self,
        points: Callable[[int], Array],
        spacing: float | Sequence[float],
        box: ArrayLike | None,
        inside: Inside | None,
        groups: Callable[[int], RankGroup],
    ) -> None:
        self._points, self._inside, self.group = points, inside, groups
        self._spacings = np.asarray(spacing, dtype=float)
        self._corners = None if box is None else np.asarray(box, dtype=float)
        self._vertices: dict[int, Array] = {}

    def vertices(self, level: int) -> Array:
        if level not in self._vertices:
            self._vertices[level] = np.asarray(self._points(level), dtype=float)
        return self._vertices[level]

    @cached_property
    def box(self) -> Box:
        return Box(self.vertices(0), self._spacings.flat[0], self._corners)

    def relative(self, level: int) -> Array:
        """The vertices' coordinates relative to the bounding box, from 0 to 1."""
        return self.box.relative(self.vertices(level))

    def _halvings(self, level: int) -> int:
        """How often the spacing of the coarsest grid is halved for `level`. Finer levels never get fewer."""
        if self._spacings.ndim == 0:
            return level
        return math.ceil(math.log2(self._spacings[0] / self._spacings[: level + 1].min()) - _SLACK)

    def grid(self, level: int, lengths: Array) -> Grid:
        """The grid of `level`, in units of the correlation `lengths`."""
        return self.box.grid(self._halvings(level), lengths)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        in_box = self.box.contains(points)
        return in_box if self._inside is None else in_box & self._inside(points)
