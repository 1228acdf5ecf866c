"""From what a file lists to a checked mesh that does not depend on how the file was saved."""

import numpy as np
from numpy.typing import NDArray

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.arrays import DIMENSIONS, Group, Indices, MeshArrays
from fem_robust.meshing.formats.listing import VERTEX_COUNTS, Block, GroupKey, Listing, damaged
from fem_robust.meshing.formats.soundness import FACETS, check_cells, row_keys

_TO_BASIX = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_ADD_PHYSICAL = {
    0: "add a Physical Surface (in 3D, a Physical Volume)",
    2: "add a Physical Surface",
    3: "add a Physical Volume",
}
# Beyond this, products of coordinates overflow.
_MAX_COORDINATE = 1e100


class _Nodes:
    """The nodes of a file in the order of their numbers."""

    def __init__(self, listing: Listing) -> None:
        order = np.argsort(listing.numbers, kind="stable")
        self.numbers, self.points = listing.numbers[order], listing.points[order]
        steps = np.diff(self.numbers)
        self._consecutive = bool(np.all(steps == 1))
        if not steps.all():
            raise damaged(f"node {self.numbers[np.argmax(steps == 0)]} is listed twice")
        finite = (np.abs(self.points) < _MAX_COORDINATE).all(axis=1)
        if not finite.all():
            raise InputError(
                f"node {self.numbers[finite.argmin()]} has a coordinate that is not finite, or is absurdly "
                "large. Repair the geometry and mesh it again."
            )

    def find(self, numbers: Indices) -> Indices:
        """Return the position of each node."""
        if not len(self.numbers):
            raise damaged("it has elements but no nodes")
        found = numbers - self.numbers[0] if self._consecutive else np.searchsorted(self.numbers, numbers)
        missing = self.numbers.take(found, mode="clip") != numbers
        if missing.any():
            raise damaged(f"an element refers to node {numbers[missing][0]}, which is missing")
        return found


def clean(listing: Listing) -> MeshArrays:
    """Return the cells of the highest dimension with their vertices and groups, or raise an `InputError`."""
    nodes = _Nodes(listing)
    blocks = _cell_blocks(listing)
    shape = blocks[0].shape
    cells = nodes.find(np.concatenate([block.vertices for block in blocks]))
    used = np.zeros(len(nodes.numbers), dtype=bool)
    used[cells] = True
    vertex_of_node = np.where(used, np.cumsum(used) - 1, -1)
    cells = _distinct(vertex_of_node[cells])
    points = _flatten(nodes.points, used, DIMENSIONS[shape])
    check_cells(shape, points, cells)
    members = {
        key: [vertex_of_node[nodes.find(part.vertices)] for part in parts if len(part.nodes)]
        for key, parts in listing.members.items()
    }
    groups, group_notes = _groups(shape, cells, members, listing.names)
    notes = (*listing.notes, *_order_notes(blocks), *_coincidence_notes(points), *group_notes)
    cells = cells[:, _TO_BASIX[shape]] if shape in _TO_BASIX else np.sort(cells, axis=1)
    return MeshArrays(shape, points, np.ascontiguousarray(cells), groups, notes)


def _no_cells(found: str, wanted: int) -> InputError:
    return InputError(
        f"it has no cells of full dimension: {found}. Once a model has physical groups, Gmsh saves only "
        f"their elements, so {_ADD_PHYSICAL[wanted]}, mesh in that dimension and export it again."
    )


