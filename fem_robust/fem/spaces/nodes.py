"""The components of a space, and its nodes: the points at which its dofs are values.

A point is given by its *vertex weights*, the P1 or Q1 basis functions there, which take the coordinates of
the mesh's vertices to its own. Unlike coordinates, these lose no digits on a mesh far from the origin.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from basix.finite_element import FiniteElement
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.modeling.meshes import cell_vertices
from fem_robust.fem.partition.mesh_part import MeshPart
from fem_robust.meshing.incidence import csr_from_rows

# The error of a tabulated basis function, whose values are of order one.
_ROUNDING = 1e-13


class Nodes(NamedTuple):
    """Some dofs, each with one cell that has it and its local index in that cell."""

    dofs: Indices
    cells: Indices
    local: Indices


@dataclass(frozen=True)
class Component:
    """One Basix element within a space: a scalar component, or a whole element such as Raviart-Thomas.

    Attributes:
        element: The Basix element. For a real element it is the piecewise constant one.
        dofs: The dofs of each cell, in the numbering of the whole space.
        vertices: The vertices of each cell.
        real: Whether the component is one number for the whole mesh.
    """

    element: FiniteElement
    dofs: Indices
    vertices: Indices
    real: bool

    @property
    def nodal(self) -> bool:
        """Whether the element is scalar, and its dofs are values at points."""
        return self.element.value_size == 1 and self.element.interpolation_is_identity

    @property
    def reference_weights(self) -> Array:
        """The vertex weights of the element's points in the reference cell: (points, vertices)."""
        linear = basix.create_element(basix.ElementFamily.P, self.element.cell_type, 1)
        return linear.tabulate(0, self.element.points)[0, :, :, 0]

    def width(self, space: fem.FunctionSpace) -> int:
        """The number of values that the component has at a point."""
        if self.element.map_type == basix.MapType.identity:
            return self.element.value_size
        return space.mesh.geometry.dim ** len(self.element.value_shape)

    def nodes(self, wanted: Indices | None = None) -> Nodes:
        """All dofs of the component, or those among `wanted`, in rising order."""
        positions = np.full(self.dofs.max(initial=-1) + 1, -1)
        positions[self.dofs.ravel()] = np.arange(self.dofs.size)
        dofs = np.flatnonzero(positions >= 0)
        if wanted is not None:
            dofs = np.intersect1d(dofs, wanted)
        return Nodes(dofs, *np.divmod(positions[dofs], self.dofs.shape[1]))

    def weights(self, nodes: Nodes, vertex_count: int) -> sp.csr_array:
        """The vertex weights of some nodes, as a matrix (nodes, vertices)."""
        table = _snapped(self.reference_weights)
        return _sparse(self.vertices[nodes.cells], table[nodes.local], vertex_count)

    def evaluation(self, cells: Indices, weights: sp.csr_array, size: int) -> sp.csr_array:
        """The matrix that evaluates this component at points, given by their cells and vertex weights."""
        corners = self.vertices[cells]
        if not len(cells):
            return sp.csr_array((0, size))
        local = weights[np.repeat(np.arange(len(cells)), corners.shape[1]), corners.ravel()]
        reference = local.reshape(corners.shape) @ basix.geometry(self.element.cell_type)
        return self.evaluation_at(cells, reference, size)

    def evaluation_at(self, cells: Indices, reference: Array, size: int) -> sp.csr_array:
        """The matrix that evaluates this component at points, given by cells and reference coordinates."""
        table = self.element.tabulate(0, reference)[0, :, :, 0]
        return _sparse(self.dofs[cells], _snapped(table), size)


def _snapped(table: Array) -> Array:
    """Round the basis values that are nearly multiples of 1/8, so that 0, 1/2, 1 and the like are exact."""
    nearest = np.round(table * 8) / 8
    return np.where(np.abs(table - nearest) < _ROUNDING, nearest, table)


def _sparse(columns: Indices, values: Array, width: int) -> sp.csr_array:
    matrix = csr_from_rows(columns, values, width)
    matrix.eliminate_zeros()
    return matrix


def stacked_by_dof(blocks: list[sp.csr_array], dofs: list[Indices]) -> sp.csr_array:
    """Join one block of rows for each component, so that row `dofs[k][i]` is row i of `blocks[k]`."""
    if len(blocks) == 1:
        return blocks[0]
    return sp.vstack(blocks, format="csr")[np.argsort(np.concatenate(dofs))]


def components(space: fem.FunctionSpace, name: str) -> list[Component]:
    """The `Component`s of a space or a subspace, in the order of its values. `name` is for the error."""
    element, size = space.ufl_element(), space.dofmap.bs
    if element.is_mixed or (space.num_sub_spaces and size == 1 and not element.is_real):
        return [part for i in range(space.num_sub_spaces) for part in components(space.sub(i), name)]
    if element.is_real:
        basix_element = basix.create_element(basix.ElementFamily.P, element.cell_type, 0, discontinuous=True)
    elif element.is_quadrature or element.basix_element.interpolation_nderivs:
        raise InputError(
            f"The {name} space cannot have {element.family_name} elements, which cannot be interpolated from "
            "values. Use Lagrange elements, continuous or not."
        )
    else:
        basix_element = element.basix_element
    vertices, nodes = cell_vertices(space.mesh), space.dofmap.list
    return [Component(basix_element, size * nodes + i, vertices, element.is_real) for i in range(size)]


def nodal_components(space: fem.FunctionSpace, name: str) -> list[Component]:
    """The `Component`s of a space whose elements must all be nodal. `name` is for the error."""
    parts = components(space, name)
    for part in parts:
        if not part.nodal:
            raise InputError(
                f"The {name} space must have Lagrange or real elements, which are nested across levels, "
                f"not {part.element.family.name}."
            )
    return parts


def dof_points(space: fem.FunctionSpace, points: Array) -> Array:
    """The coordinates of each dof, given the `points` of the mesh's vertices."""
    result = np.empty((space_size(space), points.shape[1]))
    centre = space.mesh.centre[: points.shape[1]] if isinstance(space.mesh, MeshPart) else points.mean(axis=0)
    for part in nodal_components(space, "function"):
        nodes = part.nodes()
        result[nodes.dofs] = centre if part.real else part.weights(nodes, len(points)) @ points
    return result
