"""The facets and edges of each shape of element. Its vertices run around each face, as in the files."""

from fem_robust.meshing.formats.listing import SHAPE_DIMENSIONS, VERTEX_COUNTS, Block

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
# The facets of a cell with a positive Jacobian, all oriented outwards, in the order of Abaqus's S1, S2, ...
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    "hexahedron": [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
    "prism": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}
# The shape of a facet, by its number of vertices.
FACET_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def local_entities(shape: str, dimension: int) -> list[list[int]]:
    """Return the vertices of each entity of a dimension within one cell."""
    if dimension == 0:
        return [[vertex] for vertex in range(VERTEX_COUNTS[shape])]
    if dimension == SHAPE_DIMENSIONS[shape]:
        return [list(range(VERTEX_COUNTS[shape]))]
    if dimension == SHAPE_DIMENSIONS[shape] - 1:
        return FACETS[shape]
    # Each edge is run through once in each direction by the faces that meet there.
    return [[a, b] for face in FACETS[shape] for a, b in zip(face, face[1:] + face[:1], strict=True) if a < b]


def facet_of(block: Block, number: int) -> Block | None:
    """Return one facet of each element, counted as in `FACETS`, or `None` if they have no such facet."""
    if not 0 <= number < len(FACETS.get(block.shape, [])):
        return None
    corners = FACETS[block.shape][number]
    return Block(FACET_SHAPES[len(corners)], block.nodes[:, corners])
