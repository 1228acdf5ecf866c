"""XDMF files as meshio and DOLFINx write them.

meshio cannot read the tags that DOLFINx writes, and DOLFINx cannot read what meshio compresses.
"""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.arrays import Indices, Numbers
from fem_robust.meshing.formats.listing import VERTEX_COUNTS, Block, Listing, damaged
from fem_robust.meshing.formats.parsing import decode, is_whole, normal_name, similar_records, whole
from fem_robust.meshing.formats.xdmf_data import Arrays, is_integer, load_items

_SHAPES = {
    **{shape: shape for shape in VERTEX_COUNTS},
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
}
_MIXED_CODES = {
    1: "Polyvertex",
    2: "Polyline",
    4: "Triangle",
    5: "Quadrilateral",
    6: "Tetrahedron",
    7: "Pyramid",
    8: "Wedge",
    9: "Hexahedron",
    34: "Edge_3",
    35: "Quadrilateral_9",
    36: "Triangle_6",
    37: "Quadrilateral_8",
    38: "Tetrahedron_10",
    39: "Pyramid_13",
    40: "Wedge_15",
    41: "Wedge_18",
    48: "Hexahedron_20",
    49: "Hexahedron_24",
    50: "Hexahedron_27",
}
_PHYSICAL = "gmsh:physical"
# Cell data with more distinct values numbers the cells. A group for each would be slow and useless.
_MAX_TAGS = 10_000


def parse_xdmf(data: bytes, folder: Path) -> Listing:
    """List the nodes, elements and tags of the first mesh in an XDMF file that lies in `folder`."""
    root, listing = _parse_xml(_text(data)), Listing()
    mesh, *others = _grids(root, listing)
    tags = {grid: _tag_attribute(grid, listing, strict=grid is mesh) for grid in (mesh, *others)}
    tagged = {grid: attribute for grid, attribute in tags.items() if attribute is not None}
    items = [_item(mesh, "Geometry"), *(_item(grid, "Topology") for grid in dict.fromkeys([mesh, *tagged]))]
    arrays = load_items(items + [_item(attribute, ".") for attribute in tagged.values()], folder)
    listing.points = _points(mesh, arrays)
    listing.numbers = np.arange(len(listing.points))
    listing.blocks = _blocks(mesh, arrays)
    for grid, attribute in tagged.items():
        blocks = listing.blocks if grid is mesh else _blocks(grid, arrays)
        _add_tags(listing, attribute.get("Name", "tags"), blocks, arrays[_item(attribute, ".")].ravel())
    _add_names(listing, root)
    return listing


def _text(data: bytes) -> str:
    declared = re.match(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w-]+)""", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, UnicodeError):
            return decode(data, declared[1].decode())
    return decode(data)


def _parse_xml(text: str) -> Element:
    # ElementTree follows neither DTDs nor includes, but it would expand what the file itself declares.
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise InputError("it declares XML entities or defaults, which are not expanded. Write them out.")
    if "\0" in text:
        raise damaged("its XML holds a zero byte")
    try:
        return ElementTree.fromstring(text.strip().removesuffix("\x1a"))
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not well formed: {error}") from None


def _grids(root: Element, listing: Listing) -> list[Element]:
    """Return the first grid with points of its own, then the grids that borrow these points."""
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise InputError(
            "it has no Grid with both a Topology and a Geometry, and other XML files are not included. "
            "Write the mesh and its tags into one XDMF file."
        )
    mesh, name = meshes[0], meshes[0].get("Name", "")
    if any(other.get("Name", "") != name for other in meshes):
        listing.notes.append(f"The file holds several meshes; the first, {name!r}, is used.")
    return [mesh, *(grid for grid in grids if _borrows_points(grid, name))]


def _borrows_points(grid: Element, mesh_name: str) -> bool:
    if grid.find("Geometry/DataItem") is not None or any("href" in child.attrib for child in grid):
        return False
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    return all(name == mesh_name for name in re.findall(r"""@Name=["']([^"']*)""", pointers))


def _item(parent: Element, path: str) -> Element:
    items = parent.findall(f"{path}/DataItem")
    if len(items) != 1:
        raise InputError(
            f"a {parent.tag if path == '.' else path} has {len(items)} DataItems instead of one. "
            "Write it as an unstructured mesh with meshio or DOLFINx."
        )
    return items[0]


def _tag_attribute(grid: Element, listing: Listing, *, strict: bool) -> Element | None:
    """Choose the cell data that holds the tags.

    With `strict` it must be declared as integers. DOLFINx declares no type, but has a grid only for tags.
    """
    found = {}
    for attribute in grid.findall("Attribute"):
        name, item = attribute.get("Name", ""), attribute.find("DataItem")
        if item is None or attribute.get("Center") != "Cell":
            continue
        if name == _PHYSICAL:
            return attribute
        scalar = item.get("Dimensions", "").split()[1:] in ([], ["1"])
        if scalar and not name.startswith("gmsh:") and (is_integer(item) or not strict):
            found[name] = attribute
    if len(found) > 1:
        listing.notes.append(f"Of the cell data {', '.join(map(repr, found))}, the first gives the tags.")
    return next(iter(found.values()), None)


def _points(grid: Element, arrays: Arrays) -> Array:
    geometry = grid.findall("Geometry")[0]
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    values = arrays[_item(grid, "Geometry")]
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"its GeometryType {kind!r} is not supported. Write the points as XY or XYZ.")
    if values.size % len(kind) or values.shape[1:] not in ((), (len(kind),)):
        raise damaged(f"its points do not have the {len(kind)} coordinates of the type {kind}")
    return values.reshape(-1, len(kind)).astype(np.float64)


