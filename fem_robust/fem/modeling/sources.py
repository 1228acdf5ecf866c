"""Measured data for `Level.data`, from a `fem.Function` on any mesh or from values at scattered points.

A `Source` evaluates the data at arbitrary points. `Data` is its interpolant on a level's mesh.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from basix.finite_element import CellType, FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl import AbstractFiniteElement

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError, lossless
from fem_robust.fem.modeling.gathering import allgathered, cell_corners, owned_cells
from fem_robust.fem.modeling.locating import Locator, as_points, box_text, point_text
from fem_robust.meshing.incidence import csr_from_rows
from fem_robust.parallel.solo import require_all_ranks
from fem_robust.space import linear_interpolation

# However large its cells, data extends beyond its mesh by at most this fraction of its size along each axis.
_MESH_MARGIN = 0.06
# To cover the corners of a randomly sampled box, scattered data extends outside its convex hull to within
# min(_HULL_SPACINGS * the largest nearest-neighbour distance, _HULL_MARGIN * its diameter) of a data point.
_HULL_SPACINGS = 1.5
_HULL_MARGIN = 0.1
# Points that differ by this fraction of their coordinates' size are the same.
_SAME_POINT = 1e-12
# Points on the hull may lie outside it by rounding. They are tried again, this much nearer to its centre.
_SHRINKAGES = (0, 1e-10, 1e-6)


def _lagrange(cell: CellType, degree: int, shape: tuple[int, ...], continuous: bool) -> AbstractFiniteElement:
    """A Lagrange element. The nodes of a discontinuous one lie inside the cell, clear of any jump."""
    if continuous:
        return basix.ufl.element("P", cell, degree, shape=shape or None)
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    return basix.ufl.element("DG", cell, degree, variant, shape=shape or None)


class Source(ABC):
    """Data that can be evaluated at points.

    Attributes:
        label: What messages call the data, with its bounding box.
        shape, degree, continuous: The value shape, degree and continuity of the element that suits it.
    """

    label: str
    shape: tuple[int, ...]
    degree = 1
    continuous = True

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """The flattened value at each of the points (n, dimension); NaN where the data does not reach."""

    def covering(self, points: Array) -> Array:
        """Evaluate the data, and raise `InputError` if it does not reach one of the points."""
        values = self(points)
        missed = np.isnan(values).any(axis=1)
        if missed.any():
            place = point_text(points[missed.argmax()])
            raise InputError(
                f"{self.label} does not cover the mesh: it is needed at {place}. "
                "Extend the data, or check its units and its origin."
            )
        return values


class FunctionSource(Source):
    """A copy of a function, as a polynomial on each cell. Making it is collective on the function's mesh."""

    def __init__(self, function: fem.Function, dimension: int) -> None:
        element, mesh = function.ufl_element(), function.function_space.mesh
        if element.is_mixed or element.is_quadrature or np.iscomplexobj(function.x.array):
            raise InputError(
                f"data: the function {function.name!r} must be real, and not of a mixed or a quadrature "
                "element. Give one `w.sub(i)`, or scattered points and values."
            )
        self.shape, self.degree = function.ufl_shape, element.embedded_superdegree
        self.continuous = element.sobolev_space <= ufl.H1 and self.degree > 0
        self._basis = _lagrange(mesh.basix_cell(), self.degree, (), continuous=False).basix_element
        self._values = _on_cells(function, self._basis)
        corners = cell_corners(mesh, dimension)
        if corners.shape[2] != dimension:
            raise InputError(
                f"data: the mesh of {function.name!r} has {corners.shape[2]} coordinate(s), not {dimension}."
            )
        if not np.isfinite(self._values).all():
            raise InputError(f"data: the function {function.name!r} holds NaN or infinity.")
        self._locator = Locator(mesh.basix_cell(), corners)
        self.label = f"The data {function.name!r}, on a mesh {box_text(corners.reshape(-1, dimension))},"

    def __call__(self, points: Array) -> Array:
        located = self._locator.locate(points)
        table = self._basis.tabulate(0, located.reference)[0, ..., 0]
        values = np.einsum("nd,ndv->nv", table, self._values[located.cells])
        margin = self._locator.tolerance
        if points.shape[1] > 1:  # An interval has no curved boundary to allow for.
            margin = _MESH_MARGIN * self._locator.extent + margin
        values[(np.abs(located.offsets) > margin).any(axis=1)] = np.nan
        return values


