"""Turn a DOLFINx mesh on any communicator into arrays that are the same on every rank."""

from typing import Any

import dolfinx
import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.arrays import DIMENSIONS, Group, MeshArrays


def gather(mesh: Any, cell_tags: Any, facet_tags: Any) -> MeshArrays:
    """The whole mesh, in the order of its input, which does not depend on the partition. Collective."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, not {mesh!r}. For a file, use MeshHierarchy.read.")
    cell_type, topology, geometry = mesh.topology.cell_name(), mesh.topology, mesh.geometry
    if cell_type not in DIMENSIONS:
        raise InputError(f"mesh has {cell_type} cells. Use one of: {', '.join(DIMENSIONS)}.")

    def everywhere(array: Any) -> Any:
        return np.concatenate(mesh.comm.allgather(np.asarray(array)))

    nodes = np.asarray(geometry.input_global_indices)
    owned = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    corners = dolfinx.cpp.mesh.cell_num_vertices(topology.cell_type)
    cells = everywhere(nodes[owned[:, :corners]])
    vertices, cells = np.unique(cells[np.lexsort(cells.T)], return_inverse=True)
    numbers, first = np.unique(everywhere(nodes), return_index=True)
    points = everywhere(geometry.x)[first[np.searchsorted(numbers, vertices)], : geometry.dim].astype(float)
    varying = np.ptp(points, axis=0) > 1e-12 * np.ptp(points, axis=0).max()
    if varying.sum() == topology.dim:
        points = points[:, varying]

    groups = []
    for name, tags, dimension in (
        ("cell_tags", cell_tags, topology.dim),
        ("facet_tags", facet_tags, topology.dim - 1),
    ):
        if tags is None:
            continue
        if getattr(tags, "dim", None) != dimension:
            raise InputError(f"{name} must be the MeshTags of this mesh's entities of dimension {dimension}.")
        topology.create_connectivity(dimension, topology.dim)
        topology.create_connectivity(topology.dim, dimension)
        count = dolfinx.cpp.mesh.cell_num_vertices(
            dolfinx.cpp.mesh.cell_entity_type(topology.cell_type, dimension, 0)
        )
        local = dolfinx.mesh.entities_to_geometry(mesh, dimension, tags.indices)[:, :count]
        entities = np.sort(np.searchsorted(vertices, everywhere(nodes[local].reshape(-1, count))), axis=1)
        values = everywhere(tags.values)
        groups += [
            Group(dimension, int(v), None, np.unique(entities[values == v], axis=0))
            for v in np.unique(values)
        ]
    curved = owned.shape[1] > corners
    notes = ("The mesh has higher-order cells; only their vertices are used.",) if curved else ()
    return MeshArrays(
        cell_type, np.ascontiguousarray(points), cells.reshape(-1, corners), tuple(groups), notes
    )
