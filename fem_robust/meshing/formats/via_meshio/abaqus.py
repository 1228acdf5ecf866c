"""Abaqus and CalculiX input files.

meshio knows neither parts nor most element types, keeps only the last *Node, and overwrites or misplaces sets
that are extended, nested or named on *Element. So it gets each body as a plain deck: one *Node, the elements
under its own names of their types, and each list of numbers as a set of its own.
"""

import re
from collections import Counter

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.formats.listing import Block, Listing, elements_at
from fem_robust.meshing.formats.shapes import facet_of
from fem_robust.meshing.formats.source import Source
from fem_robust.meshing.formats.via_meshio.abaqus_deck import Body, read_bodies
from fem_robust.meshing.formats.via_meshio.abaqus_sets import SetKey, Sets, Share, element_key
from fem_robust.meshing.formats.via_meshio.conversion import Converted, convert_contents

# How the names of element types start, and meshio's type for each number that follows.
_TYPES = {
    r"(?:[A-Z]*C3D|Q3D|COH3D|SC|CSS)": {
        **{4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
        **{5: "pyramid", 6: "wedge", 15: "wedge15"},
    },
    r"(?:CPS|CPEG?|CG?AX|[A-Z]*C2D|[AD]C+AX|COH2D|COHAX|D?S|STRI|(?:SF)?M3D|R3D)": {
        **{3: "triangle", 6: "triangle6", 65: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    },
    r"(?:T[23]D|[AD]C+1D|R2D|RB[23]D|RAX)": {2: "line", 3: "line3"},
    r"(?:B|PIPE)[23]": {1: "line", 2: "line3", 3: "line"},
    r"(?:D?SAX|MG?AX)": {1: "line", 2: "line3"},
}
# Elements that fill no part of the domain.
_DISCRETE = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|JOINT|D?GAP|ITS")
_TIES = ("TIE", "EQUATION", "MPC", "CONTACTPAIR", "CONTACT", "EMBEDDEDELEMENT")


def parse_abaqus(source: Source) -> Listing:
    """List the nodes, elements, sets and surfaces of all instances in an input file."""
    bodies, listing = read_bodies(source), Listing()
    sets = Sets(bodies)
    decks = [_plain_deck(body, plain).encode() for body, plain in zip(bodies, sets.plain, strict=True)]
    meshes = convert_contents("abaqus", decks)
    lists: dict[tuple[int, str], Indices] = {}
    for position, (body, mesh) in enumerate(zip(bodies, meshes, strict=True)):
        first = listing.add_nodes(body.placed(mesh.points))
        mesh.blocks = [Block(block.shape, _ends_first(block, mesh.points) + first) for block in mesh.blocks]
        listing.blocks += mesh.blocks
        lists |= {(position, s.name): s.members + (first if s.kind == "nodes" else 0) for s in mesh.sets}
    _add_sets(listing, bodies, sets, meshes, lists)
    _note_joints(listing, bodies, meshes)
    listing.note_loose_elements()
    return listing


def _plain_deck(body: Body, sets: list[str]) -> str:
    nodes = [_plain_node(line) for card in body.cards if card.keyword == "NODE" for line in card.lines]
    lines = ["*NODE", *nodes]
    for number, card in enumerate(body.cards):
        if card.keyword == "ELEMENT" and card.lines and not _DISCRETE.match(card.option("TYPE").upper()):
            lines.append(f"*ELEMENT, TYPE={_meshio_type(card.option('TYPE'))}, ELSET={element_key(number)}")
            lines += card.lines
    return "\n".join([*lines, *sets, ""])


def _plain_node(line: str) -> str:
    """A coordinate that is left out is zero, and a normal may follow the three."""
    fields = [*line.upper().replace("D", "E").split(","), "", "", ""][:4]
    return ",".join(field if field.strip() else "0" for field in fields)


def _meshio_type(name: str) -> str:
    for start, types in _TYPES.items():
        match = re.fullmatch(start + r"([0-9]{1,2})(?:[A-Z][A-Z0-9]*)?", name.upper())
        if match is not None and int(match[1]) in types:
            return types[int(match[1])]
    raise InputError(
        f"it has elements of the type {name}, whose shape is not known. "
        "Give them the type of a plain solid, such as CPS3, CPS4, C3D4 or C3D8, or remove them."
    )


def _ends_first(block: Block, points: Array) -> Indices:
    """Abaqus lists the middle node of a line second, and meshio writes it last."""
    if block.shape != "interval" or block.nodes.shape[1] != 3:
        return block.nodes
    reach = np.linalg.norm(points[block.nodes[:, 1:]] - points[block.nodes[:, :1]], axis=2)
    return np.where(reach[:, :1] < reach[:, 1:], block.nodes[:, [0, 2, 1]], block.nodes)


def _add_sets(
    listing: Listing,
    bodies: list[Body],
    sets: Sets,
    meshes: list[Converted],
    lists: dict[tuple[int, str], Indices],
) -> None:
    dropped = []
    for key, names in _names(bodies, sets).items():
        parts = [
            part
            for share in sets.shares[key]
            for part in _parts(
                share, meshes[share.body], lists.get((share.body, share.key), np.empty(0, int))
            )
        ]
        understood = [part for part in parts if part is not None]
        if key in sets.dropped or len(understood) < len(parts):
            dropped.append(names[-1])
            continue
        for name in names:
            for part in understood:
                if key[0] == "nodes":
                    listing.add_node_set(name, part.nodes)
                else:
                    listing.add_member(name, part)
    remedy = "Define each by numbers of nodes or elements, or by faces such as S1."
    listing.note_dropped("sets or surfaces", dropped, remedy)


def _parts(share: Share, mesh: Converted, members: Indices) -> list[Block | None]:
    if share.take == "nodes":
        return [Block("point", members[:, None])]
    elements = elements_at(mesh.blocks, members)
    return [facet_of(part, share.take) if isinstance(share.take, int) else part for part in elements]


def _names(bodies: list[Body], sets: Sets) -> dict[SetKey, list[str]]:
    """A set has its own name, unless the assembly uses that. One of an instance is then `instance.name`.

    Sets of several instances that share a name have both names, and the short one means all of them.
    """
    model = len(bodies) - 1
    of_model = {name for _, body, name in sets.shares if body == model}
    users = Counter(name for _, name in {key[1:] for key in sets.shares})
    names: dict[SetKey, list[str]] = {}
    for key in sets.shares:
        _, body, name = key
        names[key] = [sets.spellings[name]] if body == model or name not in of_model else []
        if body != model and users[name] > 1:
            names[key].append(f"{bodies[body].name}.{sets.spellings[name]}")
    return names


def _note_joints(listing: Listing, bodies: list[Body], meshes: list[Converted]) -> None:
    solid = [body.name for body, mesh in zip(bodies, meshes, strict=True) if mesh.blocks]
    if len(solid) > 1:
        listing.notes.append(
            f"The {len(solid)} instances of the mesh file share no nodes, so they are separate bodies. "
            "To join them, merge them into one part."
        )
    cards = [card for body in bodies for card in body.cards]
    ties = [f"*{card.keyword}" for card in cards if card.keyword in _TIES]
    listing.note_dropped("constraints", ties, "Cells are connected only where they share nodes.")
    kinds = [card.options.get("TYPE", "").upper() for card in cards if card.keyword == "ELEMENT"]
    listing.note_dropped("elements", filter(_DISCRETE.match, kinds), "They are no part of the domain.")
