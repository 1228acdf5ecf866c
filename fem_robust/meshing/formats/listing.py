"""What a mesh file lists, whatever its format, before it is checked and cleaned."""

from dataclasses import dataclass, field

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.arrays import DIMENSIONS, Indices

SHAPE_DIMENSIONS = {"point": 0, **DIMENSIONS, "prism": 3, "pyramid": 3}
VERTEX_COUNTS = {
    "point": 1,
    "interval": 2,
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "hexahedron": 8,
    "prism": 6,
    "pyramid": 5,
}

# The dimension of a group, and its tag or, if it has none, its name.
GroupKey = tuple[int, int | str]


@dataclass(frozen=True)
class Block:
    """Elements of one type.

    Attributes:
        shape: A key of `SHAPE_DIMENSIONS`.
        nodes: The node numbers of each element. The vertices come first and run around each face, which is
            the order of both Gmsh and XDMF.
    """

    shape: str
    nodes: Indices

    @property
    def dimension(self) -> int:
        """The dimension of the elements."""
        return SHAPE_DIMENSIONS[self.shape]

    @property
    def vertices(self) -> Indices:
        """The node numbers without those that only higher orders have."""
        return self.nodes[:, : VERTEX_COUNTS[self.shape]]

    def by_tag(self, tags: Indices) -> dict[int, "Block"]:
        """Split the block by one tag per element."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        parts = np.split(self.nodes[order], starts)[1:]
        return {int(tag): Block(self.shape, part) for tag, part in zip(values, parts, strict=True)}


@dataclass
class Listing:
    """The content of a mesh file.

    Attributes:
        numbers: The number of each node.
        points: The coordinates of each node.
        blocks: The elements of all dimensions, perhaps with repetitions.
        members: The elements of each group.
        names: The names of groups with a tag.
        model_dimension: The highest dimension that the file mentions apart from its elements.
        notes: What a user should know about how the file was read.
    """

    numbers: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    members: dict[GroupKey, list[Block]] = field(default_factory=dict)
    names: dict[GroupKey, str] = field(default_factory=dict)
    model_dimension: int = 0
    notes: list[str] = field(default_factory=list)

    def add_member(self, label: int | str, block: Block) -> None:
        """Add elements to the group with this tag or name."""
        self.members.setdefault((block.dimension, label), []).append(block)


def damaged(detail: str) -> InputError:
    """Return the error for a file that breaks the rules of its format."""
    return InputError(f"it is truncated or damaged ({detail}). Copy or export the mesh again.")
