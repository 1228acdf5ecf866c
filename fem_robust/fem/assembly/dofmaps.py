"""The degrees of freedom of a space, counted one for each component."""

from typing import Any

import numpy as np

from fem_robust.meshing.arrays import Indices


def space_size(space: Any) -> int:
    """The length of a function's array."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def unrolled(space: Any) -> Indices:
    """The degrees of freedom of each cell, one for each component."""
    nodes, size = space.dofmap.list, space.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(len(nodes), -1)
