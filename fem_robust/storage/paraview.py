"""Writers of `.vtu`, `.pvd` and `.csv` files for ParaView. A `Picture` is a named field on a mesh."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fem_robust.arrays import Array, Indices
from fem_robust.meshing.layout import Picture
from fem_robust.meshing.mesh_arrays import DIMENSIONS
from fem_robust.parallel import blocks
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.storage.atomic_files import SharedFile, atomic, shared_file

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


def write(path: Path, pictures: list[Picture], group: RankGroup = SERIAL) -> None:
    """Write fields that share a mesh as one `.vtu` file. Collective in the `group`.

    The arrays are streamed in chunks, whereas meshio would hold several copies of a large mesh.
    """
    layout = pictures[0].layout
    if layout.group.size < group.size:
        return group.on_root(lambda: write(path, pictures))
    vtk_type, order = _CELLS[layout.cell_type]
    first, numbers = blocks.starts(group, len(layout.cells)), np.arange(len(layout.cells))
    point_count = group.count(len(layout.points))
    points, corners = blocks.fetched(group, layout.points, layout.cells)

    def connectivity(rows: Indices) -> Indices:
        cells, left_handed = layout.cells[rows], _left_handed(layout.cell_type, points, corners[rows])
        cells[left_handed] = cells[left_handed][:, _MIRRORS.get(layout.cell_type, order)]
        return cells[:, order].ravel()

    with shared_file(path, group) as file:

        def element(tag: str, *arrays: tuple[str, np.ndarray, str, Convert]) -> None:
            file.write(f"<{tag}>\n".encode())
            for array in arrays:
                _write_array(file, *array)
            file.write(f"</{tag}>\n".encode())

        file.write(
            '<?xml version="1.0" encoding="utf-8"?>\n'
            '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            "<UnstructuredGrid>\n"
            f'<Piece NumberOfPoints="{point_count}" NumberOfCells="{first[-1]}">\n'.encode()
        )
        element("Points", ("Points", layout.points[:, :3], "<f8", _three_columns))
        offset_type = "<i8" if first[-1] * len(order) >= 2**31 else "<i4"
        element(
            "Cells",
            ("connectivity", numbers, "<i4", connectivity),
            ("offsets", numbers, offset_type, lambda rows: len(order) * (first[group.rank] + rows + 1)),
            ("types", np.broadcast_to(vtk_type, len(numbers)), "|u1", np.asarray),
        )
        for tag, on_cells in (("PointData", False), ("CellData", True)):
            fields = [picture for picture in pictures if picture.on_cells == on_cells]
            element(tag, *((field.name, field.values, "<f8", _field) for field in fields))
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: SharedFile, name: str, rows: np.ndarray, dtype: str, convert: Convert) -> None:
    """Write a `DataArray`: the size in bytes and then `convert(rows)`, as one text in base 64.

    That encodes 3 bytes at a time. So each chunk, and each rank, leaves what remains to the next.
    """

    def raw(some: np.ndarray) -> bytes:
        return convert(some).astype(dtype, copy=False).tobytes()

    def chunks(pending: bytes) -> Iterator[bytes]:
        for start in range(0, max(1, len(rows)), _CHUNK):
            pending += raw(rows[start : start + _CHUNK])
            whole = len(pending) - len(pending) % 3
            yield base64.b64encode(pending[:whole])
            pending = pending[whole:]

    def remainder(rank: int) -> bytes:
        """The bytes before a rank's that do not fill a triple."""
        before = header + b"".join(tails[:rank])
        return before[len(before) - (len(header) + sum(sizes[:rank])) % 3 :]

    group, first = file.group, convert(rows[:1])
    sizes, tails = zip(*group.allgather((len(raw(rows[:1])) * len(rows), raw(rows[-2:]))), strict=True)
    header = sum(sizes).to_bytes(8, "little")
    components = f' NumberOfComponents="{first.shape[1]}"' if first.ndim > 1 else ""
    tag = f'<DataArray type="{_TYPES[dtype]}" Name="{escape(name)}"{components} format="binary">\n'
    file.write(tag.encode())
    pending = remainder(group.rank) if group.rank else header
    file.append(chunks(pending), 4 * ((len(pending) + sizes[group.rank]) // 3))
    file.write(base64.b64encode(remainder(group.size)) + b"\n</DataArray>\n")


def write_series(path: Path, times: Array, frames: Iterable[list[Picture]], group: RankGroup) -> None:
    """Write a `.pvd` file, and the fields at each time into a folder beside it."""
    folder = path.with_suffix(".pieces")
    folder.mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, pictures) in enumerate(zip(times.tolist(), frames, strict=True)):
        file = f"{folder.name}/{index:04d}.vtu"
        write(path.parent / file, pictures, group)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    ElementTree.indent(root)
    with shared_file(path, group) as index_file:
        index_file.write(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Write arrays with a row for each line as a `.csv` file. Several entries in a row are numbered."""
    headings, tables = [], [array.reshape(len(array), -1) for array in columns.values()]
    for name, table in zip(columns, tables, strict=True):
        headings += [f"{name}_{column}" for column in range(table.shape[1])] if table.shape[1] > 1 else [name]
    lines = np.hstack(tables)
    with atomic(path) as partial:
        np.savetxt(partial, lines, "%.17g", ",", header=",".join(headings), comments="", encoding="utf-8")


def _left_handed(cell_type: str, points: Array, cells: Indices) -> NDArray[np.bool_]:
    """The `cells` to which VTK would give a negative volume."""
    dimension = points.shape[1]
    if cell_type not in _MIRRORS or DIMENSIONS[cell_type] != dimension:
        return np.zeros(len(cells), bool)
    neighbours = [1, 2, 4] if cell_type == "hexahedron" else [1, 2, 3][:dimension]
    origins = points.take(cells[:, 0], axis=0)
    a, b, *c = (points.take(cells[:, corner], axis=0) - origins for corner in neighbours)
    volumes = np.einsum("ij,ij->i", np.cross(a, b), *c) if c else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    return volumes < 0


def _three_columns(values: Array) -> Array:
    return np.pad(values, ((0, 0), (0, max(0, 3 - values.shape[1]))))


def _field(values: Array) -> Array:
    # ParaView takes only fields of three components for vectors.
    return values[:, 0] if values.shape[1] == 1 else _three_columns(values)
