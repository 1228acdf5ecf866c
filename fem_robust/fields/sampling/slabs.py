"""Distributed circulant embedding. Each rank holds a *slab*: its portion of the grid's second axis.

Each rank draws a part of the normal numbers. The field equals the serial sample from the same numbers.
"""

import math

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fields.grids import VertexMap
from fem_robust.fields.sampling.circulant import Hartley, amplitudes
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.parallel.routes import Route


class SlabCirculant:
    """A distributed `Circulant`. Each rank gives its portion of the first axis of the `spectrum`. Collective.

    Attributes:
        columns: The normal numbers that this rank takes. They include column 0, so that even a rank with an
            empty portion can tell whether xi = 0 (the median), or xi is minus the last (an antithetic pair).
    """

    leading = 0  # No normal number is the coefficient of a Karhunen-Loeve mode.

    def __init__(self, shape: tuple[int, ...], spectrum: Array, group: RankGroup) -> None:
        self._shape, self._group = shape, group
        self._first_period = group.count(len(spectrum))
        periods = (self._first_period, *spectrum.shape[1:])
        self._amplitudes = amplitudes(spectrum, math.prod(periods))
        self._hartley = Hartley(shape, periods)
        start = group.portion(periods[0]).start * math.prod(periods[1:])
        local = range(start, start + spectrum.size)
        self.columns = Columns(math.prod(periods), (local,) if 0 in local else (range(1), local))
        self.dimension = self.columns.size

    def __call__(self, normals: Array) -> Array:
        noise = normals[:, normals.shape[1] - self._amplitudes.size :]
        fields = noise.reshape(len(normals), *self._amplitudes.shape) * self._amplitudes
        fields = self._hartley(fields, range(1, len(self._shape)))
        fields = self._redistributed(fields, 1, 2, self._first_period)
        return self._hartley(fields, range(1)).reshape(len(normals), -1)

    def transposed(self, rows: Array) -> Array:
        slab = len(self._group.portion(self._shape[1]))
        fields = rows.reshape(len(rows), self._shape[0], slab, *self._shape[2:])
        fields = self._hartley.transposed(fields, range(1))
        fields = self._redistributed(fields, 2, 1, self._shape[1])
        noise = self._hartley.transposed(fields, range(1, len(self._shape))) * self._amplitudes
        return np.pad(noise.reshape(len(rows), -1), ((0, 0), (self.dimension - self._amplitudes.size, 0)))

    def _redistributed(self, fields: Array, old: int, new: int, old_length: int) -> Array:
        """Go from portions of the axis `old` to portions of the axis `new`, as a parallel FFT does."""
        group, ranks = self._group, range(self._group.size)
        portions = (fields.take(group.portion(fields.shape[new], rank), new) for rank in ranks)
        blocks = [np.moveaxis(portion, old, 0) for portion in portions]
        plane = blocks[group.rank].shape[1:]
        leaving = np.array([block.size for block in blocks])
        arriving = math.prod(plane) * np.array([len(group.portion(old_length, rank)) for rank in ranks])
        received = group.alltoall(np.concatenate([block.ravel() for block in blocks]), leaving, arriving)
        return np.moveaxis(received.reshape(old_length, *plane), 0, old)


class SlabVertexMap:
    """A `VertexMap` to this rank's vertices that fetches its nodes from the ranks' slabs. Collective."""

    def __init__(self, group: RankGroup, shape: tuple[int, ...], vertex_map: VertexMap) -> None:
        self._vertex_map = vertex_map
        starts = [group.portion(shape[1], rank).start for rank in range(group.size)]
        owners = np.searchsorted(starts, np.unravel_index(vertex_map.nodes, shape)[1], side="right") - 1
        self._route = Route(group, owners)
        first, second, *rest = np.unravel_index(self._route.send(vertex_map.nodes), shape)
        slab = group.portion(shape[1])
        slab_shape = shape[0], max(1, len(slab)), *shape[2:]
        self._slab_size = shape[0] * len(slab) * math.prod(shape[2:])
        self._requested = np.ravel_multi_index((first, second - slab.start, *rest), slab_shape)

    def __call__(self, slabs: Array) -> Array:
        at_nodes = self._route.reply(slabs[:, self._requested].T).T
        return self._vertex_map.interpolate(np.ascontiguousarray(at_nodes))

    def transposed(self, rows: Array) -> Array:
        slabs = np.zeros((self._slab_size, len(rows)))
        np.add.at(slabs, self._requested, self._route.send(self._vertex_map.spread(rows).T))
        return slabs.T