def _element_type(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"([a-z]+)(?:_([0-9]{1,4}))?", name.lower())
    if match and match[1] in _SHAPES:
        shape = _SHAPES[match[1]]
        return shape, max(int(match[2] or 0), VERTEX_COUNTS[shape])
    raise InputError(
        f"its TopologyType {name!r} is not supported. "
        "Write an unstructured mesh of lines, triangles, quadrilaterals, tetrahedra or hexahedra."
    )


def _blocks(grid: Element, arrays: Arrays) -> list[Block]:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", ""))
    values = whole(arrays[_item(grid, "Topology")], "a Topology")
    if name.lower() == "mixed":
        return _mixed_blocks(values.ravel())
    shape, node_count = _element_type(name)
    if values.size % node_count or values.shape[1:] not in ((), (node_count,)):
        raise damaged(f"its elements do not have the {node_count} nodes of the type {name}")
    return [Block(shape, values.reshape(-1, node_count))]


def _mixed_blocks(values: Indices) -> list[Block]:
    blocks = []
    while len(values):
        code = int(values[0])
        shape, node_count = _element_type(_MIXED_CODES.get(code, f"Mixed, with the code {code}"))
        # Polyvertices and polylines state their number of nodes after the code.
        header = 2 if code in (1, 2) else 1
        rows = similar_records(values, header + node_count, slice(0, header), "a Topology")
        if header == 2 and rows[0, 1] != node_count:
            raise InputError("it has a Polyline or Polyvertex of several parts. Write each as an element.")
        blocks.append(Block(shape, rows[:, header:]))
        values = values[rows.size :]
    return blocks


def _add_tags(listing: Listing, name: str, blocks: list[Block], values: Numbers) -> None:
    sizes = [len(block.nodes) for block in blocks]
    if len(values) != sum(sizes):
        raise damaged(f"{name!r} has {len(values)} values for {sum(sizes)} elements")
    if not is_whole(values) or len(np.unique(values)) > _MAX_TAGS:
        listing.notes.append(f"The cell data {name!r} is ignored: tags are up to {_MAX_TAGS} whole numbers.")
        return
    taken, renamed = set(listing.members), set()
    for block, tags in zip(blocks, np.split(values.astype(np.int64), np.cumsum(sizes))[:-1], strict=True):
        for tag, part in block.by_tag(tags).items():
            if (block.dimension, tag) in taken:
                # The same number in two sets of tags need not mean the same part.
                label = normal_name(f"{name}:{tag}")
                renamed.add(label)
                listing.add_member(label, part)
            elif tag != 0 or name != _PHYSICAL:
                listing.add_member(tag, part)
    if renamed:
        labels = ", ".join(map(repr, sorted(renamed)))
        listing.notes.append(f"{name!r} reuses the numbers of earlier tags; these groups are named {labels}.")


def _add_names(listing: Listing, root: Element) -> None:
    """Read Gmsh's names from meshio's field data: `<map key="inlet" dim="1">7</map>`, often as CDATA."""
    entries = list(root.iter("map"))
    for information in root.iter("Information"):
        if "<map" in (information.text or ""):
            entries += _parse_xml(information.text or "").iter("map")
    for entry in entries:
        name, dimension, tag = entry.get("key"), entry.get("dim", ""), (entry.text or "").strip()
        if name and re.fullmatch("[0-3]", dimension) and re.fullmatch("-?[0-9]{1,18}", tag):
            listing.names[int(dimension), int(tag)] = normal_name(name)