def _on_cells(function: fem.Function, basis: FiniteElement) -> Array:
    """The values (cells of all ranks, nodes, components) of a function at the nodes of a scalar element."""
    mesh = function.function_space.mesh
    shape, dtype = function.ufl_shape, function.x.array.dtype
    symmetric = function.ufl_element().is_symmetric
    element = basix.ufl.element("DG", basis.cell_type, basis.degree, basis.lagrange_variant, dtype=dtype)
    if shape:
        element = basix.ufl.blocked_element(element, shape, symmetry=True if symmetric else None)
    copy = fem.Function(fem.functionspace(mesh, element), dtype=dtype)
    function.x.scatter_forward()
    copy.interpolate(function)
    dofmap = copy.function_space.dofmap
    values = copy.x.array.reshape(-1, dofmap.bs)[dofmap.list]
    if symmetric:  # Only the lower triangle is stored, row by row.
        low, high = np.sort(np.indices(shape).reshape(2, -1), axis=0)
        values = values[..., high * (high + 1) // 2 + low]
    owned, order = owned_cells(mesh)
    return allgathered(mesh, values[:owned])[order].astype(float)


class ScatteredSource(Source):
    """`values` at points, with a row for each, which are interpolated linearly between them."""

    def __init__(self, points: ArrayLike, values: ArrayLike, dimension: int) -> None:
        from scipy.spatial import Delaunay, KDTree, QhullError

        given = as_points("data", points, dimension)
        table = _checked_values(values, len(given))
        self.shape, self.values = table.shape[1:], table.reshape(len(given), -1)
        self.label = f"The data at {len(given)} points {box_text(given)}"
        self._origin = given.mean(axis=0)
        self._rows = _distinct(given, self.values)
        self._tree = KDTree(given[self._rows] - self._origin)
        self._same_point = _SAME_POINT * np.abs(given).max()
        widest_spacing = self._tree.query(self._tree.data, k=[2])[0].max()
        diameter = np.linalg.norm(np.ptp(given, axis=0))
        self._reach = min(_HULL_SPACINGS * widest_spacing, _HULL_MARGIN * diameter)
        self._spans_volume = len(self._rows) > dimension  # A few sensors may not.
        try:
            self._simplices = Delaunay(self._tree.data) if self._spans_volume and dimension > 1 else None
        except QhullError:
            self._spans_volume = False

    def __call__(self, points: Array) -> Array:
        return self.weights(points) @ self.values

    def weights(self, points: Array) -> sp.csr_array:
        """The matrix from `values` to the data at `points`. A row has NaN where the data does not reach."""
        shifted = points - self._origin
        distances, nearest = self._tree.query(shifted)
        corners = np.zeros((len(points), points.shape[1] + 1), int)
        weights = np.full(corners.shape, np.nan)
        use_nearest = distances <= self._same_point
        if self._spans_volume:
            for shrinkage in _SHRINKAGES:
                missed = np.isnan(weights[:, 0])
                corners[missed], weights[missed] = self._barycentric((1 - shrinkage) * shifted[missed])
            use_nearest |= np.isnan(weights[:, 0]) & (distances <= self._reach)
        corners[use_nearest], weights[use_nearest] = nearest[use_nearest, None], np.eye(1, corners.shape[1])
        return csr_from_rows(self._rows[corners], weights, len(self.values))

    def _barycentric(self, points: Array) -> tuple[Indices, Array]:
        """The corners of the simplex that holds each point, and their weights; NaN outside the hull."""
        if self._simplices is None:
            line = self._tree.data[:, 0]
            matrix = linear_interpolation(line, points[:, 0])
            inside = (line[0] <= points) & (points <= line[-1])
            return matrix.indices.reshape(-1, 2), np.where(inside, matrix.data.reshape(-1, 2), np.nan)
        found = self._simplices.find_simplex(points)
        maps = self._simplices.transform[found]
        weights = np.einsum("nij,nj->ni", maps[:, :-1], points - maps[:, -1])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        return self._simplices.simplices[found], np.where(found[:, None] >= 0, weights, np.nan)


def _checked_values(values: ArrayLike, count: int) -> Array:
    """Parse a finite value for each of `count` points. A single column counts as scalars."""
    lossless("data: the values", values)
    try:
        table = np.atleast_1d(values).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"data: values must be an array of real numbers: {error}") from error
    if len(table) != count or not table.size:
        raise InputError(f"data: there are {count} points, but the values have the shape {table.shape}.")
    if not np.isfinite(table).all():
        raise InputError("data: the values hold NaN or infinity. Leave out the points that have no value.")
    return table[:, 0] if table.shape[1:] == (1,) else table


