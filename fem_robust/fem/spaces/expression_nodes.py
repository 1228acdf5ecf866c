"""The nodes at which an expression is evaluated: for a `maximum`, and for an output that is a field."""

from __future__ import annotations

from collections.abc import Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.measures import POINTS, Points
from fem_robust.fem.modeling.meshes import LevelMesh, Region
from fem_robust.fem.partition.mesh_part import owned_count
from fem_robust.fem.spaces.nodes import nodal_components


def maximum_nodes(
    expression: Expr, region: Region | ufl.Measure | None, setup: LevelSetup
) -> tuple[Points, Array]:
    """The nodes of a maximum in `region`, and their weights, which sum to 1 over all ranks.

    They are the Lagrange nodes of the highest element degree in `expression`. If that may be discontinuous,
    a node counts once for each of its cells.
    """
    measure = region if isinstance(region, ufl.Measure) else _measure(region, setup)
    integrals = [setup.with_numbered_domain(integral) for integral in (expression * measure).integrals()]
    mesh, measures = setup.level_mesh, setup.measures
    kind = measure.integral_type()
    if kind not in ("cell", "exterior_facet", POINTS) or integrals[0].ufl_domain() != setup.mesh.ufl_domain():
        raise InputError("The measure must be level.dx, level.ds or level.dP, and the fields on level.mesh.")
    if kind == POINTS:
        points = Points.joined([measures.points_of(integral) for integral in integrals])
        return points, np.full(len(points.cells), 1 / mesh.group.count(len(points.cells)))
    expression = expand_derivatives(expression)
    owned = np.arange(owned_count(mesh.mesh, mesh.dimension))
    if kind == "cell":
        parts = [measures.cells_of(integral) for integral in integrals]
        cells = np.unique(np.concatenate([owned if part is None else part for part in parts]))
        return _nodes(expression, mesh, mesh.dimension, cells, np.zeros_like(cells))
    facets = np.concatenate([measures.facets_of(integral) for integral in integrals])
    cell_facets = mesh.facets(owned[:, None], np.arange(setup.mesh.ufl_cell().num_facets))
    return _nodes(expression, mesh, mesh.dimension - 1, *np.nonzero(np.isin(cell_facets, facets)))


def field_space(expression: Expr, mesh: LevelMesh) -> fem.FunctionSpace:
    """The Lagrange space in which an expression is interpolated.

    It has the highest element degree in `expression`, or less where that is exact, as for a gradient.
    """
    expression = expand_derivatives(expression)
    degree, continuous = _degree(expression), is_continuous(expression)
    if not (continuous or extract_type(expression, classes.Conditional)):
        degree = min(degree, estimate_total_polynomial_degree(expression))
    return fem.functionspace(mesh.mesh, ("P" if continuous else "DG", degree, expression.ufl_shape))


def component_nodes(space: fem.FunctionSpace, mesh: LevelMesh) -> Iterator[tuple[Indices, Points]]:
    """The dofs of each component of a nodal space, and their nodes."""
    vertices = mesh.arrays.points
    for part in nodal_components(space, "output"):
        nodes = part.nodes()
        coordinates, facets = part.weights(nodes, len(vertices)) @ vertices, np.full(len(nodes.cells), -1)
        yield nodes.dofs, Points(coordinates, nodes.cells, part.element.points[nodes.local], facets)


def _measure(region: Region | None, setup: LevelSetup) -> ufl.Measure:
    """The measure of a region's cells, or if it has none, of its facets on the boundary."""
    mesh, measures = setup.level_mesh, setup.measures
    if region is None:
        return measures.of_region("cell", None)
    parts = list(region) if isinstance(region, list | tuple | set) else [region]
    names_facets = any(mesh.named(part, mesh.dimension - 1) for part in parts)
    if names_facets and any(mesh.named(part, mesh.dimension) for part in parts):
        raise InputError(
            f"The region {region!r} has both cells and facets. Give level.dx(region) or level.ds(region)."
        )
    has_cells = not names_facets and mesh.group.any(len(mesh.find(region, mesh.dimension)))
    return measures.of_region("cell" if has_cells else "exterior_facet", region)


def _nodes(
    expression: Expr, mesh: LevelMesh, dimension: int, cells: Indices, local: Indices
) -> tuple[Points, Array]:
    """The nodes and weights of cells or facets, each given by a cell and its `local` index in that cell."""
    space = fem.functionspace(mesh.mesh, ("Lagrange", _degree(expression)))
    element = space.ufl_element().basix_element
    nodes = np.array(element.entity_closure_dofs[dimension])[local]
    # One node suffices for what is constant in each cell. UFL's degree ignores a conditional's condition.
    conditionals = extract_type(expression, classes.Conditional)
    if estimate_total_polynomial_degree(expression) == 0 and not conditionals:
        nodes = nodes[:, :1]
    count = nodes.shape[1]
    weights = _sizes(mesh, dimension, cells, local).repeat(count)
    cells, local, nodes = cells.repeat(count), local.repeat(count), nodes.ravel()
    dofs = space.dofmap.list[cells, nodes]
    if is_continuous(expression):
        dofs, first, merged = np.unique(dofs, return_index=True, return_inverse=True)
        cells, local, nodes = cells[first], local[first], nodes[first]
        weights = np.bincount(merged, weights)
    coordinates = space.tabulate_dof_coordinates()[dofs, : mesh.arrays.points.shape[1]]
    facets = local if dimension < mesh.dimension else np.full(len(cells), -1)
    total = mesh.group.sum(float(weights.sum()))
    return Points(coordinates, cells, element.points[nodes], facets), weights / total


def _sizes(mesh: LevelMesh, dimension: int, cells: Indices, local: Indices) -> Array:
    """Each entity's measure up to a common factor, from the edges at its first vertex."""
    corners = np.array(basix.topology(mesh.mesh.basix_cell())[dimension])[local]
    points = mesh.arrays.points[mesh.entities(mesh.dimension)[cells[:, None], corners]]
    simplex = corners.shape[1] == dimension + 1
    neighbours = 1 + np.arange(dimension) if simplex else 2 ** np.arange(dimension)
    edges = np.zeros((3, 3, len(cells)))
    edges[:dimension, : points.shape[2]] = (points[:, neighbours] - points[:, :1]).transpose(1, 2, 0)
    if dimension < 2:
        return np.linalg.norm(edges[0], axis=0) ** dimension
    normals = np.cross(edges[0], edges[1], axis=0)
    return np.linalg.norm(normals, axis=0) if dimension == 2 else np.abs((normals * edges[2]).sum(axis=0))


def _elements(expression: Expr) -> list[ufl.AbstractFiniteElement]:
    elements = [function.ufl_element() for function in extract_type(expression, ufl.Coefficient)]
    return [element for element in elements if not element.is_real]


def _degree(expression: Expr) -> int:
    return max([1, *(element.embedded_superdegree for element in _elements(expression))])


def is_continuous(expression: Expr) -> bool:
    may_jump = extract_type(expression, (classes.Grad, classes.GeometricQuantity))
    only_x = all(isinstance(node, classes.SpatialCoordinate) for node in may_jump)
    return only_x and all(element.sobolev_space == ufl.H1 for element in _elements(expression))
