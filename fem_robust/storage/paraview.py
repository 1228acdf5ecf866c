"""Writers of `.vtu`, `.pvd` and `.csv` files for ParaView. A `Picture` is a named field on a mesh."""

import base64
from collections.abc import Callable, Iterable, Mapping
from html import escape
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.meshing.layout import Layout, Picture
from fem_robust.meshing.mesh_arrays import DIMENSIONS
from fem_robust.storage.files import atomic

# Turns a chunk of an array's rows into the rows that VTK expects.
Convert = Callable[[np.ndarray], np.ndarray]

# VTK's number for each cell type, and its order of Basix's vertices. A "number" has no coordinates.
_CELLS = {
    "number": (1, [0]),
    "vertex": (1, [0]),
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
# The order of the vertices that reverses a cell's orientation.
_MIRRORS = {
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}

_TYPES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}
# So many rows are converted at once, so that they stay in the processor's cache.
_CHUNK = 1 << 13


def write(path: Path, pictures: list[Picture]) -> None:
    """Write fields that share a mesh as one `.vtu` file.

    The arrays are streamed in chunks, whereas meshio would hold several copies of a large mesh.
    """
    layout = pictures[0].layout
    vtk_type, order = _CELLS[layout.cell_type]
    count = len(layout.cells)
    with atomic(path) as partial, open(partial, "wb") as file:

        def element(tag: str, *arrays: tuple[str, np.ndarray, str, Convert]) -> None:
            file.write(f"<{tag}>\n".encode())
            for array in arrays:
                _write_array(file, *array)
            file.write(f"</{tag}>\n".encode())

        file.write(
            '<?xml version="1.0" encoding="utf-8"?>\n'
            '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            "<UnstructuredGrid>\n"
            f'<Piece NumberOfPoints="{len(layout.points)}" NumberOfCells="{count}">\n'.encode()
        )
        element("Points", ("Points", layout.points[:, :3], "<f8", _three_columns))
        offset_type = "<i8" if layout.cells.size >= 2**31 else "<i4"
        offsets = len(order) * np.arange(1, count + 1, dtype=offset_type)
        element(
            "Cells",
            ("connectivity", layout.cells, "<i4", lambda cells: _oriented(layout, cells)[:, order].ravel()),
            ("offsets", offsets, offset_type, np.asarray),
            ("types", np.broadcast_to(vtk_type, count), "|u1", np.asarray),
        )
        for tag, on_cells in (("PointData", False), ("CellData", True)):
            fields = [picture for picture in pictures if picture.on_cells == on_cells]
            element(tag, *((field.name, field.values, "<f8", _field) for field in fields))
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: BinaryIO, name: str, rows: np.ndarray, dtype: str, convert: Convert) -> None:
    """Write a `DataArray`: the size in bytes and then `convert(rows)`, as one text in base 64."""
    first = convert(rows[:1]).astype(dtype)
    components = f' NumberOfComponents="{first.shape[1]}"' if first.ndim > 1 else ""
    tag = f'<DataArray type="{_TYPES[dtype]}" Name="{escape(name)}"{components} format="binary">\n'
    file.write(tag.encode())
    pending = (first.nbytes * len(rows)).to_bytes(8, "little")
    for start in range(0, len(rows), _CHUNK):
        pending += convert(rows[start : start + _CHUNK]).astype(dtype, copy=False).tobytes()
        whole = len(pending) - len(pending) % 3  # Base 64 would pad anything but a multiple of 3 bytes.
        file.write(base64.b64encode(pending[:whole]))
        pending = pending[whole:]
    file.write(base64.b64encode(pending) + b"\n</DataArray>\n")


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


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Write arrays with a row for each line as a `.csv` file. Several entries in a row are numbered."""
    headings, tables = [], [array.reshape(len(array), -1) for array in columns.values()]
    for name, table in zip(columns, tables, strict=True):
        headings += [f"{name}_{column}" for column in range(table.shape[1])] if table.shape[1] > 1 else [name]
    lines = np.hstack(tables)
    with atomic(path) as partial:
        np.savetxt(partial, lines, "%.17g", ",", header=",".join(headings), comments="", encoding="utf-8")


def _oriented(layout: Layout, cells: Indices) -> Indices:
    """The `cells`, mirrored where they are left-handed, since VTK would give those a negative volume."""
    dimension = layout.points.shape[1]
    if layout.cell_type not in _MIRRORS or DIMENSIONS[layout.cell_type] != dimension:
        return cells
    neighbours = [1, 2, 4] if layout.cell_type == "hexahedron" else [1, 2, 3][:dimension]
    origins = layout.points.take(cells[:, 0], axis=0)
    a, b, *c = (layout.points.take(cells[:, corner], axis=0) - origins for corner in neighbours)
    volumes = np.einsum("ij,ij->i", np.cross(a, b), *c) if c else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    return np.where(volumes[:, None] < 0, cells[:, _MIRRORS[layout.cell_type]], cells)


def _three_columns(values: Array) -> Array:
    return np.pad(values, ((0, 0), (0, max(0, 3 - values.shape[1]))))


def _field(values: Array) -> Array:
    # ParaView takes only fields of three components for vectors.
    return values[:, 0] if values.shape[1] == 1 else _three_columns(values)
