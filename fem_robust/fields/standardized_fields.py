"""A Gaussian field g in standardized form, z = (g - E g) / sigma, on every level of a mesh hierarchy.

Here sigma^2 is the variance before any measurement. The three classes map standard normal numbers linearly
to z at the vertices of a level (the fine member) and of the level below (the coarse member). The coarse
member has exactly the law of that level's own samples, so the multilevel sum telescopes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.fields.conditioning.grid_observations import GridObservations
from fem_robust.fields.conditioning.kriging import Kriging
from fem_robust.fields.conditioning.matheron import PriorSampler
from fem_robust.fields.correlations import Correlation
from fem_robust.fields.domain import Domain
from fem_robust.fields.grids import Grid, VertexMap, vertex_map
from fem_robust.fields.karhunen_loeve import KarhunenLoeve
from fem_robust.fields.sampling.samplers import Sampler, SlabSum, grid_sampler, wants_leading_modes
from fem_robust.fields.sampling.slabs import SlabVertexMap
from fem_robust.parallel.columns import Columns

SamplerType = TypeVar("SamplerType", bound=Sampler | PriorSampler)


@dataclass
class StandardizedField(ABC):
    """The field z of the input `name`, with the correlation `lengths` by axis. `kriging` conditions it."""

    name: str
    correlation: Correlation
    lengths: Array
    domain: Domain
    kriging: Kriging | None

    @abstractmethod
    def dimension(self, level: int) -> int:
        """How many normal numbers this rank needs for a realization."""

    @abstractmethod
    def leading(self, level: int) -> int:
        """How many of the first normal numbers are coefficients of the largest modes, by falling variance."""

    @abstractmethod
    def realize(self, level: int, normals: Array) -> list[Array]:
        """The values (batch, vertices) on `level`, and on `level - 1` if there is one."""

    @abstractmethod
    def transposed(self, level: int, rows: Array) -> Array:
        """Turn derivatives by the values on `level` into those by the normal numbers."""

    def columns(self, level: int) -> Columns:
        """Which of the normal numbers of a whole realization this rank needs."""
        return Columns.all(self.dimension(level))

    def variance(self, level: int) -> Array:
        relative = self.domain.relative(level)
        return np.ones(len(relative)) if self.kriging is None else self.kriging.variance(relative)

    def notes(self) -> list[str]:
        """A warning if the spacing of the coarsest mesh exceeds a correlation length beyond round-off."""
        spacings = self.domain.box.spacings
        axis = np.argmax(spacings / self.lengths)
        if spacings[axis] <= self.lengths[axis] * (1 + 1e-6):
            return []
        what = self.domain.discretization
        return [
            f"The coarsest {what} (spacing {spacings[axis]:.3g}) does not resolve the correlation length "
            f"{self.lengths[axis]:.3g} of the input {self.name!r}, so the coarse levels save little work. "
            f"Start from a finer {what}, with fewer levels."
        ]

    def _grid(self, level: int) -> Grid:
        return self.domain.grid(level, self.lengths)


@dataclass
class _GridField(StandardizedField, Generic[SamplerType]):
    """A field that is sampled on a level's grid, injected onto the coarser grid, and interpolated."""

    _samplers: dict[int, SamplerType] = field(default_factory=dict)
    _vertex_maps: dict[int, VertexMap] = field(default_factory=dict)

    def dimension(self, level: int) -> int:
        return self._sampler(level).dimension

    def leading(self, level: int) -> int:
        return self._sampler(level).leading

    @abstractmethod
    def _new_sampler(self, level: int, what: str, *, leading_modes: bool) -> SamplerType:
        """Errors begin with `what`. With `leading_modes`, the first numbers weight the largest modes."""

    def _sampler(self, level: int) -> SamplerType:
        if level not in self._samplers:
            what = f"The random input {self.name!r} on level {level}"
            wanted = wants_leading_modes(self._grid(level), level)
            self._samplers[level] = self._new_sampler(level, what, leading_modes=wanted)
        return self._samplers[level]

    def _inject(self, level: int, fields: Array) -> Array:
        """A copy of the values of `fields` at the nodes of the grid of `level - 1`."""
        shape = self._grid(level).shape
        coarse_nodes = (slice(None), *[slice(None, None, self._stride(level))] * len(shape))
        return fields.reshape(-1, *shape)[coarse_nodes].copy().reshape(len(fields), -1)

    def _stride(self, level: int) -> int:
        return (self._grid(level).shape[0] - 1) // (self._grid(level - 1).shape[0] - 1)

    def _vertex_map(self, level: int) -> VertexMap:
        if level not in self._vertex_maps:
            relative = self.domain.relative(level)
            self._vertex_maps[level] = vertex_map(self._grid(level), relative, self.correlation)
        return self._vertex_maps[level]


