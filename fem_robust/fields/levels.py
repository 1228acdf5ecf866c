"""One Gaussian field of variance 1 on every level of a mesh hierarchy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fields.correlations import correlation_of
from fem_robust.fields.covariances import Covariance
from fem_robust.fields.grids import Box, to_vertices
from fem_robust.fields.karhunen_loeve import Expansion
from fem_robust.fields.sampling.samplers import Sampler, grid_sampler


class Vertices:
    """The vertices of each level, fetched on first use."""

    def __init__(self, points: Callable[[int], Array], spacing: float) -> None:
        self._points, self._spacing = points, spacing
        self._cache: dict[int, Array] = {}

    def __getitem__(self, level: int) -> Array:
        if level not in self._cache:
            self._cache[level] = np.asarray(self._points(level), dtype=float)
        return self._cache[level]

    @cached_property
    def box(self) -> Box:
        """The bounding box of the coarsest mesh."""
        return Box(self[0], self._spacing)

    def relative(self, level: int) -> Array:
        """The coordinates in the box, from 0 to 1."""
        return self.box.relative(self[level])


class _Field:
    """What both kinds of field share."""

    def __init__(self, name: str, covariance: Covariance, vertices: Vertices) -> None:
        self._name, self._correlation, self._vertices = name, correlation_of(covariance), vertices
        box, length = vertices.box, covariance.length
        if isinstance(length, tuple) and len(length) != box.dimension:
            raise InputError(
                f"The random input {name!r} has length={length}, but the mesh is {box.dimension}D. "
                f"Give one number, or one for each axis."
            )
        self._lengths = np.broadcast_to(length, box.dimension)[box.axes]

    def notes(self) -> list[str]:
        """A warning if the coarsest mesh is too coarse for the field."""
        spacings = self._vertices.box.spacings
        axis = np.argmax(spacings / self._lengths)
        if spacings[axis] <= self._lengths[axis] * (1 + 1e-6):
            return []
        return [
            f"The coarsest mesh (spacing {spacings[axis]:.3g}) does not resolve the correlation length "
            f"{self._lengths[axis]:.3g} of the input {self._name!r}, so the coarse levels save little work. "
            f"Start from a finer mesh, with fewer levels."
        ]


class GridField(_Field):
    """A field that is sampled exactly on nested grids."""

    def __init__(self, name: str, covariance: Covariance, vertices: Vertices) -> None:
        super().__init__(name, covariance, vertices)
        self._samplers: dict[int, Sampler] = {}
        self._maps: dict[int, Callable[[Array], Array]] = {}

    def dimension(self, level: int) -> int:
        """How many normal numbers make a realization."""
        return self._sampler(level).dimension

    def leading(self, level: int) -> int:
        """How many of them come first, by falling importance."""
        return self._sampler(level).leading

    def realize(self, level: int, normals: Array) -> list[Array]:
        """The values at the vertices of `level`, and of `level - 1` if there is one."""
        fields = self._sampler(level)(normals)
        if level == 0:
            return [self._map(0)(fields)]
        # Injection first, so that the coarse member has the law of the coarser level's own samples.
        shape = self._vertices.box.grid(level, self._lengths).shape
        coarse = fields.reshape(-1, *shape)[:, *[slice(None, None, 2)] * len(shape)]
        return [self._map(level)(fields), self._map(level - 1)(coarse.reshape(len(fields), -1))]

    def _sampler(self, level: int) -> Sampler:
        if level not in self._samplers:
            grid = self._vertices.box.grid(level, self._lengths)
            what = f"The random input {self._name!r} on level {level}"
            self._samplers[level] = grid_sampler(self._correlation, grid, coarsest=level == 0, what=what)
        return self._samplers[level]

    def _map(self, level: int) -> Callable[[Array], Array]:
        if level not in self._maps:
            grid = self._vertices.box.grid(level, self._lengths)
            self._maps[level] = to_vertices(grid, self._vertices.relative(level), self._correlation)
        return self._maps[level]


class TruncatedField(_Field):
    """A truncated Karhunen-Loeve expansion: the same functions and normal numbers on every level."""

    def __init__(self, name: str, covariance: Covariance, vertices: Vertices, modes: int) -> None:
        super().__init__(name, covariance, vertices)
        self._modes = modes
        self._terms: dict[int, Array] = {}

    def dimension(self, level: int) -> int:
        """How many normal numbers make a realization."""
        return self._modes

    def leading(self, level: int) -> int:
        """All the normal numbers come by falling importance."""
        return self._modes

    def realize(self, level: int, normals: Array) -> list[Array]:
        """The values at the vertices of `level`, and of `level - 1` if there is one."""
        return [normals @ self._at(index) for index in (level, level - 1) if index >= 0]

    def notes(self) -> list[str]:
        """The share of the variance that the truncation keeps, and any warning about the mesh."""
        kept = (
            f"With modes={self._modes}, the Karhunen-Loeve expansion of the input {self._name!r} keeps "
            f"{self._expansion.share():.1%} of the variance of its Gaussian field."
        )
        return [kept, *super().notes()]

    @cached_property
    def _expansion(self) -> Expansion:
        extents = self._vertices.box.grid(0, self._lengths).extents
        return Expansion(self._correlation, extents, self._modes, f"The random input {self._name!r}")

    def _at(self, level: int) -> Array:
        if level not in self._terms:
            self._terms[level] = self._expansion.at(self._vertices.relative(level))
        return self._terms[level]
