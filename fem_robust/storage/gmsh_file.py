"""Write a mesh with its named sets in Gmsh's format 2.2, which lists an element for each of its groups."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_robust.arrays import Indices
from fem_robust.meshing.layout import Layout
from fem_robust.meshing.mesh_arrays import DIMENSIONS, EntitySet
from fem_robust.parallel import blocks
from fem_robust.parallel.routes import Route
from fem_robust.storage.atomic_files import SharedFile, shared_file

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
    """Write the mesh of a layout. A set without a positive tag gets a new one. Collective in its group."""
    new_tags = itertools.count(1 + max((part.tag or 0 for part in sets), default=0))
    groups = [(part, part.tag if part.tag and part.tag > 0 else next(new_tags)) for part in sets]
    dimension = DIMENSIONS[mesh.cell_type]
    others = _cells_outside(mesh, [part.entities for part in sets if part.dimension == dimension])
    tagged = [*((part.dimension, tag, part.entities) for part, tag in groups), (dimension, 0, others)]
    elements = []
    for entity, (size, tag, rows) in enumerate(tagged, 1):
        kind, order = _ELEMENTS[size, rows.shape[1]]
        numbers = (" ".join(map(str, row)) for row in (rows[:, order] + 1).tolist())
        elements.append([f"{kind} 2 {tag} {entity} {line}" for line in numbers])
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1]))).tolist()
    names = [f'{p.dimension} {tag} "{" ".join(p.name.splitlines())}"\n' for p, tag in groups if p.name]
    with shared_file(path, mesh.group) as file:
        file.write(b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        file.write(f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n".encode())
        _write_section(file, "Nodes", [[f"{x!r} {y!r} {z!r}" for x, y, z in points]])
        _write_section(file, "Elements", elements)


def _cells_outside(mesh: Layout, sets: Sequence[Indices]) -> Indices:
    """The cells that are in none of the `sets`. Equal cells meet on one rank, by their lowest point."""

    def sent(cells: Indices) -> tuple[Route, list[tuple[int, ...]]]:
        route = Route(mesh.group, cells.min(axis=1) % mesh.group.size)
        return route, list(map(tuple, route.send(np.sort(cells)).tolist()))

    inside, (route, cells) = {cell for cells in sets for cell in sent(cells)[1]}, sent(mesh.cells)
    return mesh.cells[route.reply(np.array([cell not in inside for cell in cells], bool))]


def _write_section(file: SharedFile, name: str, lists: Sequence[list[str]]) -> None:
    """Write this rank's block of each list of lines, numbered from 1."""
    file.write(f"${name}\n{file.group.count(sum(map(len, lists)))}\n".encode())
    number = 1
    for lines in lists:
        first = (number + blocks.starts(file.group, len(lines))).tolist()
        text = "".join(f"{n} {line}\n" for n, line in enumerate(lines, first[file.group.rank])).encode()
        file.append([text], len(text))
        number = first[-1]
    file.write(f"$End{name}\n".encode())