@dataclass
class StationaryField(_GridField[Sampler]):
    """A field without measurements, whose values on the grids have the exact law."""

    _slab_maps: dict[int, list[SlabVertexMap]] = field(default_factory=dict)
    _previous: tuple[int, Array, Array] | None = None  # The level, xi and z of the last single sample.

    def realize(self, level: int, normals: Array) -> list[Array]:
        fields = self._sample(level, normals)
        if isinstance(self._sampler(level), SlabSum):
            return [to_vertices(fields) for to_vertices in self._slab_vertex_maps(level)]
        fine = self._vertex_map(level)(fields)
        return [fine, self._vertex_map(level - 1)(self._inject(level, fields))] if level else [fine]

    def transposed(self, level: int, rows: Array) -> Array:
        sampler = self._sampler(level)
        if isinstance(sampler, SlabSum):
            return sampler.transposed(self._slab_vertex_maps(level)[0].transposed(rows))
        return sampler.transposed(self._vertex_map(level).transposed(rows, self._grid(level)))

    def columns(self, level: int) -> Columns:
        sampler = self._sampler(level)
        return sampler.columns if isinstance(sampler, SlabSum) else super().columns(level)

    def _new_sampler(self, level: int, what: str, *, leading_modes: bool) -> Sampler:
        grid, group = self._grid(level), self.domain.group(level)
        return grid_sampler(self.correlation, grid, what, leading_modes=leading_modes, group=group)

    def _sample(self, level: int, normals: Array) -> Array:
        """Sample on the grid. Where batches hold one sample, an antithetic pair uses z(-xi) = -z(xi)."""
        if len(normals) > 1:
            return self._sampler(level)(normals)
        if self._previous is not None:
            previous_level, previous_normals, fields = self._previous
            self._previous = None
            # Comparing one number first spares a pass over all of them.
            may_be_opposite = previous_level == level and previous_normals[0, -1] == -normals[0, -1]
            if may_be_opposite and np.array_equal(previous_normals, -normals):
                return -fields
        fields = self._sampler(level)(normals)
        self._previous = level, normals.copy(), fields
        return fields

    def _slab_vertex_maps(self, level: int) -> list[SlabVertexMap]:
        """The maps from the ranks' slabs of a distributed grid to the vertices of both members."""
        if level not in self._slab_maps:
            shape = self._grid(level).shape
            coarse = self._vertex_map(level - 1)
            indices = np.unravel_index(coarse.nodes, self._grid(level - 1).shape)
            injected = np.ravel_multi_index(tuple(self._stride(level) * index for index in indices), shape)
            maps = self._vertex_map(level), VertexMap(injected, coarse.matrix)
            self._slab_maps[level] = [SlabVertexMap(self.domain.group(level), shape, m) for m in maps]
        return self._slab_maps[level]


