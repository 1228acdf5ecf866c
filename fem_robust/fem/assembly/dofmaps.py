"""The degrees of freedom of a space, counted one for each component."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fem_robust.meshing.arrays import Indices

Mask = NDArray[np.bool_]


def space_size(space: fem.FunctionSpace) -> int:
    """The length of a function's array."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def unrolled(space: fem.FunctionSpace) -> Indices:
    """The degrees of freedom of each cell, one for each component."""
    nodes, size = space.dofmap.list, space.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(len(nodes), -1)
