"""The `Layout` of a distributed space in blocks, numbered as on a serial level."""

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
from fem_robust.parallel.blocks import placed, route_to_even_blocks
from fem_robust.parallel.routes import Directory


def distributed_layout(local: Layout, space: fem.FunctionSpace) -> Layout:
    """This rank's block of the whole layout, from each rank's `local` one. Collective."""
    mesh = space.mesh
    if not isinstance(mesh, MeshPart) or local.dofmap is None:
        return local
    group, cells = mesh.subdomain.group, mesh.cell_numbers
    block_size = space.dofmap.index_map_bs
    entries = index_map_of_space(space).global_indices.astype(np.int32)
    points = Directory(group, np.asarray(mesh.geometry.input_global_indices)).positions().astype(np.int32)
    nodes = entries[::block_size] // block_size

    def by_cell(table: Indices) -> Indices:
        return placed(group, cells, table[: len(cells)])

    def index(part: dict[str, Any]) -> Indices:
        dofs = entries[part["index"]]
        return by_cell(dofs) if part["on_cells"] else placed(group, points, dofs)

    return replace(
        local,
        group=group,
        points=placed(group, points, local.points),
        cells=by_cell(points[local.cells]),
        parts=[part | {"index": index(part)} for part in local.parts],
        nodes=placed(group, nodes, local.nodes),
        dofmap=by_cell(nodes[local.dofmap]),
    )


def distributed_sets(mesh: LevelMesh) -> list[EntitySet]:
    """This rank's block of each named set of a level, by the points of its layouts. Collective."""
    nodes = np.arange(len(mesh.mesh.geometry.x))
    if isinstance(mesh.mesh, MeshPart):
        nodes = Directory(mesh.group, np.asarray(mesh.mesh.geometry.input_global_indices)).positions()
    points = np.empty(len(mesh.arrays.points), np.int64)
    points[node_vertices(mesh.mesh)] = nodes
    sets = []
    for part in mesh.entity_sets:
        rows = points[mesh.entities(part.dimension)[mesh.descendants(part)]]
        rows = route_to_even_blocks(mesh.group, rows.min(axis=1))[0].send(rows)
        first = np.unique(np.sort(rows), axis=0, return_index=True)[1]
        sets.append(EntitySet(part.dimension, part.tag, part.name, rows[first]))
    return sets
