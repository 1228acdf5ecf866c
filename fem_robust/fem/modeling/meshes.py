"""One mesh of a hierarchy, and the regions that users name on it."""

from __future__ import annotations

import functools
import numbers
import operator
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError, lossless
from fem_robust.fem import internals
from fem_robust.fem.modeling.locating import Locator
from fem_robust.fem.partition.mesh_part import MeshPart, boundary_facets, group_of
from fem_robust.fem.partition.subdomains import Subdomain
from fem_robust.meshing.incidence import containing_entities, mean_matrix
from fem_robust.meshing.mesh_arrays import EntitySet, MeshArrays
from fem_robust.meshing.refinement import curved_points, determinants
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# A name, a tag, a function of `x`, or a list of those.
Region = str | int | Callable[[Array], ArrayLike] | Collection["Region"]
# A region's function is also evaluated this fraction of the way from an interior facet's midpoint to each
# vertex. That excludes the facets which only cross a surface such as x = 0.5.
_AROUND_MIDPOINT = 0.1
# An interpolated indicator function counts as 1 within this rounding error.
_ROUNDING = 1e-9


def create_mesh(cell_type: str, points: Array, cells: Indices, *, ordered: bool = False) -> Mesh:
    """A serial DOLFINx mesh.

    If the cells are `ordered`, with neighbours near each other as after refinement, DOLFINx's reordering is
    skipped. It takes longer than all the rest of a level's set-up.
    """
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    if not ordered or cell_type == "interval":
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
    return internals.ordered_mesh(cell_type, points, cells, element)


def cell_vertices(mesh: Mesh) -> Indices:
    """The vertices of each cell of a level's mesh or of its submesh, in the numbering of the arrays."""
    return node_vertices(mesh)[mesh.geometry.dofmaps[0]]


def node_vertices(mesh: Mesh) -> Indices:
    """The vertex of each geometry node of a level's mesh, in the numbering of the arrays."""
    return mesh.vertices if isinstance(mesh, MeshPart) else np.asarray(mesh.geometry.input_global_indices)


