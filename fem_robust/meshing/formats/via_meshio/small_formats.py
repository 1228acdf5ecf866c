"""The formats that need only a few lines besides meshio."""

import re
from dataclasses import replace

import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import MAX_TAGS, PERIODIC_NOTE, Listing, damaged
from fem_robust.meshing.formats.parsing import normal_name, whole
from fem_robust.meshing.formats.source import Source, companion
from fem_robust.meshing.formats.via_meshio.conversion import (
    Converted,
    convert,
    convert_contents,
)

_MEDIT_SECTIONS = re.compile(
    r"Dimension|Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexah?edra"
)
_OTHER_REGIONS = "Give regions as functions of x, or their tags in a further file as `tags=`."


def parse_without_sets(kind: str, source: Source) -> Listing:
    """List the nodes and elements of a file in the format that meshio calls `kind`."""
    listing = convert(kind, source.path).listing()
    listing.notes.append(
        f"meshio does not read the sets or groups that this format may have. {_OTHER_REGIONS}"
    )
    return listing


def parse_medit(source: Source) -> Listing:
    """List a Medit file, text or binary, with its references as tags."""
    if source.path.suffix == ".meshb":
        mesh = convert("medit", source.path)
    else:
        (mesh,) = convert_contents("medit", [_plain_medit(source.text()).encode()])
    return _with_node_tags(mesh, "medit:ref")


def _plain_medit(text: str) -> str:
    """Keep the sections that meshio knows, laid out as it expects, and have it read in double precision."""
    parts = re.split(r"(?<!\S)([A-Z][a-zA-Z]\w+)(?!\S)", re.sub("#.*", "", text))
    lines = ["MeshVersionFormatted 2"]
    for keyword, body in zip(parts[1::2], parts[2::2], strict=True):
        if re.fullmatch(r"(Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ]\d", keyword):
            raise InputError(f"it has {keyword}, which meshio does not read. Export first-order elements.")
        if _MEDIT_SECTIONS.fullmatch(keyword):
            lines += [keyword, *body.split(maxsplit=1)]
    return "\n".join([*lines, "End\n"])


def _with_node_tags(mesh: Converted, name: str) -> Listing:
    """List tagged elements. If no facet has a tag, the nodes' tags stand for the boundary."""
    listing = mesh.listing(name)
    facet = max((block.dimension for block in mesh.blocks), default=0) - 1
    if name in mesh.point_data and all(dimension != facet for dimension, _ in listing.members):
        values = whole(mesh.point_data[name], "the tags of the nodes")
        tags = np.unique(values[values != 0])
        for tag in tags.tolist() if len(tags) <= MAX_TAGS else []:
            listing.add_node_set(tag, np.flatnonzero(values == tag))
    return listing


def parse_netgen(source: Source) -> Listing:
    """List a Netgen file with its materials and boundary conditions."""
    text = source.text()
    if re.search(r"(?m)^(facedescriptors|edgesegmentsgi3)", text):
        raise InputError(
            "it is in Netgen's newest format, which meshio does not read. "
            'Write it with `mesh.Export("mesh.msh", "Gmsh2 Format")`.'
        )
    # The colours come last, and meshio does not know all their sections.
    plain = re.split(r"(?m)^face_(?:colours|transparencies)", text)[0]
    listing = convert_contents("netgen", [plain.encode()])[0].listing("netgen:index")
    if re.search(r"^identifications\s+[1-9]", text, re.MULTILINE):
        listing.notes.append(PERIODIC_NOTE.format("identifications"))
    return listing


def parse_su2(source: Source) -> Listing:
    """List an SU2 file with its markers, which get the tags 1, 2, ... and keep their names."""
    text = source.text()
    if len(re.findall(r"^\s*NDIME", text, re.MULTILINE)) > 1:
        raise _several_zones()
    pieces = re.split(r"(?m)^[ \t]*MARKER_TAG *=(.*)", text)
    names = [normal_name(name.strip()) for name in pieces[1::2]]
    pieces[1::2] = [f"MARKER_TAG= {tag}" for tag in range(1, len(names) + 1)]
    listing = convert_contents("su2", ["".join(pieces).encode()])[0].listing("su2:tag")
    listing.names = {(dimension, tag): names[int(tag) - 1] for dimension, tag in listing.members}
    return listing


def parse_tetgen(source: Source) -> Listing:
    """List TetGen's .node and .ele files, with the markers of the nodes and the regions of the cells."""
    for suffix in (".node", ".ele"):
        path = companion(source.path.stem + suffix, source.folder)
        # meshio would wait for ever for the first line.
        if not re.search(rb"(?m)^\s*\d", path.read_bytes()):
            raise damaged(f"{path.name} holds no numbers")
    listing = _with_node_tags(convert("tetgen", path), "tetgen:ref")
    listing.notes.append(f"meshio does not read the markers in TetGen's .face file. {_OTHER_REGIONS}")
    return listing


def parse_tecplot(source: Source) -> Listing:
    """List a Tecplot text file of one zone."""
    zones = re.findall(r"(?im)^\s*ZONE\b", source.text())
    if not zones:
        raise InputError("it is no Tecplot file with a ZONE. Export the mesh in another format, such as MED.")
    if len(zones) > 1:
        raise _several_zones()
    return replace(convert("tecplot", source.path).listing(), may_collapse=True)


def parse_avs(source: Source) -> Listing:
    """List an AVS-UCD file with its materials as tags."""
    return convert("avsucd", source.path).listing("avsucd:material")


def _several_zones() -> InputError:
    return InputError("it has several zones, of which meshio would read one. Merge them, or export just one.")