def _cell_blocks(listing: Listing) -> list[Block]:
    blocks = [block for block in listing.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < max(listing.model_dimension, 1):
        found = ("it holds no lines, surfaces or volumes", "it holds only lines", "it holds only surfaces")
        raise _no_cells(found[dimension], listing.model_dimension if listing.model_dimension > 1 else 0)
    shapes = sorted({block.shape for block in blocks if block.dimension == dimension})
    if not set(shapes) <= set(DIMENSIONS):
        raise InputError(
            f"it has {' and '.join(f'{shape}s' for shape in shapes if shape not in DIMENSIONS)}, which are "
            "not supported. Mesh it with only tetrahedra or only hexahedra."
        )
    if len(shapes) > 1:
        raise InputError(
            f"it has mixed cell types ({' and '.join(shapes)}). Mesh it with one type: in Gmsh, remove "
            "Recombine, or set Mesh.SubdivisionAlgorithm to 1 for quadrilaterals or 2 for hexahedra."
        )
    return [block for block in blocks if block.dimension == dimension]


def _distinct(rows: Indices) -> Indices:
    """Return one row for each set of vertices, in the order of the sorted rows."""
    return rows[np.unique(row_keys(np.sort(rows, axis=1)), return_index=True)[1]]


def _flatten(nodes: Array, used: NDArray[np.bool_], dimension: int) -> Array:
    """Return the used nodes without the coordinates that are constant."""
    points = nodes[used]
    if points.shape[1] < dimension:
        raise damaged(f"its cells have {dimension} dimensions and its points only {points.shape[1]}")
    extents = np.ptp(points, axis=0)
    axes = np.argsort(-extents, kind="stable")
    kept, dropped = np.sort(axes[:dimension]), axes[dimension:]
    tolerances = 1e-9 * extents.max() + 8 * np.finfo(float).eps * np.abs(points[0, dropped])
    if np.any(extents[dropped] > tolerances):
        found = {1: "lines that do not run along one axis", 2: "a surface that is curved or tilted"}
        raise _no_cells(f"it holds only {found[dimension]}", 3 if dimension == 2 else 0)
    # A few stray nodes are harmless. As many as the mesh has are what is left of a larger model.
    outside = (np.abs(nodes[:, dropped] - points[0, dropped]) > tolerances).any(axis=1)
    if np.count_nonzero(outside) >= len(points):
        found = {1: "lines, and many nodes beside them", 2: "a surface, and many nodes outside its plane"}
        raise _no_cells(f"it holds only {found[dimension]}", 3 if dimension == 2 else 0)
    return np.ascontiguousarray(points[:, kept])


def _order_notes(blocks: list[Block]) -> list[str]:
    if all(block.nodes.shape[1] == VERTEX_COUNTS[block.shape] for block in blocks):
        return []
    return ["The file has higher-order cells; only their vertices are used, so curved edges become straight."]


def _coincidence_notes(points: Array) -> list[str]:
    ordered = points[np.lexsort(points.T)]
    count = np.count_nonzero((ordered[1:] == ordered[:-1]).all(axis=1))
    if not count:
        return []
    return [
        f"The mesh has vertices in the same place as others ({count} found), so it is cut there; "
        "unless that is intended, join the parts (in Gmsh, with Coherence or BooleanFragments)."
    ]


def _groups(
    shape: str, cells: Indices, members: dict[GroupKey, list[Indices]], names: dict[GroupKey, str]
) -> tuple[tuple[Group, ...], list[str]]:
    """Return the groups and notes on them. In `members`, -1 stands for a node that no cell uses."""
    groups, notes = [], []
    for dimension in range(DIMENSIONS[shape] + 1):
        keys = [key for key in members | names if key[0] == dimension]
        keys.sort(key=lambda key: (isinstance(key[1], str), key[1]))
        listed = [members.get(key, []) for key in keys]
        for key, rows, kept in zip(keys, listed, _in_mesh(shape, cells, dimension, listed), strict=True):
            tag, name = (None, key[1]) if isinstance(key[1], str) else (key[1], names.get(key))
            if name is not None or len(kept):
                groups.append(Group(dimension, tag, name, _distinct(kept)))
            if lost := sum(np.count_nonzero(part.max(axis=1) >= 0) for part in rows) - len(kept):
                notes.append(
                    f"Group {name or tag!r} has elements that are not part of any cell ({lost} found); "
                    "they are left out. In Gmsh, embed them in the surface or volume."
                )
    return tuple(groups), notes


def _local_entities(shape: str, dimension: int) -> list[list[int]]:
    if dimension == 0:
        return [[vertex] for vertex in range(VERTEX_COUNTS[shape])]
    if dimension == DIMENSIONS[shape]:
        return [list(range(VERTEX_COUNTS[shape]))]
    if dimension == DIMENSIONS[shape] - 1:
        return FACETS[shape]
    # Each edge is run through once in each direction by the faces that meet there.
    return [[a, b] for face in FACETS[shape] for a, b in zip(face, face[1:] + face[:1], strict=True) if a < b]


def _in_mesh(shape: str, cells: Indices, dimension: int, groups: list[list[Indices]]) -> list[Indices]:
    """Return for each group those of its elements that are entities of the mesh, with sorted vertices."""
    if not groups:
        return []
    local = _local_entities(shape, dimension)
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
