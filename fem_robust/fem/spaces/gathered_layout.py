"""Gather the `Layout` of a distributed space on rank 0 of its group, numbered as on a serial level."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Indices
from fem_robust.fem.modeling.meshes import LevelMesh, node_vertices
from fem_robust.fem.partition.mesh_part import MeshPart
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.meshing.layout import Layout
from fem_robust.meshing.mesh_arrays import EntitySet
from fem_robust.parallel.index_map import to_root
from fem_robust.parallel.routes import Directory


def gathered_layout(local: Layout, space: fem.FunctionSpace) -> Layout:
    """The whole layout from each rank's `local` one. It is empty on the other ranks. Collective."""
    mesh = space.mesh
    if not isinstance(mesh, MeshPart) or local.dofmap is None:
        return local
    group, cells = mesh.subdomain.group, mesh.cell_numbers
    block_size = space.dofmap.index_map_bs
    entries = index_map_of_space(space).global_indices.astype(np.int32)
    points = Directory(group, np.asarray(mesh.geometry.input_global_indices)).positions().astype(np.int32)
    nodes = entries[::block_size] // block_size

    def by_cell(table: Indices) -> Indices:
        return to_root(group, cells, table[: len(cells)])

    def index(part: dict[str, Any]) -> Indices:
        dofs = entries[part["index"]]
        return by_cell(dofs) if part["on_cells"] else to_root(group, points, dofs)

    return replace(
        local,
        points=to_root(group, points, local.points),
        cells=by_cell(points[local.cells]),
        parts=[part | {"index": index(part)} for part in local.parts],
        nodes=to_root(group, nodes, local.nodes),
        dofmap=by_cell(nodes[local.dofmap]),
    )


def gathered_sets(mesh: LevelMesh) -> list[EntitySet]:
    """The named sets of a level, by the points of its layouts. They are empty but on rank 0. Collective."""
    nodes = np.arange(len(mesh.mesh.geometry.x))
    if isinstance(mesh.mesh, MeshPart):
        nodes = Directory(mesh.group, np.asarray(mesh.mesh.geometry.input_global_indices)).positions()
    points = np.empty(len(mesh.arrays.points), np.int64)
    points[node_vertices(mesh.mesh)] = nodes
    sets = []
    for part in mesh.entity_sets:
        by_rank = mesh.group.allgather(points[mesh.entities(part.dimension)[mesh.descendants(part)]])
        rows = np.concatenate(by_rank)[: 0 if mesh.group.rank else None]
        first = np.unique(np.sort(rows), axis=0, return_index=True)[1]
        sets.append(EntitySet(part.dimension, part.tag, part.name, rows[first]))
    return sets