@dataclass
class ConditionedField(_GridField[PriorSampler]):
    """A field with measurements. Each member conditions the same prior sample, on its own grid."""

    kriging: Kriging
    _observations_by_grid: dict[Grid, GridObservations] = field(default_factory=dict)
    _measured_vertices: dict[int, tuple[Indices, Indices]] = field(default_factory=dict)

    def realize(self, level: int, normals: Array) -> list[Array]:
        fields, point_normals = self._sampler(level)(normals)
        fine = self._observations(level)
        at_points = fine.point_values(fields, point_normals)
        if level == 0:
            return [self._condition(0, fields, at_points, point_normals)]
        coarse = self._observations(level - 1)
        injected = self._inject(level, fields)
        # Sharing the values at the measured points couples the members more closely. It keeps the coarse law
        # only if on both grids these values and the nodes' have the joint law of the continuous field.
        both_exact = fine.exact and coarse.exact
        coarse_at_points = at_points if both_exact else coarse.point_values(injected, point_normals)
        return [
            self._condition(level, fields, at_points, point_normals),
            self._condition(level - 1, injected, coarse_at_points, point_normals),
        ]

    def transposed(self, level: int, rows: Array) -> Array:
        vertices, measurements = self._measured(level)
        interpolated, by_values = rows.copy(), np.zeros((len(rows), len(self.kriging.points)))
        interpolated[:, vertices] = 0
        np.add.at(by_values.T, measurements, rows[:, vertices].T)
        by_field = self._vertex_map(level).transposed(interpolated, self._grid(level))
        by_prior = self._observations(level).condition_transposed(by_field, by_values)
        return self._sampler(level).transposed(*by_prior)

    def _measured(self, level: int) -> tuple[Indices, Indices]:
        """The vertices that are measured points, and the indices of their measurements."""
        if level not in self._measured_vertices:
            self._measured_vertices[level] = self.kriging.find_measured(self.domain.relative(level))
        return self._measured_vertices[level]

    def _new_sampler(self, level: int, what: str, *, leading_modes: bool) -> PriorSampler:
        stationary = grid_sampler(self.correlation, self._grid(level), what, leading_modes=False)
        return PriorSampler(stationary, self._observations(level), leading_modes=leading_modes)

    def _condition(self, level: int, fields: Array, at_points: Array, point_normals: Array) -> Array:
        at_points = self._observations(level).condition(fields, at_points, point_normals)
        at_vertices = self._vertex_map(level)(fields)
        # Interpolation from the grid would miss the measurements at vertices between its nodes.
        vertices, measurements = self._measured(level)
        at_vertices[:, vertices] = at_points[:, measurements]
        return at_vertices

    def _observations(self, level: int) -> GridObservations:
        grid = self._grid(level)
        if grid not in self._observations_by_grid:
            self._observations_by_grid[grid] = GridObservations(self.kriging, grid)
        return self._observations_by_grid[grid]


@dataclass
class TruncatedField(StandardizedField):
    """A Karhunen-Loeve expansion of `modes` terms, with the same modes and coefficients on every level."""

    modes: int
    _mode_values: dict[int, Array] = field(default_factory=dict)

    def dimension(self, level: int) -> int:
        return self.modes

    def leading(self, level: int) -> int:
        return self.modes

    def realize(self, level: int, normals: Array) -> list[Array]:
        return [normals @ self._modes_on(index) for index in (level, level - 1) if index >= 0]

    def transposed(self, level: int, rows: Array) -> Array:
        return rows @ self._modes_on(level).T

    def variance(self, level: int) -> Array:
        return (self._modes_on(level) ** 2).sum(axis=0)

    def notes(self) -> list[str]:
        kept = (
            f"With modes={self.modes}, the Karhunen-Loeve expansion of the input {self.name!r} keeps "
            f"{self._expansion.variance_fraction():.1%} of the variance of its Gaussian field."
        )
        return [kept, *super().notes()]

    @cached_property
    def _expansion(self) -> KarhunenLoeve:
        what = f"The random input {self.name!r}"
        return KarhunenLoeve(self.correlation, self._grid(0).extents, self.modes, what, self.kriging)

    def _modes_on(self, level: int) -> Array:
        if level not in self._mode_values:
            self._mode_values[level] = self._expansion.at(self.domain.relative(level))
        return self._mode_values[level]
