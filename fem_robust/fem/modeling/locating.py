"""Finding points in a mesh, and evaluating functions there."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.modeling.meshes import padded
from fem_robust.meshing.arrays import Indices

# A point this share of the mesh's size away from a cell is in it. It allows for single precision.
_SLACK = 1e-6


def containing_cells(mesh: Mesh, points: Array) -> Indices:
    """The cell of each of the points (n, d), or -1 for those outside the mesh."""
    dimension, x = mesh.topology.dim, padded(points).T
    everywhere = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    midpoints = geometry.create_midpoint_tree(mesh, dimension, everywhere)
    cells = geometry.compute_closest_entity(geometry.bb_tree(mesh, dimension), midpoints, mesh, x)
    squares = geometry.squared_distance(mesh, dimension, cells, x)
    return np.where(squares <= (_SLACK * np.ptp(mesh.geometry.x, axis=0).max()) ** 2, cells, -1)


def values_at(function: fem.Function, points: Array) -> Array:
    """The values of `function` at the points (n, d)."""
    cells = containing_cells(function.function_space.mesh, points)
    if cells.min() < 0:
        raise InputError(
            f"The function {function.name!r} is needed at {points[cells.argmin()]}, outside its mesh. Give "
            f"it on a mesh that covers the domain and is whole on each rank, made with MPI.COMM_SELF."
        )
    return function.eval(padded(points).T, cells.astype(np.int32))
