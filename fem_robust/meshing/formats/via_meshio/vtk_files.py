"""VTK's unstructured grids, in XML (.vtu) and in the legacy format (.vtk). Their tags are cell data."""

import re

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import Listing, damaged
from fem_robust.meshing.formats.parsing import decode, normal_name
from fem_robust.meshing.formats.source import Source
from fem_robust.meshing.formats.via_meshio.conversion import Converted, convert_content
from fem_robust.meshing.formats.xml_text import require_plain_entities

_PHYSICAL = "gmsh:physical"
# What Gmsh, VMTK and OpenGeoSys call their tags, and meshio those of other formats.
_USUAL_TAGS = (_PHYSICAL, "CellEntityIds", "MaterialIDs", "medit:ref", "nastran:ref", "cell_tags")
_BOOKKEEPING = re.compile(r"vtk|gmsh:(?!physical)|(Global|Pedigree)\w*Id")
_ONE_GRID = "In ParaView, apply Merge Blocks or Clean to Grid on one process, and save the result as .vtu."


def parse_vtu(source: Source) -> Listing:
    """List a .vtu file of one piece."""
    markup, mark, appended = source.data().partition(b"<AppendedData")
    text = decode(markup)
    require_plain_entities(text)
    kind = re.search(r"""<VTKFile[^>]*\stype\s*=\s*["'](\w*)""", text)
    if kind is not None and kind[1] != "UnstructuredGrid":
        raise InputError(f"it is a VTK file of the type {kind[1]}, not one unstructured grid. {_ONE_GRID}")
    if len(re.findall(r"<Piece\s", text)) > 1:
        raise InputError(f"it has several pieces, of which meshio would read only the last. {_ONE_GRID}")
    # meshio refuses versions from 2.0, which changed only the order of nodes that are no vertices.
    text = re.sub(r"""(<VTKFile[^>]*)\sversion\s*=\s*["'][\d.]*["']""", r"\1", text, count=1)
    text = re.sub(r"\A\s*(<\?xml[^>]*>)?", "", text)
    return _with_tags(convert_content("vtu", text.encode() + mark + appended), source)


def parse_vtk(source: Source) -> Listing:
    """List a legacy .vtk file, text or binary."""
    data = source.data().lstrip()
    if re.search(rb"(?i)DATASET\s+POLYDATA", data[:1024]):
        raise InputError(f"it is VTK's POLYDATA, not an unstructured grid. {_ONE_GRID}")
    if re.search(rb"(?i)[\r\n]\s*ASCII\s", data[:1024]):
        data = source.text().lstrip().encode()
    mesh = convert_content("vtk", data)
    announced = re.search(rb"\nCELL_TYPES +(\d{1,18})", data)
    if announced is not None and int(announced[1]) != mesh.element_count:
        raise damaged(f"it announces {int(announced[1])} cells, and meshio finds {mesh.element_count}")
    listing = _with_tags(mesh, source)
    if b"\nCELL_DATA" in data and not mesh.cell_data:
        listing.notes.append(
            "meshio finds no tags in the cell data of this file. To use any, save it as .vtu."
        )
    return listing


def _with_tags(mesh: Converted, source: Source) -> Listing:
    """The usual or the first array of integers gives the tags, and the others groups `name:value`."""
    names = [
        name
        for name, values in mesh.cell_data.items()
        if (values.dtype.kind in "iu" or source.for_tags or name in _USUAL_TAGS)
        and not _BOOKKEEPING.match(name)
        and mesh.holds_tags(name)
    ]
    if not names:
        return mesh.listing()
    first, *others = sorted(names, key=lambda name: name not in _USUAL_TAGS)
    listing = mesh.listing(first, untagged=0 if first == _PHYSICAL else None)
    for name in others:
        for value, part in mesh.by_value(name):
            listing.add_member(normal_name(f"{name}:{value}"), part)
    if others:
        listing.notes.append(
            f"The cell data {first!r} gives the tags; the groups of {', '.join(map(repr, others))} "
            f"have names such as '{others[0]}:{int(mesh.cell_data[others[0]][0])}'."
        )
    return listing
