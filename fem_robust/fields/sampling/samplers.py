"""The choice of an exact sampler for a stationary Gaussian field of variance 1 on a regular grid.

Small grids take an eigendecomposition, separable correlations a Kronecker product, and all others a circulant
embedding, plus a random polynomial if that is cheaper. `LeadingModes` then makes the first normal numbers the
coefficients of the largest Karhunen-Loeve modes, which is where quasi-Monte Carlo points gain most.
In the formulas, C is the correlation matrix of the grid's nodes, and xi and eta are standard normal.
"""

import math
from typing import Protocol

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fields.correlations import Correlation
from fem_robust.fields.eigenpairs import Eigenpairs
from fem_robust.fields.grids import Grid, even_shape, tabulated_matrix
from fem_robust.fields.sampling.circulant import (
    Circulant,
    is_nonnegative,
    mirrored_spectrum,
    periodized_spectrum,
)
from fem_robust.fields.sampling.gaussian_mixtures import (
    GaussianMixture,
    cheapest_split,
    fast_period,
    unit_ball_radii,
)
from fem_robust.fields.sampling.random_polynomials import RandomPolynomial
from fem_robust.fields.sampling.slabs import SlabCirculant
from fem_robust.parallel import memory
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# Up to this many nodes, an eigendecomposition is quick to compute and to apply.
MAX_DENSE_NODES = 600
# On grids with more nodes, Sobol points gain too little on a level difference to pay for leading modes.
MAX_LEADING_NODES = 5000
# An embedding is given up once it has both this many nodes, and this many times those of its grid.
LARGE_EMBEDDING, _MAX_PADDING = 2**22, 128
_PADDING_GROWTH = 1.3
# This many leading modes are found on a coarse subgrid of about this many *anchor* nodes.
_LEADING_MODES, _ANCHORS = 64, 256
# Dividing by eigenvalues below this fraction of the largest would magnify round-off, for little gain.
_LEADING_CUTOFF = 1e-5
# Smaller eigenvalues are dropped, since round-off decides their vectors. No entry of C changes by more.
_NEGLIGIBLE_EIGENVALUE = 2e-11
# The spectrum, the normal numbers and the transform's intermediate arrays.
_BYTES_PER_NODE = 48
_REMEDY = (
    "Use fewer levels, a shorter correlation length along the axis where it is longest, "
    "or a truncated expansion such as `modes=100`."
)


class Sampler(Protocol):
    """A linear map from `dimension` normal numbers to a field. The first `leading` numbers matter most."""

    dimension: int
    leading: int

    def __call__(self, normals: Array) -> Array:
        """Map (batch, dimension) to a new array (batch, nodes)."""

    def transposed(self, rows: Array) -> Array:
        """Apply the transpose of that map. The ranks of a group each give their part of a sum."""


def grid_sampler(
    correlation: Correlation, grid: Grid, what: str, *, leading_modes: bool, group: RankGroup = SERIAL
) -> Sampler:
    """The cheapest sampler for `grid`, with `LeadingModes` or without. Errors begin with `what`.

    On a `group` of ranks it is a `SlabSum` where possible. Otherwise each rank samples the whole grid.
    """
    if grid.size <= MAX_DENSE_NODES:
        return Dense(correlation, grid)
    what = f"{what}, on a grid of {' x '.join(map(str, grid.shape))} points,"
    splits_in_slabs = correlation.mixture is not None and correlation.metric is None and len(grid.shape) > 1
    if group is not SERIAL and splits_in_slabs and not correlation.separable and not leading_modes:
        return SlabSum(_embedding_terms(correlation, grid, what, group))
    mode_bytes = 8 * _LEADING_MODES if leading_modes else 0
    memory.require(grid.size * (_BYTES_PER_NODE + mode_bytes), what, _REMEDY)
    sampler: Sampler
    if correlation.separable:
        sampler = Separable(correlation, grid, what)
    else:
        sampler = Sum(_embedding_terms(correlation, grid, what))
    return LeadingModes(sampler, correlation, grid) if leading_modes else sampler


def wants_leading_modes(grid: Grid, level: int) -> bool:
    return level == 0 or grid.size <= MAX_LEADING_NODES


