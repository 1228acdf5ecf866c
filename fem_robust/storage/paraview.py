"""Files for ParaView."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem_robust.adapter import Array
from fem_robust.meshing.arrays import DIMENSIONS, Indices
from fem_robust.meshing.layout import Layout, Picture
from fem_robust.storage.files import atomic

# meshio's name for each cell type, and VTK's order of Basix's vertices.
_CELLS = {
    "number": ("vertex", [0]),
    "vertex": ("vertex", [0]),
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_MIRRORS = {
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}

# The cells that are oriented at once, so that their corners stay in the cache.
_CHUNK = 1 << 13


def write(path: Path, pictures: list[Picture]) -> None:
    """Write fields that share a mesh as one `.vtu` file."""
    import meshio

    layout = pictures[0].layout
    name, order = _CELLS[layout.cell_type]
    mesh = meshio.Mesh(
        _three_columns(layout.points[:, :3]),
        [(name, _oriented(layout)[:, order].astype(np.int32, copy=False))],
        point_data={picture.name: _field(picture) for picture in pictures if not picture.on_cells},
        cell_data={picture.name: [_field(picture)] for picture in pictures if picture.on_cells},
    )
    with atomic(path) as partial:
        meshio.vtu.write(partial, mesh, compression=None)


def write_series(path: Path, times: Array, frames: Iterable[list[Picture]]) -> None:
    """Write a `.pvd` file, and the fields at each time into a folder beside it."""
    folder = path.with_suffix(".pieces")
    folder.mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, pictures) in enumerate(zip(times.tolist(), frames, strict=True)):
        file = f"{folder.name}/{index:04d}.vtu"
        write(path.parent / file, pictures)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    ElementTree.indent(root)
    with atomic(path) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


def write_curves(path: Path, times: Array, tables: Mapping[str, Array]) -> None:
    """Write numbers that are constant between `times` as a `.csv` file, with a line for each piece."""
    headings = ["piece.start", "piece.end"]
    for name, table in tables.items():
        headings += [f"{name}_{column}" for column in range(table.shape[1])] if table.shape[1] > 1 else [name]
    lines = np.column_stack([times[:-1], times[1:], *tables.values()])
    with atomic(path) as partial:
        np.savetxt(partial, lines, "%.17g", ",", header=",".join(headings), comments="", encoding="utf-8")


def _oriented(layout: Layout) -> Indices:
    """The cells, mirrored where they are left-handed. VTK gives those a negative volume."""
    cells, dimension = layout.cells, layout.points.shape[1]
    if layout.cell_type not in _MIRRORS or DIMENSIONS[layout.cell_type] != dimension:
        return cells
    neighbours = [1, 2, 4] if layout.cell_type == "hexahedron" else [1, 2, 3][:dimension]
    result = cells.copy()
    for start in range(0, len(cells), _CHUNK):
        own = result[start : start + _CHUNK]
        origins = layout.points.take(own[:, 0], axis=0)
        a, b, *others = (layout.points.take(own[:, corner], axis=0) - origins for corner in neighbours)
        volumes = (
            np.einsum("ij,ij->i", np.cross(a, b), *others)
            if others
            else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        )
        own[volumes < 0] = own[volumes < 0][:, _MIRRORS[layout.cell_type]]
    return result


def _three_columns(values: Array) -> Array:
    return np.pad(values, ((0, 0), (0, max(0, 3 - values.shape[1]))))


def _field(picture: Picture) -> Array:
    # ParaView takes only fields of three components for vectors.
    return picture.values[:, 0] if picture.values.shape[1] == 1 else _three_columns(picture.values)
