"""Write a mesh with its named sets in Gmsh's format 2.2, which lists an element for each of its groups."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_robust.meshing.layout import Layout
from fem_robust.meshing.mesh_arrays import DIMENSIONS, EntitySet
from fem_robust.storage.files import atomic

# By its dimension and its number of vertices: Gmsh's type of an element, and its order of Basix's vertices.
_ELEMENTS = {
    (0, 1): (15, [0]),
    (1, 2): (1, [0, 1]),
    (2, 3): (2, [0, 1, 2]),
    (2, 4): (3, [0, 1, 3, 2]),
    (3, 4): (4, [0, 1, 2, 3]),
    (3, 8): (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_gmsh(path: Path, mesh: Layout, sets: Sequence[EntitySet]) -> None:
    """Write the mesh of a layout. A set without a positive tag gets a new one."""
    new_tags = itertools.count(1 + max((part.tag or 0 for part in sets), default=0))
    groups = [(part, part.tag if part.tag and part.tag > 0 else next(new_tags)) for part in sets]
    dimension = DIMENSIONS[mesh.cell_type]
    grouped = {
        tuple(row) for part in sets if part.dimension == dimension for row in np.sort(part.entities).tolist()
    }
    others = mesh.cells[[tuple(row) not in grouped for row in np.sort(mesh.cells).tolist()]]
    blocks = [*((part.dimension, tag, part.entities) for part, tag in groups), (dimension, 0, others)]
    elements = []
    for entity, (size, tag, rows) in enumerate(blocks, 1):
        kind, order = _ELEMENTS[size, rows.shape[1]]
        elements += [
            f"{kind} 2 {tag} {entity} {' '.join(map(str, row))}" for row in (rows[:, order] + 1).tolist()
        ]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1]))).tolist()
    sections = {
        "PhysicalNames": [
            f'{p.dimension} {tag} "{" ".join(p.name.splitlines())}"' for p, tag in groups if p.name
        ],
        "Nodes": [f"{number} {x!r} {y!r} {z!r}" for number, (x, y, z) in enumerate(points, 1)],
        "Elements": [f"{number} {element}" for number, element in enumerate(elements, 1)],
    }
    with atomic(path) as partial, open(partial, "w", encoding="utf-8") as file:
        file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        for name, lines in sections.items():
            file.write("\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"]))
