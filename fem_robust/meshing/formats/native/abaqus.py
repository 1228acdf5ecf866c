"""Abaqus and CalculiX input files.

meshio knows neither parts, abbreviations nor most element types, keeps only the last *Node, and overwrites or
misplaces sets that are extended, nested or named on *Element.
"""

from collections import Counter

from fem_robust.meshing.formats.listing import Listing
from fem_robust.meshing.formats.native.abaqus_deck import TIES, Body, read_bodies
from fem_robust.meshing.formats.native.abaqus_elements import DISCRETE, BodyMesh
from fem_robust.meshing.formats.native.abaqus_sets import SetKey, Sets
from fem_robust.meshing.formats.source import Source


def parse_abaqus(source: Source) -> Listing:
    """List the nodes, elements, sets and surfaces of all instances in an input file."""
    bodies, listing = read_bodies(source), Listing(may_collapse=True)
    meshes = [BodyMesh(body, listing) for body in bodies]
    _add_sets(listing, bodies, Sets(bodies, meshes))
    _note_joints(listing, bodies, meshes)
    listing.note_loose_elements()
    return listing


def _add_sets(listing: Listing, bodies: list[Body], sets: Sets) -> None:
    dropped = []
    for key, names in _names(bodies, sets).items():
        if key in sets.dropped:
            dropped.append(names[-1])
            continue
        for name in names:
            for part in sets.parts[key]:
                if key[0] == "nodes":
                    listing.add_node_set(name, part.nodes)
                else:
                    listing.add_member(name, part)
    remedy = "Define each by numbers of nodes or elements, or by faces such as S1."
    listing.note_dropped("sets or surfaces", dropped, remedy)
    if incomplete := ", ".join(map(repr, dict.fromkeys(sets.incomplete))):
        listing.notes.append(
            f"The sets {incomplete} list nodes or elements that the mesh file lacks; these are left out."
        )


def _names(bodies: list[Body], sets: Sets) -> dict[SetKey, list[str]]:
    """A set has its own name, unless the assembly uses that. One of an instance is then `instance.name`.

    Sets of several instances that share a name have both names, and the short one means all of them.
    """
    model = len(bodies) - 1
    of_model = {name for _, body, name in sets.parts if body == model}
    users = Counter(name for _, name in {key[1:] for key in sets.parts})
    names: dict[SetKey, list[str]] = {}
    for key in sets.parts:
        _, body, name = key
        names[key] = [sets.spellings[name]] if body == model or name not in of_model else []
        if body != model and users[name] > 1:
            names[key].append(f"{bodies[body].name}.{sets.spellings[name]}")
    return names


def _note_joints(listing: Listing, bodies: list[Body], meshes: list[BodyMesh]) -> None:
    if (count := sum(bool(mesh.blocks) for mesh in meshes)) > 1:
        listing.notes.append(
            f"The {count} instances of the mesh file share no nodes, so they are separate bodies. "
            "To join them, merge them into one part."
        )
    cards = [card for body in bodies for card in body.cards]
    ties = [f"*{card.keyword}" for card in cards if card.keyword in TIES]
    listing.note_dropped("constraints", ties, "Cells are connected only where they share nodes.")
    kinds = [card.option("TYPE").upper() for card in cards if card.keyword == "ELEMENT"]
    listing.note_dropped("elements", filter(DISCRETE.match, kinds), "They are no part of the domain.")
