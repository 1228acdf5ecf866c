"""From the members that a file lists to the groups of its mesh."""

from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array
from fem_robust.meshing.arrays import DIMENSIONS, Group, Indices
from fem_robust.meshing.formats.listing import GroupKey, Listing
from fem_robust.meshing.formats.node_sets import Spans
from fem_robust.meshing.formats.soundness import distinct, local_entities, row_keys


def find_groups(
    listing: Listing, shape: str, points: Array, cells: Indices, members: dict[GroupKey, list[Indices]]
) -> tuple[tuple[Group, ...], list[str]]:
    """Return the groups and notes on them. In `members`, -1 stands for a node that no cell uses."""
    groups, notes = {}, []
    for dimension in range(DIMENSIONS[shape] + 1):
        keys = [key for key in members | listing.names if key[0] == dimension]
        keys.sort(key=lambda key: (isinstance(key[1], str), key[1]))
        listed = [members.get(key, []) for key in keys]
        for key, rows, kept in zip(keys, listed, in_mesh(shape, cells, dimension, listed), strict=True):
            tag, name = (None, key[1]) if isinstance(key[1], str) else (key[1], listing.names.get(key))
            if name is not None or len(kept):
                groups[key] = Group(dimension, tag, name, distinct(kept))
            if lost := sum(np.count_nonzero(part.max(axis=1) >= 0) for part in rows) - len(kept):
                notes.append(
                    f"Group {name or tag!r} has elements that are not part of any cell ({lost} found); "
                    f"they are left out. {listing.advice.embed}"
                )
    node_sets = [key for key in groups if key in listing.node_sets]
    facets = _span(groups, node_sets, Spans(shape, points, cells), DIMENSIONS[shape] - 1)
    notes += [note for key in node_sets for note in _corner_notes(groups[key], DIMENSIONS[shape])]
    return tuple(sorted([*groups.values(), *facets], key=lambda group: group.dimension)), notes


def _span(groups: dict[GroupKey, Group], node_sets: list[GroupKey], spans: Spans, facet: int) -> list[Group]:
    """Give the node sets in `groups` what they span, and return their facets. The file's own facets win."""
    names = {group.name for group in groups.values() if group.dimension == facet > 0} - {None}
    facets = []
    for key in node_sets:
        nodes = groups[key]
        if facet > 0 and (facet, nodes.tag) in groups:
            nodes = replace(nodes, tag=None)
        if nodes.name not in names and (nodes.name, nodes.tag) != (None, None):
            groups[key] = replace(nodes, spans=spans.of(nodes))
            facets += [part for part in groups[key].spans if part.dimension == facet]
    return facets


def _corner_notes(nodes: Group, dimension: int) -> list[str]:
    """Tell of a set that is no volume, and yet fills cells: a surface inside the mesh does where it bends."""
    filled = next((part.entities for part in nodes.spans if part.dimension == dimension), None)
    if filled is None or dimension == 1 or np.isin(nodes.entities, filled).all():
        return []
    return [
        f"The node set {nodes.name or nodes.tag!r} has all the vertices of some cells ({len(filled)} found), "
        "so it stands for these cells and all their facets. To mean only a surface, name that by its facets."
    ]


def in_mesh(shape: str, cells: Indices, dimension: int, groups: list[list[Indices]]) -> list[Indices]:
    """Return for each group those of its elements that are entities of the mesh, with sorted vertices."""
    if not groups:
        return []
    local = local_entities(shape, dimension)
    none = np.empty((0, len(local[0])), dtype=np.int64)
    fitting = [
        np.concatenate(
            [none, *(part[part.min(axis=1) >= 0] for part in parts if part.shape[1] == len(local[0]))]
        )
        for parts in groups
    ]
    wanted = np.sort(np.concatenate(fitting), axis=1)
    touched = np.zeros(cells.max() + 1, dtype=bool)
    touched[wanted] = True
    marks = touched[cells]
    present = np.concatenate([cells[marks[:, entity].all(axis=1)][:, entity] for entity in local])
    keys = row_keys(np.concatenate([wanted, np.sort(present, axis=1)]))
    found = np.isin(keys[: len(wanted)], keys[len(wanted) :])
    ends = np.cumsum([len(rows) for rows in fitting])[:-1]
    return [rows[keep] for rows, keep in zip(np.split(wanted, ends), np.split(found, ends), strict=True)]