def _distinct(points: Array, values: Array) -> Indices:
    """The rows of the points without repetitions, sorted by their coordinates."""
    _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    clashes = (values != values[first][inverse.ravel()]).any(axis=1)
    if clashes.any():
        raise InputError(
            f"data: the point {point_text(points[clashes.argmax()])} is given twice, with different values. "
            "Give their mean, or a measure level.dP(point) for each."
        )
    return first


class FunctionSources:
    """A cache of the `FunctionSource`s of one problem. A source is rebuilt if its function has changed.

    A distributed function can be gathered only while level 0 is built, since all ranks do that together.
    """

    def __init__(self, dimension: int) -> None:
        self._dimension = dimension
        self._cache: dict[fem.Function, tuple[Array, FunctionSource]] = {}

    def of(self, function: fem.Function, *, collective: bool = True) -> FunctionSource:
        """The source of a function. `collective` tells whether all ranks make this call."""
        cached = self._cache.get(function)
        if cached is not None and np.array_equal(cached[0], function.x.array):
            return cached[1]
        if function.function_space.mesh.comm.size > 1:
            if cached is not None or not collective:
                raise InputError(
                    f"The function {function.name!r} is on a distributed mesh, so it is read once, when "
                    "level 0 is built. Use it on all levels, and make a new Problem after changing it. Or "
                    "make its mesh on MPI.COMM_SELF."
                )
            require_all_ranks()  # Rank 0 may be here alone, and what follows is collective.
        source = FunctionSource(function, self._dimension)
        self._cache[function] = function.x.array.copy(), source
        return source

    def values_at(self, function: fem.Function, points: Array) -> Array:
        """The values (n, ...) of a function at points (n, dimension) that it must cover."""
        return self.of(function).covering(points).reshape(len(points), *function.ufl_shape)


class Data(fem.Function):
    """A source, interpolated on a level's mesh. Its values are NaN where the source does not reach.

    NaN is an error only where a form needs the value: the data of a few sensors is used only at those points.
    """

    def __init__(self, source: Source, mesh: Mesh) -> None:
        element = _lagrange(mesh.basix_cell(), source.degree, source.shape, source.continuous)
        space = fem.functionspace(mesh, element)
        super().__init__(space, name="data")
        self.source = source
        self._nodes = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        self._interpolated = source(self._nodes).ravel()
        self.x.array[:] = self._interpolated

    def require_cover(self, cells: Indices | None = None) -> None:
        """Raise `InputError` unless the source reaches all nodes of `cells`; `None` means all cells."""
        nodes = self.function_space.dofmap.list
        missing = np.isnan(self.x.array).reshape(len(self._nodes), -1).any(axis=1)
        if missing.any():
            needed = np.unique(nodes if cells is None else nodes[cells])
            if missing[needed].any():
                self.source.covering(self._nodes[needed[missing[needed]]])

    def exact(self, points: Array) -> Array | None:
        """The source's values at the points, not the interpolant's; `None` if the user has changed `x`."""
        if not np.array_equal(self.x.array, self._interpolated, equal_nan=True):
            return None
        return self.source.covering(points)
