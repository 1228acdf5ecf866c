"""The formats that need only a few lines besides meshio."""

import re
from dataclasses import replace

import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import MAX_TAGS, PERIODIC_NOTE, Listing, damaged
from fem_robust.meshing.formats.parsing import normal_name, whole
from fem_robust.meshing.formats.source import Source, companion
from fem_robust.meshing.formats.via_meshio.conversion import Converted, convert, convert_content

_MEDIT_SECTIONS = re.compile(
    r"Dimension|Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexah?edra"
)
# The keywords that may list elements. Those with "On" or "At" only refer to elements.
_MEDIT_ELEMENTS = re.compile(r"(?i:edge|tri|quad|tet|pri[sm]|penta|pyr|hex|poly)(?!\w*(On|At|Ordering))\w*")
# The names that meshio knows in Kratos's files, without their numbers of nodes, by dimension and that number.
_KRATOS_SHAPES = {
    **{(1, count): "Line2D" for count in (2, 3)},
    **{(2, count): "Triangle2D" for count in (3, 6)},
    **{(2, count): "Quadrilateral2D" for count in (4, 8, 9)},
    **{(3, count): "Tetrahedra3D" for count in (4, 10)},
    **{(3, count): "Hexahedra3D" for count in (8, 20, 27)},
    (3, 6): "Prism3D",
}
_OTHER_REGIONS = "Give regions as functions of x, or their tags in a further file as `tags=`."


def parse_without_sets(kind: str, source: Source) -> Listing:
    """List the nodes and elements of a file in the format that meshio calls `kind`."""
    mend = {"mdpa": _plain_kratos, "permas": _plain_permas}.get(kind)
    mesh = convert(kind, source.path) if mend is None else convert_content(kind, mend(source.text()).encode())
    listing = mesh.listing()
    listing.notes.append(
        f"meshio does not read the sets or groups that this format may have. {_OTHER_REGIONS}"
    )
    return listing


def _plain_kratos(text: str) -> str:
    """meshio ignores the numbers of nodes, and guesses the shape of an `Element3D6N` from the 6 alone."""
    text = re.sub("//.*", "", text)
    blocks = re.findall(r"(?s)Begin Nodes(.*?)End Nodes", text)
    numbers = [line.split()[0] for block in blocks for line in block.split("\n") if line.strip()]
    if len(blocks) > 1 or numbers != [str(number + 1) for number in range(len(numbers))]:
        raise InputError("its nodes are not one list numbered from 1, as meshio assumes. Renumber them.")

    def with_shape(match: re.Match[str]) -> str:
        dimension, count = int(match[2]) - (match[1] == "Conditions"), int(match[3])
        if (dimension, count) not in _KRATOS_SHAPES:
            return match[0]
        return f"Begin {match[1]} {_KRATOS_SHAPES[dimension, count]}{count}"

    return re.sub(r"Begin (Elements|Conditions) +\w*?([23])D(\d\d?)N\w*", with_shape, text)


def _plain_permas(text: str) -> str:
    blocks = re.findall(r"(?im)^\s*\$COOR.*", text)
    if len(blocks) > 1 or re.search(r"(?i)\b(CYL|SPH|RSYS)", "".join(blocks)):
        raise InputError(
            "it has several $COOR blocks, or local coordinates, which meshio would misread. "
            "Export all nodes in one block, in Cartesian coordinates."
        )
    # meshio ends the nodes at a comment, and passes over a keyword that is indented.
    return re.sub(r"(?m)^[ \t]*(!.*\n|(?=\$))", "", text)


def parse_medit(source: Source) -> Listing:
    """List a Medit file, text or binary, with its references as tags."""
    if source.path.suffix == ".meshb":
        mesh = convert("medit", source.path)
    else:
        mesh = convert_content("medit", _plain_medit(source.text()).encode())
    return _with_node_tags(mesh, "medit:ref")


def _plain_medit(text: str) -> str:
    """Keep the sections that meshio knows, laid out as it expects, and have it read in double precision."""
    parts = re.split(r"(?<!\S)([a-zA-Z]{2}\w+)(?!\S)", re.sub('#.*|".*"', "", text))
    lines = ["MeshVersionFormatted 2"]
    for keyword, body in zip(parts[1::2], parts[2::2], strict=True):
        if _MEDIT_SECTIONS.fullmatch(keyword):
            lines += [keyword, *body.upper().replace("D", "E").split(maxsplit=1)]
        elif _MEDIT_ELEMENTS.fullmatch(keyword) and body.split() not in ([], ["0"]):
            raise InputError(
                f"it has {keyword}, which are not read. Export first-order elements, under the keywords "
                "Edges, Triangles, Quadrilaterals, Tetrahedra, Pyramids, Prisms and Hexahedra."
            )
    return "\n".join([*lines, "End\n"])


def _with_node_tags(mesh: Converted, name: str) -> Listing:
    """List tagged elements. If no facet has a tag other than 0, the nodes' tags stand for the boundary."""
    listing = mesh.listing(name)
    facet = max((block.dimension for block in mesh.blocks), default=0) - 1
    if name in mesh.point_data and all(dimension != facet or tag == 0 for dimension, tag in listing.members):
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
    listing = convert_content("netgen", plain.encode()).listing("netgen:index", untagged=0)
    if re.search(r"^identifications\s+[1-9]", text, re.MULTILINE):
        listing.notes.append(PERIODIC_NOTE.format("identifications"))
    return listing


def parse_su2(source: Source) -> Listing:
    """List an SU2 file with its markers, which get the tags 1, 2, ... and keep their names."""
    text = source.text()
    if len(re.findall(r"^\s*NDIME", text, re.MULTILINE)) > 1:
        raise _several_zones()
    # Transformations and deformation boxes are no mesh. meshio needs "=" right after a keyword.
    text = re.sub(r"(?s)\b(NPERIODIC|FFD_NBOX).*?(?=\bN(MARK|ELEM|POIN)|\Z)", "", re.sub("%.*", "", text))
    text = re.sub(r"\n\s*", "\n", re.sub(r"[ \t]+=", "=", text))
    pieces = re.split(r"(?m)^MARKER_TAG=(.*)", text)
    names = [normal_name(name.strip()) for name in pieces[1::2]]
    pieces[1::2] = [f"MARKER_TAG= {tag}" for tag in range(1, len(names) + 1)]
    listing = convert_content("su2", "".join(pieces).encode()).listing("su2:tag", untagged=0)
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
