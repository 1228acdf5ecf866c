"""Simulated measurements of a field g that is sampled on a grid, and conditioning by Matheron's rule.

The measured points need not be nodes. The field's values y there, and their measurements d, are drawn as

    y = W g + R e_1,    d = y + noise e_2,

where W g is the kriging estimate from the grid, R R^T the covariance of its residual, and e = (e_1, e_2)
standard normal. So any number of points may share a cell. W is dense if that is affordable; otherwise each
row uses a *stencil*, a block of nodes around its point. Matheron's rule, g - Cov(g, d) Cov(d)^-1 d, then
gives a field with mean 0 and the conditional covariance.
"""

import numpy as np
from scipy.sparse import csr_array

from fem_robust.arrays import Array, Indices
from fem_robust.fields.conditioning.kriging import JITTER, Cholesky, Kriging
from fem_robust.fields.conditioning.toeplitz import Toeplitz
from fem_robust.fields.correlations import Correlation, chunks
from fem_robust.fields.grids import Grid, block_nodes, even_shape

# A stencil holds at most about this many nodes, which keeps its factorization quick.
MAX_STENCIL_NODES = 1200
# W is dense up to this many rows, or entries. Beyond both, its set-up and products would take too long.
DENSE_ROWS, DENSE_ENTRIES = 64, 2**21
# W is never dense beyond this many entries, of which the set-up holds four copies.
_MAX_DENSE_ENTRIES = 2**24
# W counts as exact if no correlation between a point and a node is off by more than this.
_TOLERANCE = 1e-9
# With a sparse W, R drops the entries below this fraction of their row's largest. The stencils err by more.
_DROP_TOLERANCE = 1e-3


class GridObservations:
    """The measurements d at the points of `kriging`, of fields g (batch, nodes) on `grid`.

    Attributes:
        dimension: The length of e.
        exact: Whether y and g have the joint law of the continuous field.
    """

    def __init__(self, kriging: Kriging, grid: Grid) -> None:
        correlation, points = kriging.correlation, kriging.points
        self.correlation, self.grid, self._noise = correlation, grid, kriging.noise
        self._count = len(points)
        self.dimension = 2 * len(points)
        self._toeplitz = Toeplitz(correlation, grid)
        stencils = _stencil_weights(correlation, grid, points)
        nodes = grid.coordinates()
        self._weights: Array | csr_array = stencils
        self._dense_cross: Array | None = None  # Cov(d, g) = W C, where C = Cov(g).
        self.exact = False
        affordable = np.clip(DENSE_ROWS * grid.size, DENSE_ENTRIES, _MAX_DENSE_ENTRIES)
        # Both branches find `estimated` = Cov(W g), and `mixed` = Cov(W g, the true values at the points).
        if len(points) * grid.size <= affordable or grid.size <= MAX_STENCIL_NODES:
            cross = correlation.matrix(points, nodes)
            self._weights, self._dense_cross = _dense_weights(self._toeplitz, stencils, cross)
            self.exact = bool(np.abs(self._dense_cross - cross).max() <= _TOLERANCE)
            estimated = self._weights @ self._dense_cross.T
            mixed = self._weights @ cross.T
        else:
            blocks = (stencils[rows].toarray() for rows in chunks(*stencils.shape))
            estimated = np.hstack([stencils @ self._toeplitz.times(block).T for block in blocks])
            used = np.unique(stencils.indices)
            mixed = correlation.weighted_sum(nodes[used], stencils[:, used].T, points)
        root = _square_root(correlation.matrix(points, points) - mixed - mixed.T + estimated)
        self._root = _sparsified(root) if self._dense_cross is None else root
        self._cholesky = Cholesky(
            estimated + self._root @ self._root.T + self._noise**2 * np.eye(len(points))
        )

    def point_values(self, fields: Array, e: Array) -> Array:
        """Return y (batch, points)."""
        return (self._weights @ fields.T + self._root @ e[:, : self._count].T).T

    def measure(self, fields: Array, e: Array) -> Array:
        """Return d (batch, points)."""
        return self.point_values(fields, e) + self._noise * e[:, self._count :]

    def condition(self, fields: Array, point_values: Array, e: Array) -> Array:
        """Replace g by g - Cov(g, d) Cov(d)^-1 d in place, and return y - Cov(y, d) Cov(d)^-1 d."""
        errors = self._noise * e[:, self._count :]
        coefficients = self.solve(point_values + errors)
        fields -= self.covariance_with_field(coefficients)
        return self._noise**2 * coefficients - errors

    def measure_transposed(self, rows: Array) -> tuple[Array, Array]:
        """The derivatives of `rows` . d by g and by e."""
        return rows @ self._weights, self.covariance_with_normals(rows)

    def condition_transposed(self, by_field: Array, by_values: Array) -> tuple[Array, Array]:
        """Turn derivatives by the two results of `condition` into those by g and by e."""
        cross = self._dense_cross
        mixed = self._toeplitz.times(by_field) @ self._weights.T if cross is None else by_field @ cross.T
        by_g, by_e = self.measure_transposed(self.solve(self._noise**2 * by_values - mixed))
        by_e[:, self._count :] -= self._noise * by_values
        return by_field + by_g, by_e

    def solve(self, rows: Array) -> Array:
        """Return `rows` Cov(d)^-1."""
        return self._cholesky.solve(rows.T).T

    def covariance_with_field(self, rows: Array) -> Array:
        """Return `rows` Cov(d, g)."""
        if self._dense_cross is not None:
            return rows @ self._dense_cross
        return self._toeplitz.times((self._weights.T @ rows.T).T)

    def covariance_with_nodes(self, nodes: Indices) -> Array:
        """Return Cov(g[nodes], d)."""
        if self._dense_cross is not None:
            return self._dense_cross[:, nodes].T
        unit_vectors = (np.eye(1, self.grid.size, node) for node in nodes)
        return np.array([self._weights @ self._toeplitz.times(vector)[0] for vector in unit_vectors])

    def covariance_with_normals(self, rows: Array) -> Array:
        """Return `rows` Cov(d, e)."""
        return np.hstack([rows @ self._root, self._noise * rows])


