"""A mesh and its entity sets, as NumPy arrays."""

from dataclasses import dataclass

from fem_robust.arrays import Array, Indices
from fem_robust.meshing.curving import Curves

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


@dataclass(frozen=True)
class EntitySet:
    """A named or tagged set of cells, facets, edges or points. Sets may overlap.

    Attributes:
        dimension: The topological dimension of the entities.
        tag: The set's number, if it has one. Sets of different dimensions may have the same tag.
        name: The set's name, if it has one.
        entities: The vertices of each entity, one row per entity, in any order within the row.
        spans: For a node set, the edges, facets and cells between its points (see `formats.node_sets`).
            A Dirichlet condition on the node set holds on these too.
    """

    dimension: int
    tag: int | None
    name: str | None
    entities: Indices
    spans: tuple["EntitySet", ...] = ()


@dataclass(frozen=True)
class MeshArrays:
    """A first-order mesh of one cell type.

    Attributes:
        cell_type: A key of `DIMENSIONS`.
        points: The coordinates of the vertices, one row each. Every vertex belongs to a cell.
        cells: The vertices of each cell in Basix's order, which for quadrilaterals and hexahedra is the
            tensor-product order. Orientation does not matter.
        entity_sets: The named or tagged sets.
        notes: What a user should know about how the mesh was read.
        curves: The curved edges that refinements are to follow, if any.
    """

    cell_type: str
    points: Array
    cells: Indices
    entity_sets: tuple[EntitySet, ...] = ()
    notes: tuple[str, ...] = ()
    curves: Curves | None = None

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.cell_type]
