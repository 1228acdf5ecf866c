"""A distributed DOLFINx mesh that knows its team."""

from __future__ import annotations

from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement

from fem_robust.fem import internals
from fem_robust.fem.partition.subdomains import Subdomain
from fem_robust.meshing.arrays import Indices
from fem_robust.parallel.routes import Directory
from fem_robust.parallel.sharing import Sharing, Spread
from fem_robust.parallel.team import ALONE, Team


class MeshPart(Mesh):
    """The mesh of a shared level, or of some of its facets. Its `input_global_indices` are the whole mesh's.

    Attributes:
        subdomain: That of the level.
        centre: That of all its vertices.
        sharings: Those of its spaces so far, by element.
    """

    def __init__(self, mesh: Mesh, subdomain: Subdomain) -> None:
        super().__init__(*internals.contents(mesh))
        self.subdomain = subdomain
        nodes = self.geometry.index_map()
        self.centre = subdomain.team.sum(self.geometry.x[: nodes.size_local].sum(axis=0)) / nodes.size_global
        self.sharings: dict[AbstractFiniteElement, Sharing] = {}
        # Now, since a form that only some ranks come to compile would ask for them collectively.
        self.topology.create_connectivity(self.topology.dim - 1, self.topology.dim)

    @classmethod
    def of(cls, subdomain: Subdomain) -> MeshPart:
        """The mesh of a level. Collective."""
        team, arrays = subdomain.team, subdomain.arrays
        claims = np.full(len(arrays.points), team.size)
        claims[arrays.cells[subdomain.owners == team.rank]] = team.rank
        owners = Directory(team, subdomain.vertices).lowest(claims)
        order = np.argsort(owners != team.rank, kind="stable")
        vertices = subdomain.vertices[order]
        maps = (
            _index_map(Spread(team, vertices, owners[order])),
            _index_map(Spread(team, subdomain.cells, subdomain.owners)),
        )
        element = basix.ufl.element("Lagrange", arrays.cell_type, 1, shape=(arrays.points.shape[1],))
        points, cells = arrays.points[order], np.argsort(order)[arrays.cells]
        return cls(
            internals.mapped_mesh(
                arrays.cell_type, points, cells, element, maps, (vertices, subdomain.cells)
            ),
            subdomain,
        )

    @cached_property
    def vertices(self) -> Indices:
        """The vertex of each node of its geometry, in the numbering of the subdomain's arrays."""
        return np.searchsorted(self.subdomain.vertices, self.geometry.input_global_indices).astype(np.int32)

    @cached_property
    def cell_numbers(self) -> Indices:
        """The place of each own cell in the whole mesh, where facets go by their vertices. Collective."""
        subdomain, count = self.subdomain, own_count(self, self.topology.dim)
        if self.topology.dim == subdomain.arrays.dimension:
            return subdomain.cells[:count]
        numbers = np.zeros(count, np.int64)
        for column in np.sort(subdomain.vertices[self.vertices[self.geometry.dofmaps[0][:count]]], axis=1).T:
            numbers = Directory(subdomain.team, numbers * subdomain.vertex_total + column).positions()
        return numbers


def _index_map(sharing: Spread) -> IndexMap:
    """That of entries of which the own come first."""
    (numbers,), count = sharing.by_member()
    return IndexMap(sharing.team.comm, count, numbers[count:], sharing.owners[count:].astype(np.int32), 0)


def team_of(mesh: Mesh) -> Team:
    """The ranks that share a level's mesh."""
    return mesh.subdomain.team if isinstance(mesh, MeshPart) else ALONE


def own_count(mesh: Mesh, dimension: int) -> int:
    """How many entities this rank owns. They come before the ghosts."""
    return mesh.topology.index_map(dimension).size_local


def boundary_facets(mesh: Mesh) -> Indices:
    """The facets on the boundary, with the ghosts among them. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    own = dolfinx.mesh.exterior_facet_indices(topology)
    if not isinstance(mesh, MeshPart):
        return own
    team_of(mesh).synchronize()
    marks = dolfinx.la.vector(topology.index_map(topology.dim - 1), dtype=np.int8)
    marks.array[own] = 1
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)