def padded(points: Array) -> Array:
    """Points as DOLFINx passes them to a function of `x`: an array (3, n)."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T


class LevelMesh:
    """A level's mesh, both as `MeshArrays` and as a DOLFINx object, which numbers the vertices differently.

    Args:
        source: The mesh, or this rank's part of it.
        coarser: The mesh that this one refines, if any.
        interpolation: The linear interpolation from the vertices of `coarser` to those of this mesh.
        domain_contains: Tells which points lie in the domain, if that is larger than this mesh.

    Attributes:
        entity_sets: The named sets, in the vertices of the coarsest mesh that this one descends from.
        group: The ranks over which the mesh is distributed.
        cell_total: The number of cells on all ranks together.
        affine: Whether every cell is a simplex or a parallelepiped, up to rounding.
    """

    def __init__(
        self,
        source: MeshArrays | Subdomain,
        coarser: LevelMesh | None = None,
        interpolation: sp.csr_array | None = None,
        domain_contains: Callable[[Array], NDArray[np.bool_]] | None = None,
    ) -> None:
        arrays = source if isinstance(source, MeshArrays) else source.arrays
        self._coarsest: MeshArrays = arrays if coarser is None else coarser._coarsest
        self._domain_contains: Callable[[Array], NDArray[np.bool_]] | None = domain_contains or (
            None if coarser is None else coarser._domain_contains
        )
        self.dimension = arrays.dimension
        self.entity_sets: tuple[EntitySet, ...] = (coarser or arrays).entity_sets
        self._interpolations: list[sp.csr_array] = []  # From the finest level down.
        if coarser is not None:
            self._interpolations = [interpolation, *coarser._interpolations]
        if coarser is not None and self._coarsest.curves is not None:
            straight, weights = arrays, functools.reduce(operator.matmul, self._interpolations)
            arrays = replace(arrays, points=curved_points(self._coarsest, weights))
            _require_same_orientation(
                straight, arrays, source.group if isinstance(source, Subdomain) else SERIAL
            )
        self.arrays, self.interpolation = arrays, interpolation
        if isinstance(source, Subdomain):
            self.mesh: Mesh = MeshPart.of(replace(source, arrays=arrays))
        else:
            refined = coarser is not None
            self.mesh = create_mesh(arrays.cell_type, arrays.points, arrays.cells, ordered=refined)
        self.group = group_of(self.mesh)
        self.cell_total: int = self.mesh.topology.index_map(self.dimension).size_global
        self.affine = self.group.all(self._is_affine())
        self._entities = {self.dimension: cell_vertices(self.mesh)}

    @cached_property
    def vertex_space(self) -> fem.FunctionSpace:
        """The first-order Lagrange space, in which random fields live."""
        return fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def vertex_points(self) -> Array:
        """The coordinates of the degrees of freedom of `vertex_space`."""
        vertices = np.empty(len(self.arrays.points), np.int64)
        vertices[self.vertex_space.dofmap.list] = self.entities(self.dimension)
        return self.arrays.points[vertices]

    def _is_affine(self) -> bool:
        points, cells = self.arrays.points, self.arrays.cells
        if cells.shape[1] == self.dimension + 1:
            return True
        corners = points[cells] - points[cells[:, :1]]
        # In a parallelepiped, vertex i is the sum of the edges from vertex 0 that the bits of i select.
        bits = (np.arange(cells.shape[1])[:, None] >> np.arange(self.dimension)) & 1
        misfit = bits @ corners[:, 2 ** np.arange(self.dimension)] - corners
        return bool(np.all(np.abs(misfit) <= 16 * np.finfo(float).eps * np.abs(points).max(axis=0)))

    @cached_property
    def boundary(self) -> Indices:
        return boundary_facets(self.mesh)

    @cached_property
    def locator(self) -> Locator:
        return Locator.of(self.mesh)

    def domain_contains(self, points: Array) -> NDArray[np.bool_]:
        """Whether each of the points (n, dimension) lies in the domain of the hierarchy."""
        return self.locator.holds(points) if self._domain_contains is None else self._domain_contains(points)

    def entities(self, dimension: int) -> Indices:
        """The vertices of each of DOLFINx's entities of a dimension, in the numbering of the arrays."""
        if dimension not in self._entities:
            topology = self.mesh.topology
            topology.create_connectivity(dimension, 0)
            topology.create_connectivity(dimension, self.dimension)
            numbers = np.empty(len(self.arrays.points), np.int64)
            numbers[topology.connectivity(self.dimension, 0).array] = self._entities[self.dimension].ravel()
            links = topology.connectivity(dimension, 0)
            self._entities[dimension] = numbers[links.array].reshape(links.num_nodes, -1)
        return self._entities[dimension]

    def facets(self, cells: Indices, local: Indices) -> Indices:
        """The indices of the facets that are given by a cell and a local index in it."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dimension, self.dimension - 1)
        links = topology.connectivity(self.dimension, self.dimension - 1)
        return links.array[links.offsets[cells] + local]

    def find(self, region: Region, dimension: int, *, interior: bool = False) -> Indices:
        """The entities of a dimension in a region.

        A function is evaluated at midpoints. It selects among boundary facets, or `interior` ones if asked.
        """
        if isinstance(region, list | tuple | set):
            parts = [self.find(part, dimension, interior=interior) for part in region]
            return np.unique(np.concatenate([np.empty(0, np.int32), *parts]))
        if callable(region):
            return self._interior_where(region) if interior else self._where(region, dimension)
        entity_sets = self.named(region, dimension)
        if not entity_sets:
            raise self._unknown_error(region, dimension)
        return np.unique(np.concatenate([self.descendants(entity_set) for entity_set in entity_sets]))

    def named(self, region: Region, dimension: int) -> list[EntitySet]:
        """The entity sets of a dimension that have `region` as their name or tag."""
        candidates = [entity_set for entity_set in self.entity_sets if entity_set.dimension == dimension]
        if isinstance(region, str):
            name = unicodedata.normalize("NFC", region)
            return [entity_set for entity_set in candidates if entity_set.name == name]
        is_tag = isinstance(region, numbers.Integral)
        return [entity_set for entity_set in candidates if is_tag and entity_set.tag == region]

    def spanned_by_node_set(self, region: Region) -> list[tuple[int, Indices]]:
        """If `region` is a node set: (dimension, entities) for its points and all that lies between them."""
        node_sets = [entity_set for entity_set in self.named(region, 0) if entity_set.spans]
        parts = [part for entity_set in node_sets for part in (entity_set, *entity_set.spans)]
        return [(part.dimension, self.descendants(part)) for part in parts]

    def _unknown_error(self, region: Region, dimension: int) -> InputError:
        kinds = {0: "points", 1: "edges", self.dimension - 1: "facets", self.dimension: "cells"}
        measures = {0: "level.dP", 1: "ufl.dr", self.dimension: "level.dx"}
        measures[self.dimension - 1] = "level.ds, or level.dS inside the mesh"
        labels = [_label(entity_set) for entity_set in self.entity_sets if entity_set.dimension == dimension]
        listing = f"The known ones are {', '.join(labels)}." if labels else "The mesh has none."
        otherwise = "coordinates to level.dP" if kinds.get(dimension) == "points" else "a function of x"
        remedy = f"Add it to the mesh file, give the file that has it as `tags=`, or give {otherwise}."
        for other in range(self.dimension + 1):
            if self.named(region, other):
                remedy = f"There is such a region of {kinds[other]}, whose measure is {measures[other]}."
        kind = kinds.get(dimension, "ridges")
        return InputError(f"There is no region {region!r} of {kind}. {listing} {remedy}")

    def _where(self, function: Callable[[Array], ArrayLike], dimension: int) -> Indices:
        entities = self.entities(dimension)
        candidates = self.boundary if dimension == self.dimension - 1 else np.arange(len(entities))
        midpoints = self.arrays.points[entities[candidates]].mean(axis=1)
        return candidates[_selected(function, midpoints)].astype(np.int32)

    def _interior_where(self, function: Callable[[Array], ArrayLike]) -> Indices:
        facets = self.entities(self.dimension - 1)
        candidates = np.setdiff1d(np.arange(len(facets)), self.boundary)
        corners = self.arrays.points[facets[candidates].T]
        midpoints = corners.mean(axis=0)
        around = midpoints + _AROUND_MIDPOINT * (corners - midpoints)
        marked = np.all([_selected(function, points) for points in (midpoints, *around)], axis=0)
        return candidates[marked].astype(np.int32)

    def descendants(self, entity_set: EntitySet) -> Indices:
        """The entities of this mesh that refinement has made from a set of the coarsest mesh."""
        if not len(entity_set.entities):
            return np.empty(0, np.int32)
        coarsest_size = self._interpolations[-1].shape[1] if self._interpolations else len(self.arrays.points)
        indicator = np.zeros(coarsest_size)
        indicator[entity_set.entities] = 1
        for interpolation in reversed(self._interpolations):
            indicator = interpolation @ indicator
        entities = self.entities(entity_set.dimension)
        candidates = np.flatnonzero((indicator > 1 - _ROUNDING)[entities].all(axis=1))
        # Keep those whose centre, in barycentric weights on the coarsest vertices, lies in the coarse set.
        centres: sp.csr_array = mean_matrix(entities[candidates], len(indicator))
        for interpolation in self._interpolations:
            centres = centres @ interpolation
        return candidates[containing_entities(centres, entity_set.entities) >= 0].astype(np.int32)


def _require_same_orientation(straight: MeshArrays, curved: MeshArrays, group: RankGroup) -> None:
    if group.any((determinants(straight) * determinants(curved) <= 0).any()):
        raise InputError(
            "With curved=True, the refinement folds cells: the mesh's edges are too curved for their size. "
            "Refine it at the curved boundary, or let the mesher optimize its high-order cells."
        )


def _selected(function: Callable[[Array], ArrayLike], points: Array) -> NDArray[np.bool_]:
    marked = np.asarray(lossless("A region's function", function(padded(points))))
    if marked.dtype != bool or marked.shape not in ((), (len(points),)):
        raise InputError("A region's function must take x of shape (3, n) and return n booleans.")
    return np.broadcast_to(marked, len(points))


def _label(entity_set: EntitySet) -> str:
    if entity_set.name is None:
        return str(entity_set.tag)
    return repr(entity_set.name) if entity_set.tag is None else f"{entity_set.name!r} ({entity_set.tag})"
