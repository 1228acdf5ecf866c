"""VTK files for ParaView."""

from pathlib import Path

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


def write(path: Path, pictures: list[Picture]) -> None:
    """Write fields that share a layout as one `.vtu` file."""
    import meshio

    layout = pictures[0].layout
    name, order = _CELLS[layout.cell_type]
    mesh = meshio.Mesh(
        _three_columns(layout.points[:, :3]),
        [(name, _oriented(layout)[:, order].astype(np.int32))],
        point_data={picture.name: _field(picture) for picture in pictures if not picture.on_cells},
        cell_data={picture.name: [_field(picture)] for picture in pictures if picture.on_cells},
    )
    with atomic(path) as partial:
        meshio.vtu.write(partial, mesh, compression=None)


def _oriented(layout: Layout) -> Indices:
    """The cells, mirrored where they are left-handed. VTK gives those a negative volume."""
    cells, dimension = layout.cells, layout.points.shape[1]
    if layout.cell_type not in _MIRRORS or DIMENSIONS[layout.cell_type] != dimension:
        return cells
    neighbours = [1, 2, 4] if layout.cell_type == "hexahedron" else [1, 2, 3][:dimension]
    flipped = np.linalg.det(layout.points[cells[:, neighbours]] - layout.points[cells[:, :1]]) < 0
    return np.where(flipped[:, None], cells[:, _MIRRORS[layout.cell_type]], cells)


def _three_columns(values: Array) -> Array:
    return np.pad(values, ((0, 0), (0, max(0, 3 - values.shape[1]))))


def _field(picture: Picture) -> Array:
    # ParaView takes only fields of three components for vectors.
    return picture.values[:, 0] if picture.values.shape[1] == 1 else _three_columns(picture.values)
