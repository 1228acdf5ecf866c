"""Regular grids over the bounding box of a mesh, and interpolation from their nodes to its vertices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fem_robust.arrays import Array, Indices
from fem_robust.fields.correlations import Correlation, distances

# Coordinates that differ by less than this fraction of the box are equal. It allows for single precision.
COORDINATE_TOLERANCE = 1e-6
# A mesh is flat along an axis where its extent is below this fraction of the largest.
_FLAT = 1e-12
# A lattice through the vertices serves as the grid unless it has more nodes for each vertex than this.
_MAX_NODES_PER_VERTEX = 4


@dataclass(frozen=True)
class Grid:
    """A regular grid from the origin, in units of the correlation lengths. Its nodes are in C order."""

    shape: tuple[int, ...]
    steps: tuple[float, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extents(self) -> Array:
        return (np.array(self.shape) - 1) * self.steps

    def indices(self) -> Indices:
        """The multi-index of each node, as an array (nodes, axes)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def coordinates(self) -> Array:
        return self.indices() * np.array(self.steps)

    def lag_table(self, correlation: Correlation, periods: tuple[int, ...] | None = None) -> Array:
        """The correlation at each lag within `periods`, by default at all lags between the nodes.

        As in an FFT, the negative lags come last, so they can be looked up by negative indices.
        """
        if periods is None:
            periods = tuple(2 * count - 1 for count in self.shape)
        offsets = (np.fft.ifftshift(np.arange(period) - period // 2) for period in periods)
        lags = np.ix_(*(step * offset for offset, step in zip(offsets, self.steps, strict=True)))
        return correlation.at(distances(lags, correlation.metric))


def tabulated_matrix(lag_table: Array, rows: Indices, columns: Indices) -> Array:
    """The correlation matrix between two arrays of multi-indices, looked up in a `Grid.lag_table`."""
    return lag_table[tuple(i[:, None] - j for i, j in zip(rows.T, columns.T, strict=True))]


def even_shape(count: int, extents: Array, limits: Array) -> tuple[int, ...]:
    """The shape, within `limits`, of a grid of about `count` nodes that is equally fine along all axes."""
    shape = np.minimum(2, limits).astype(int)
    while shape.prod() < count and (shape < limits).any():
        # The factor breaks ties between equal spacings in favour of the later axis.
        spacings = extents / shape * (1 + 1e-3 * np.arange(len(shape)))
        shape[np.argmax(np.where(shape < limits, spacings, -1.0))] += 1
    return tuple(shape.tolist())


class Box:
    """The bounding box of the meshes, on the `axes` along which they are not flat, and its coarsest grid.

    Args:
        points: The vertices of the coarsest mesh. If they lie on a regular lattice, that is the grid.
        spacing: The typical edge length of that mesh, which sets the grid's spacing otherwise.
        corners: The lowest and the highest corner, if finer meshes reach beyond the coarsest.
    """

    def __init__(self, points: Array, spacing: float, corners: Array | None) -> None:
        hull = points if corners is None else np.vstack([points, corners])
        self.corners = np.array([hull.min(axis=0), hull.max(axis=0)])
        extents = np.ptp(hull, axis=0)
        self.dimension = points.shape[1]
        self.axes = np.flatnonzero(extents > _FLAT * extents.max())
        self.extents = extents[self.axes]
        lattice = _lattice_cells(self.relative(points))
        # The offset keeps a side that is a whole number of spacings from being decided by round-off.
        self._cells = lattice or tuple(max(1, math.ceil(side / spacing - 0.01)) for side in self.extents)
        self.spacings = self.extents / self._cells if lattice else np.full(len(self.axes), spacing)

    def relative(self, points: Array) -> Array:
        """The coordinates of `points` relative to the box, from 0 to 1."""
        return np.clip((points[:, self.axes] - self.corners[0, self.axes]) / self.extents, 0.0, 1.0)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        slack = COORDINATE_TOLERANCE * self.extents.max()
        return ((points >= self.corners[0] - slack) & (points <= self.corners[1] + slack)).all(axis=1)

    def grid(self, halvings: int, lengths: Array) -> Grid:
        """The coarsest grid after `halvings` uniform refinements, in units of the correlation `lengths`."""
        cells = [count << halvings for count in self._cells]
        # Beyond these limits the field is constant, or white noise, and squares would overflow.
        steps = np.clip(self.extents / cells, 1e-30 * lengths, 1e30 * lengths) / lengths
        return Grid(tuple(count + 1 for count in cells), tuple(steps.tolist()))


def _lattice_cells(relative: Array) -> tuple[int, ...] | None:
    """The cells by axis of a regular lattice that holds all the points and is not much larger, if any."""
    cells = tuple(int(np.count_nonzero(np.diff(np.sort(x)) > 2 * COORDINATE_TOLERANCE)) for x in relative.T)
    small = math.prod(count + 1 for count in cells) <= _MAX_NODES_PER_VERTEX * len(relative)
    return cells if small and min(cells) > 0 and _on_nodes(relative * cells, np.array(cells)) else None


def _on_nodes(positions: Array, cells: Indices) -> bool:
    return bool((np.abs(positions - np.rint(positions)) <= COORDINATE_TOLERANCE * cells).all())


class VertexMap(NamedTuple):
    """The map from a grid's values g to the vertex values `matrix @ g[nodes]`; `None` is the identity."""

    nodes: Indices
    matrix: csr_array | None

    def __call__(self, fields: Array) -> Array:
        return self.interpolate(fields.take(self.nodes, axis=1))

    def interpolate(self, at_nodes: Array) -> Array:
        return at_nodes if self.matrix is None else np.ascontiguousarray((self.matrix @ at_nodes.T).T)

    def spread(self, rows: Array) -> Array:
        """The transpose of `interpolate`."""
        return rows if self.matrix is None else rows @ self.matrix

    def transposed(self, rows: Array, grid: Grid) -> Array:
        fields = np.zeros((grid.size, len(rows)))
        np.add.at(fields, self.nodes, self.spread(rows).T)
        return fields.T


def vertex_map(grid: Grid, relative: Array, correlation: Correlation) -> VertexMap:
    """The map from fields of variance 1 on `grid` to vertices with the coordinates `relative` in the box.

    Unless all vertices are nodes, each gets w^T g / sqrt(w^T C w), where g, C and w are the values, the
    correlation matrix and the multilinear weights of its cell's corners. The divisor restores the variance 1.
    """
    cells = np.array(grid.shape) - 1
    positions = relative * cells
    if _on_nodes(positions, cells):
        return VertexMap(np.ravel_multi_index(tuple(np.rint(positions).astype(np.intp).T), grid.shape), None)

    origins = np.minimum(positions.astype(np.intp), cells - 1)
    offsets = positions - origins
    cell = Grid((2,) * len(cells), grid.steps)
    corners = np.ascontiguousarray(cell.indices())
    weights = np.stack([np.where(corner, offsets, 1 - offsets).prod(axis=1) for corner in corners], axis=1)
    cell_matrix = tabulated_matrix(cell.lag_table(correlation), corners, corners)
    weights /= np.sqrt((weights @ cell_matrix * weights).sum(axis=1, keepdims=True))
    nodes, columns = np.unique(block_nodes(grid, origins, cell).ravel(), return_inverse=True)
    starts = np.arange(0, weights.size + 1, cell.size)
    return VertexMap(nodes, csr_array((weights.ravel(), columns, starts), shape=(len(relative), len(nodes))))


def block_nodes(grid: Grid, origins: Indices, block: Grid) -> Indices:
    """The nodes (origins, block.size) of `grid` that `block` covers when shifted to each multi-index."""
    offsets = np.ravel_multi_index(tuple(block.indices().T), grid.shape)
    return np.ravel_multi_index(tuple(origins.T), grid.shape)[:, None] + offsets