def anchor_nodes(grid: Grid) -> Indices:
    """The nodes of an evenly spaced subgrid that is fine enough to resolve the leading modes."""
    shape = even_shape(_ANCHORS, grid.extents, np.array(grid.shape))
    indices = [(2 * np.arange(m) + 1) * n // (2 * m) for m, n in zip(shape, grid.shape, strict=True)]
    return np.ravel_multi_index(np.ix_(*indices), grid.shape).ravel()


def leading_functionals(covariance: Array, anchors: Indices) -> Array:
    """The L for which L^T z are the leading Karhunen-Loeve coefficients, given z at the `anchors`."""
    eigenpairs = Eigenpairs(covariance, anchors.astype(float))
    return eigenpairs.functionals(min(_LEADING_MODES, eigenpairs.rank(_LEADING_CUTOFF)), _LEADING_CUTOFF)


def _embedding_terms(
    correlation: Correlation, grid: Grid, what: str, group: RankGroup = SERIAL
) -> list[Sampler]:
    """Samplers whose sum has the `correlation`: an embedding, a random polynomial, or both."""
    what = f"{what} needs a circulant embedding that"

    def circulant(spectrum: Array) -> Sampler:
        if group is SERIAL:
            return Circulant(grid.shape, spectrum, rotated=correlation.metric is not None)
        return SlabCirculant(grid.shape, spectrum, group)

    if correlation.mixture is None:
        spectrum = _padded_spectrum(correlation, grid, max(LARGE_EMBEDDING, _MAX_PADDING * grid.size), what)
        if spectrum is None:
            raise InputError(
                f"{what} is more than {_MAX_PADDING} times as large, because its correlation falls too "
                f"slowly. Use an exponential, Matern, Gaussian or rational model, which can have any length, "
                f"or a truncated expansion such as `modes=100`."
            )
        return [circulant(spectrum)]
    mixture = GaussianMixture(*correlation.mixture, correlation.metric).lumped(grid)
    split = group.on_root(lambda: cheapest_split(mixture, grid))
    if correlation.metric is None:
        spectrum = _minimal_spectrum(mixture, grid, split.embedding_size, what, group)
    else:
        spectrum = _padded_spectrum(correlation, grid, split.embedding_size, what)
    if spectrum is not None:
        return [circulant(spectrum)]
    stored_values = split.embedding_size / group.size + len(split.narrow) * sum(split.periods)
    memory.require(_BYTES_PER_NODE * stored_values + 16 * split.factor_size, what, _REMEDY)
    terms: list[Sampler] = []
    if split.wide:
        terms.append(RandomPolynomial(split.wide, grid, split.terms, group))
    if split.narrow:
        terms.append(circulant(periodized_spectrum(split.narrow, grid, split.periods, group)))
    return terms


def _minimal_spectrum(
    mixture: GaussianMixture, grid: Grid, limit: int, what: str, group: RankGroup
) -> Array | None:
    """The spectrum of the minimal embedding, if that has fewer than `limit` nodes and is nonnegative."""
    periods = tuple(fast_period(2 * n - 2) for n in grid.shape)
    if math.prod(periods) >= limit:
        return None
    memory.require(_BYTES_PER_NODE * math.prod(periods) / group.size, what, _REMEDY)
    spectrum = mirrored_spectrum(mixture, grid, periods, group)
    return spectrum if is_nonnegative(spectrum, group) else None


def _padded_spectrum(correlation: Correlation, grid: Grid, limit: int, what: str) -> Array | None:
    """The spectrum of an embedding that is padded until it is nonnegative; `None` at `limit` nodes."""
    nodes_per_length = unit_ball_radii(grid, correlation.metric) / grid.steps
    minimal = 2 * np.array(grid.shape) - 1
    length = (minimal / nodes_per_length).min()
    while True:
        periods = tuple(fast_period(round(n)) for n in np.maximum(minimal, length * nodes_per_length))
        if math.prod(periods) >= limit:
            return None
        memory.require(_BYTES_PER_NODE * math.prod(periods), what, _REMEDY)
        spectrum = np.fft.fftn(grid.lag_table(correlation, periods)).real
        if is_nonnegative(spectrum):
            return spectrum
        length *= _PADDING_GROWTH


class Dense:
    """The discrete Karhunen-Loeve expansion z = F^T xi, where F^T F = C. `compact` drops zero rows of F."""

    def __init__(self, correlation: Correlation, grid: Grid, *, compact: bool = False) -> None:
        indices = grid.indices()
        matrix = tabulated_matrix(grid.lag_table(correlation), indices, indices)
        factor = Eigenpairs(matrix, indices.astype(float)).factor(_NEGLIGIBLE_EIGENVALUE)
        self._factor = np.ascontiguousarray(factor[factor.any(axis=1)] if compact else factor)
        self.dimension = len(self._factor)
        self.leading = min(self.dimension, _LEADING_MODES)

    def __call__(self, normals: Array) -> Array:
        return normals @ self._factor

    def transposed(self, rows: Array) -> Array:
        return rows @ self._factor.T


class Sum:
    """The sum of one or two independent fields."""

    leading = 0

    def __init__(self, terms: list[Sampler]) -> None:
        self.dimension = sum(term.dimension for term in terms)
        self._terms = terms

    def __call__(self, normals: Array) -> Array:
        first, *others = self._terms
        fields = first(normals[:, : first.dimension])
        for second in others:
            fields += second(normals[:, first.dimension :])
        return fields

    def transposed(self, rows: Array) -> Array:
        return np.hstack([term.transposed(rows) for term in self._terms])


class SlabSum(Sum):
    """A `Sum` that maps this rank's `columns` of the normal numbers to its slab of the grid."""

    @property
    def columns(self) -> Columns:
        parts = (t.columns if isinstance(t, SlabCirculant) else Columns.all(t.dimension) for t in self._terms)
        return Columns.joined(parts)


class Separable:
    """Samples a correlation that is a product over the axes, by the Kronecker product of 1D samplers."""

    leading = 0

    def __init__(self, correlation: Correlation, grid: Grid, what: str) -> None:
        self._shape, self._factors = grid.shape, list[Sampler]()
        for size, step in zip(grid.shape, grid.steps, strict=True):
            line = Grid((size,), (step,))
            if size <= MAX_DENSE_NODES:
                self._factors.append(Dense(correlation, line, compact=True))
            else:
                self._factors.append(Sum(_embedding_terms(correlation, line, what)))
        self.dimension = math.prod(factor.dimension for factor in self._factors)

    def __call__(self, normals: Array) -> Array:
        fields = normals
        for factor in reversed(self._factors):
            lines = factor(fields.reshape(-1, factor.dimension))
            # The finished axis moves to the front, which brings the next one to the back.
            fields = lines.reshape(len(normals), -1, lines.shape[1]).transpose(0, 2, 1)
        return fields.reshape(len(normals), -1)

    def transposed(self, rows: Array) -> Array:
        count = len(rows)
        for factor, size in zip(self._factors[::-1], self._shape[::-1], strict=True):
            lines = factor.transposed(rows.reshape(-1, size))
            rows = lines.reshape(count, -1, factor.dimension).transpose(0, 2, 1)
        return rows.reshape(count, -1)


class LeadingModes:
    """A field with the law of `sampler`, whose first normal numbers eta are its leading modes' coefficients.

    L holds approximate Karhunen-Loeve functionals on the anchor nodes, with L^T C L = I. If z has the
    covariance C, so has z + C L (eta - L^T z), for any such L: this is Matheron's rule for L^T z = eta.
    """

    def __init__(self, sampler: Sampler, correlation: Correlation, grid: Grid) -> None:
        self._sampler = sampler
        self._anchors = anchor_nodes(grid)
        indices = grid.indices()
        anchors = indices[self._anchors]
        table = grid.lag_table(correlation)
        self._functionals = leading_functionals(tabulated_matrix(table, anchors, anchors), anchors)
        self.leading = self._functionals.shape[1]
        self.dimension = self.leading + sampler.dimension
        self._modes = np.empty((self.leading, grid.size))
        for start in range(0, grid.size, 1024):  # All columns of C at once would take too much memory.
            chunk = slice(start, start + 1024)
            self._modes[:, chunk] = self._functionals.T @ tabulated_matrix(table, anchors, indices[chunk])

    def __call__(self, normals: Array) -> Array:
        fields = self._sampler(normals[:, self.leading :])
        fields += (normals[:, : self.leading] - fields[:, self._anchors] @ self._functionals) @ self._modes
        return fields

    def transposed(self, rows: Array) -> Array:
        leading, rest = rows @ self._modes.T, rows.copy()
        rest[:, self._anchors] -= leading @ self._functionals.T
        return np.hstack([leading, self._sampler.transposed(rest)])
