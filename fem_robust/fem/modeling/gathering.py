"""Turn a DOLFINx mesh on any communicator into arrays that are the same on every rank."""

from __future__ import annotations

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.arrays import DIMENSIONS, Group, Indices, MeshArrays


def gather(mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None) -> MeshArrays:
    """The whole mesh, in the order of its input, which does not depend on the partition. Collective."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, not {mesh!r}. For a file, use MeshHierarchy.read.")
    cell_type, topology, geometry = mesh.topology.cell_name(), mesh.topology, mesh.geometry
    if cell_type not in DIMENSIONS:
        raise InputError(f"mesh has {cell_type} cells. Use one of: {', '.join(DIMENSIONS)}.")
    nodes = np.asarray(geometry.input_global_indices)
    owned = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    corners = _corner_count(mesh, topology.dim)
    cells = _everywhere(mesh, nodes[owned[:, :corners]])
    vertices, cells = np.unique(cells[np.lexsort(cells.T)], return_inverse=True)
    groups = (
        *_groups(mesh, vertices, "cell_tags", cell_tags, topology.dim),
        *_groups(mesh, vertices, "facet_tags", facet_tags, topology.dim - 1),
    )
    curved = owned.shape[1] > corners
    notes = ("The mesh has higher-order cells; only their vertices are used.",) if curved else ()
    return MeshArrays(cell_type, _points(mesh, vertices), cells.reshape(-1, corners), groups, notes)


def _everywhere(mesh: Mesh, array: ArrayLike) -> np.ndarray:
    return np.concatenate(mesh.comm.allgather(np.asarray(array)))


def _corner_count(mesh: Mesh, dimension: int) -> int:
    return len(basix.topology(mesh.basix_cell())[dimension][0])


def _points(mesh: Mesh, vertices: Indices) -> Array:
    """The coordinates of the input's `vertices`, less any along which a flat mesh is constant."""
    geometry = mesh.geometry
    numbers, first = np.unique(_everywhere(mesh, geometry.input_global_indices), return_index=True)
    rows = first[np.searchsorted(numbers, vertices)]
    points = _everywhere(mesh, geometry.x)[rows, : geometry.dim].astype(float)
    extent = np.ptp(points, axis=0)
    varying = extent > 1e-12 * extent.max()
    if varying.sum() == mesh.topology.dim:
        points = points[:, varying]
    return np.ascontiguousarray(points)


def _groups(mesh: Mesh, vertices: Indices, name: str, tags: MeshTags | None, dimension: int) -> list[Group]:
    if tags is None:
        return []
    if getattr(tags, "dim", None) != dimension:
        raise InputError(f"{name} must be the MeshTags of this mesh's entities of dimension {dimension}.")
    topology = mesh.topology
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    corners = _corner_count(mesh, dimension)
    local = dolfinx.mesh.entities_to_geometry(mesh, dimension, tags.indices)[:, :corners]
    nodes = np.asarray(mesh.geometry.input_global_indices)[local].reshape(-1, corners)
    entities = np.sort(np.searchsorted(vertices, _everywhere(mesh, nodes)), axis=1)
    values = _everywhere(mesh, tags.values)
    return [
        Group(dimension, int(tag), None, np.unique(entities[values == tag], axis=0))
        for tag in np.unique(values)
    ]
