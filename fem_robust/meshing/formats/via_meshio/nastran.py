"""Nastran's bulk data, with the property ids as tags.

meshio passes over the cards that it does not know, and takes the fields after an element's nodes for further
nodes. So it gets only the nodes and elements, and an element that it would miss is refused.
"""

import re
from collections.abc import Iterator

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import Listing, damaged
from fem_robust.meshing.formats.source import Source
from fem_robust.meshing.formats.via_meshio.conversion import convert_contents
from fem_robust.meshing.formats.via_meshio.includes import expanded_text

_INCLUDE = re.compile(r"(?im)^[ \t]*INCLUDE[ \t]+(?P<file>'[^']*'|\S+).*")
# For each card with further fields after its nodes, the number of nodes to keep. All are on its first line.
_NODES_KEPT = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM"], 2),
    **dict.fromkeys(["CTRIA3", "CTRIAR"], 3),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR"], 4),
    **dict.fromkeys(["CTRIA6", "CTRIAX6", "CTRAX6", "CQUAD8", "CQUAD9"], 6),
}
_SOLIDS = ("CTETRA", "CPYRAM", "CPYRA", "CPENTA", "CHEXA")
# Cards that may be part of the domain, so that it would have a hole without them.
_DOMAIN = re.compile("C(TRIA|TRAX|QUAD|QDMEM|TRMEM|PLST|SHEAR|TETRA|PYRA|PENTA|HEX|IHEX|IFQUAD|IFHEX|IFPENT)")
_SETS = re.compile(r"SET\d?|SPC1?|BSURFS?")
_FIELD = 8


def parse_nastran(source: Source) -> Listing:
    """List the grid points and elements of a Nastran file in small, large or free fields."""
    text = re.sub(r"\$.*", "", expanded_text(source, _INCLUDE)).upper().expandtabs(_FIELD)
    *control, bulk = re.split(r"(?m)^ *BEGIN +BULK.*", text)
    bulk, *rest = re.split(r"(?m)^ *ENDDATA", bulk)
    if control and not rest:
        raise damaged("BEGIN BULK has no ENDDATA")
    if len(control) > 1 or re.search(r"(?m)^ *BEGIN", bulk):
        raise InputError("it has superelements or modules, each with its own numbers. Export it as one part.")
    cards = list(_cards(bulk))
    names = dict.fromkeys(name for name, _ in cards)
    _require_known(list(names))
    kept = [line for name, lines in cards for line in _for_meshio(name, lines)]
    if not any(name.startswith("GRID") for name in names):
        raise InputError("it has no GRID cards. Give the file with the bulk data of the mesh.")
    (mesh,) = convert_contents("nastran", ["\n".join(["BEGIN BULK", *kept, "ENDDATA\n"]).encode()])
    systems = [_field(lines[0], 2) for name, lines in cards if name in ("GRID", "GRDSET")]
    systems += [_field(lines[0], 2, 2 * _FIELD) for name, lines in cards if name == "GRID*"]
    if any(system.strip("0") for system in systems):
        raise InputError(
            "it has grid points in local coordinate systems. Export them in the basic system, 0."
        )
    listing = mesh.listing("nastran:ref")
    listing.note_loose_elements()
    listing.note_dropped(
        "cards", filter(_SETS.fullmatch, names), "Name regions by property ids, or by functions of x."
    )
    if not rest:
        listing.notes.append("The mesh file has no ENDDATA, so it may have been cut short.")
    return listing


def _field(line: str, position: int, width: int = _FIELD) -> str:
    if "," in line:
        return "".join(line.split(",")[position : position + 1]).strip()
    start = _FIELD + (position - 1) * width
    return line[max(start, 0) : start + width].strip()


def _cards(bulk: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the name and the lines of each card. Every continuation gets the mark that meshio looks for."""
    name, lines = "", list[str]()
    for line in filter(str.strip, bulk.split("\n")):
        first = _field(line, 0)
        if first[:1] in ("+", "*"):
            lines.append(line.lstrip() if "," in line else first[0] + line[1:])
        elif not first:
            lines.append("+" + (line.lstrip() if "," in line else line[1:]))
        else:
            yield name, lines
            name, lines = first.replace(" *", "*").split()[0], [line]
    yield name, lines


def _require_known(names: list[str]) -> None:
    unknown = [name for name in names if _DOMAIN.match(name) and name not in (*_NODES_KEPT, *_SOLIDS)]
    if unknown:
        raise InputError(
            f"it has {', '.join(unknown)} cards, which meshio does not read. "
            "Export the elements in small or free fields, as CTRIA3, CQUAD4, CTETRA or CHEXA."
        )


def _for_meshio(name: str, lines: list[str]) -> list[str]:
    if name in _NODES_KEPT:
        return [",".join(_field(lines[0], position) for position in range(3 + _NODES_KEPT[name]))]
    if name in ("GRID", "GRID*", *_SOLIDS):
        return [line.rstrip() if "," in line else line[: 10 * _FIELD].ljust(9 * _FIELD) for line in lines]
    return []
