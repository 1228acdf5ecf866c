"""From a `Listing` to a checked mesh, the same whatever the file's order or repetition of elements."""

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.meshing.curving import Curves
from fem_robust.meshing.formats.cell_checks import check_cells, refuse_any
from fem_robust.meshing.formats.cell_splitting import Splitting
from fem_robust.meshing.formats.listed_sets import build_entity_sets
from fem_robust.meshing.formats.listing import Advice, Block, Listing, merged
from fem_robust.meshing.formats.node_numbers import Nodes
from fem_robust.meshing.formats.node_sets import SpanFinder
from fem_robust.meshing.formats.parsing import damaged
from fem_robust.meshing.formats.shapes import VERTEX_COUNTS
from fem_robust.meshing.formats.volumes import middle_nodes, straightening_note, volume
from fem_robust.meshing.incidence import repeats_vertex, unique_entities
from fem_robust.meshing.mesh_arrays import DIMENSIONS, SIMPLICES, MeshArrays

_BASIX_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
# A coordinate that varies by less than this fraction of the mesh's extent is a constant with rounding errors.
_FLATNESS = 1e-9


def clean(listing: Listing, curved: bool = False) -> MeshArrays:
    """Return the listing's cells with their vertices and entity sets, or raise an `InputError`."""
    nodes = Nodes(listing)
    blocks = _cell_blocks(listing)
    is_vertex = np.zeros(len(nodes.numbers), dtype=bool)
    for block in blocks:
        is_vertex[nodes.require(block.vertices)] = True
    vertex_of_node = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1)

    def renumbered(block: Block) -> Block:
        return Block(block.shape, vertex_of_node[nodes.require(block.vertices)])

    coordinates = _drop_constant_axes(nodes.points, is_vertex, blocks[0].dimension, listing.advice)
    points = np.ascontiguousarray(coordinates[is_vertex])
    unsplit = [Block(block.shape, unique_entities(block.nodes)) for block in merged(map(renumbered, blocks))]
    sets = {key: [renumbered(b) for b in parts if len(b.nodes)] for key, parts in listing.sets.items()}
    splitting = _splitting(points, unsplit, may_collapse=listing.may_collapse)
    if splitting is None:
        (cells,) = unsplit
    else:
        (cells,) = merged(map(splitting.simplices, unsplit))
        sets = {key: list(map(splitting.simplices, parts)) for key, parts in sets.items()}
    check_cells(cells.shape, points, cells.nodes)
    notes = [*listing.notes, *([] if curved else _higher_order_notes(blocks, nodes, coordinates))]
    curves = _curves(blocks, nodes, coordinates, vertex_of_node) if curved else None
    if splitting is not None:
        notes.append(splitting.note(cells))
        cells = Block(cells.shape, unique_entities(cells.nodes))
    entity_sets, set_notes = build_entity_sets(listing, cells, sets, SpanFinder(cells, points, splitting))
    notes += _coincidence_notes(points, listing.advice) + set_notes
    rows = np.sort(cells.nodes) if cells.shape in SIMPLICES else cells.nodes[:, _BASIX_ORDER[cells.shape]]
    return MeshArrays(cells.shape, points, np.ascontiguousarray(rows), entity_sets, tuple(notes), curves)


def _no_cells(found: str, remedy: str) -> InputError:
    return InputError(f"it has no cells of full dimension: it holds {found}. {remedy}")


def _cell_blocks(listing: Listing) -> list[Block]:
    blocks = listing.cell_blocks()
    dimension = blocks[0].dimension if blocks else 0
    if dimension < max(listing.model_dimension, 1):
        found = ("no lines, surfaces or volumes", "only lines", "only surfaces")[dimension]
        wanted = listing.model_dimension if listing.model_dimension > 1 else 0
        raise _no_cells(found, listing.advice.add_cells[wanted])
    return merged(blocks)


def _splitting(points: Array, cells: list[Block], *, may_collapse: bool) -> Splitting | None:
    """Return the splitting into simplices, or `None` if all cells have one shape that DOLFINx takes."""
    collapsed = [block.nodes[repeats_vertex(block.nodes)] for block in cells]
    for block, rows in zip(cells, collapsed, strict=True):
        if block.shape in SIMPLICES or not may_collapse:
            refuse_any(points, rows, "degenerate cells, which list a node twice")
    if len(cells) == 1 and cells[0].shape in DIMENSIONS and not len(collapsed[0]):
        return None
    return Splitting(points, cells)