def _dense_weights(toeplitz: Toeplitz, stencils: csr_array, cross: Array) -> tuple[Array, Array]:
    """Return W and W C, where W solves W C = `cross`, or is `stencils` if that solve fails."""

    def times(rows: Array) -> Array:
        return np.vstack([toeplitz.times(rows[chunk]) for chunk in chunks(*rows.shape)])

    weights = stencils.toarray()
    product = times(weights)
    if np.abs(product - cross).max() <= _TOLERANCE:
        return weights, product
    solved = toeplitz.solve(cross, weights, _TOLERANCE / 2)
    return (weights, product) if solved is None else (solved, times(solved))


def _stencil_weights(correlation: Correlation, grid: Grid, points: Array) -> csr_array:
    """The kriging weights (points, nodes) from the stencil around each point. A small grid is one stencil.

    Together the stencils are about as large as the grid, so applying them costs no more than a pass over it.
    """
    shape, steps = np.array(grid.shape), np.array(grid.steps)
    stencil = grid
    if grid.size > MAX_STENCIL_NODES:
        size = np.clip(grid.size // len(points), 4 ** len(shape), MAX_STENCIL_NODES)
        # Node counts in proportion to 1 / steps give sides of equally many correlation lengths.
        stencil = Grid(even_shape(size, 1 / steps, shape), grid.steps)
    sides, nodes = np.array(stencil.shape), stencil.coordinates()
    # The offset keeps round-off from deciding the stencil of a point on a node, or midway between two.
    origins = np.clip(np.floor(points / steps - sides / 2 + 1.001).astype(np.intp), 0, shape - sides)
    cholesky = Cholesky(correlation.matrix(nodes, nodes))
    weights = cholesky.solve(correlation.matrix(nodes, points - origins * steps)).T
    columns = block_nodes(grid, origins, stencil)
    starts = np.arange(0, weights.size + 1, stencil.size)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), grid.size))


def _square_root(matrix: Array) -> Array:
    """The symmetric square root. Unlike other factors, it hinges on neither round-off nor the rows' order."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values - JITTER, 0.0)) @ vectors.T


def _sparsified(matrix: Array) -> csr_array:
    kept = np.abs(matrix) > np.maximum(_DROP_TOLERANCE * np.abs(matrix).max(axis=1, keepdims=True), JITTER)
    return csr_array(matrix * kept)