def _drop_constant_axes(nodes: Array, is_vertex: np.ndarray, dimension: int, advice: Advice) -> Array:
    """Return `dimension` coordinates of each node. The others must be the same for all vertices."""
    points = nodes[is_vertex]
    if points.shape[1] < dimension:
        raise damaged(f"its cells have {dimension} dimensions and its points only {points.shape[1]}")
    extents = np.ptp(points, axis=0)
    axes = np.argsort(-extents, kind="stable")
    kept, dropped = np.sort(axes[:dimension]), axes[dimension:]
    tolerances = _FLATNESS * extents.max() + 8 * np.finfo(float).eps * np.abs(points[0, dropped])
    remedy = advice.add_cells[3 if dimension == 2 else 0]
    if np.any(extents[dropped] > tolerances):
        if dimension == 1:
            raise _no_cells("only lines that do not run along one axis, and frames are not supported", remedy)
        raise _no_cells("only a surface that is curved or tilted, and shells are not supported", remedy)
    # A few unused nodes off the line or plane are harmless. As many as there are vertices suggest a model of
    # a higher dimension whose cells were not exported.
    outside = (np.abs(nodes[:, dropped] - points[0, dropped]) > tolerances).any(axis=1)
    if np.count_nonzero(outside) >= len(points):
        found = {1: "lines, and many nodes beside them", 2: "a surface, and many nodes outside its plane"}
        raise _no_cells(f"only {found[dimension]}", remedy)
    return nodes[:, kept]


def _higher_order_notes(blocks: list[Block], nodes: Nodes, coordinates: Array) -> list[str]:
    if all(block.nodes.shape[1] == VERTEX_COUNTS[block.shape] for block in blocks):
        return []
    curved = straight = 0.0
    for block in blocks:
        # An omitted node has the position -1, and `unique_entities` takes no negative numbers.
        positions = unique_entities(nodes.positions(block.nodes) + 1) - 1
        cell_points = np.where(positions[..., None] < 0, np.nan, coordinates[positions])
        curved += volume(block.shape, cell_points)
        straight += volume(block.shape, cell_points[:, : VERTEX_COUNTS[block.shape]])
    return [straightening_note(curved, straight, blocks[0].dimension)]


def _curves(blocks: list[Block], nodes: Nodes, coordinates: Array, vertex_of_node: Indices) -> Curves:
    edges, bulges = [], []
    for block in (block for block in blocks if block.nodes.shape[1] > VERTEX_COUNTS[block.shape]):
        positions = nodes.positions(block.nodes)
        points = np.where(positions[..., None] < 0, np.nan, coordinates[positions])
        if (found := middle_nodes(block.shape, points)) is None:
            raise InputError(
                "curved=True follows cells of second order, and these have a higher one. Mesh it so."
            )
        ends, middles = found
        edges.append(vertex_of_node[positions[:, ends]].reshape(-1, 2))
        bulges.append((points[:, middles] - points[:, ends].mean(axis=2)).reshape(-1, coordinates.shape[1]))
    if not edges:
        raise InputError(
            "curved=True needs cells of second order, as `gmsh -order 2` makes, and these are straight."
        )
    pairs, first = np.unique(np.sort(np.concatenate(edges)), axis=0, return_index=True)
    offsets = np.nan_to_num(np.concatenate(bulges)[first])
    is_curved = np.abs(offsets).max(axis=1) > _FLATNESS * np.ptp(coordinates, axis=0).max()
    return Curves(pairs[is_curved], offsets[is_curved])


def _coincidence_notes(points: Array, advice: Advice) -> list[str]:
    ordered = points[np.lexsort(points.T)]
    count = np.count_nonzero((ordered[1:] == ordered[:-1]).all(axis=1))
    if not count:
        return []
    return [
        f"The mesh has vertices in the same place as others ({count} found), so it is cut there; "
        f"unless that is intended, {advice.join}."
    ]
