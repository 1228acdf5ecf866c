"""Uniform refinement, with the exact interpolation from the old vertices to the new ones.

DOLFINx's own refinement either refuses quadrilaterals and hexahedra, or returns no map to the parents and
degrades tetrahedra.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, Indices
from fem_robust.meshing.incidence import mean_matrix
from fem_robust.meshing.mesh_arrays import MeshArrays

# The vertices of each child cell: "0" is the parent's vertex 0, "01" the midpoint of its edge from 0 to 1.
# The tetrahedra follow Bey's rule, whose descendants have at most three shapes.
_SIMPLEX_CHILDREN = {
    "interval": ("0 01", "01 1"),
    "triangle": ("0 01 02", "01 1 12", "02 12 2", "01 02 12"),
    "tetrahedron": (
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ),
}


def _children(mesh: MeshArrays) -> list[list[tuple[int, ...]]]:
    """For each vertex of each child cell, the local vertices of the parent whose mean it is."""
    if mesh.cell_type in _SIMPLEX_CHILDREN:
        return [[tuple(map(int, v)) for v in child.split()] for child in _SIMPLEX_CHILDREN[mesh.cell_type]]
    corners = range(2**mesh.dimension)
    # A corner's bits are its reference coordinates. Corner b of the child at corner a is the mean of the
    # corners c that agree with a in every bit in which b does.
    return [[tuple(c for c in corners if not (c ^ a) & ~(a ^ b)) for b in corners] for a in corners]


def refine(mesh: MeshArrays) -> tuple[MeshArrays, sp.csr_array]:
    """Halve every edge. Return the fine mesh, without entity sets, and the interpolation to its vertices."""
    return refine_with_parents(mesh)[:2]


def refine_with_parents(mesh: MeshArrays) -> tuple[MeshArrays, sp.csr_array, list[Indices]]:
    """Return what `refine` does, and the keys of the new vertices on the edges, faces and cells in turn.

    A new vertex is the centre of an entity, and its key is a pair: the entity's lowest-numbered vertex and
    the opposite one. The old vertices keep their numbers, and the new ones follow in the order of their keys.
    """
    children = _children(mesh)
    count = len(mesh.points)
    centres = sorted(set(itertools.chain(*children)))
    # For each local centre, its number as a fine vertex in every cell.
    numbers: dict[tuple[int, ...], Indices] = {(i,): column for i, column in enumerate(mesh.cells.T)}
    blocks = [sp.eye_array(count, format="csr")]
    key_pairs = []
    for size in sorted({len(centre) for centre in centres} - {1}):
        local_entities = [centre for centre in centres if len(centre) == size]
        entities = mesh.cells[:, local_entities].reshape(-1, size)
        rows, lowest = np.arange(len(entities)), entities.argmin(axis=1)
        keys = entities[rows, lowest] * count + entities[rows, size - 1 - lowest]
        keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        key_pairs.append(np.column_stack(np.divmod(keys, count)))
        offset = sum(block.shape[0] for block in blocks)
        numbers.update(zip(local_entities, offset + inverse.reshape(-1, len(local_entities)).T, strict=True))
        blocks.append(mean_matrix(entities[first], count))
    interpolation = sp.vstack(blocks, format="csr")
    cells = np.column_stack([numbers[centre] for child in children for centre in child])
    fine = MeshArrays(mesh.cell_type, interpolation @ mesh.points, cells.reshape(-1, mesh.cells.shape[1]))
    return fine, interpolation, key_pairs


def curved_points(coarsest: MeshArrays, weights: sp.csr_array) -> Array:
    """The vertices of a refinement of a curved mesh, from their `weights` on its vertices."""
    assert coarsest.curves is not None
    return weights @ coarsest.points + coarsest.curves.deviations(
        weights, coarsest.cell_type in _SIMPLEX_CHILDREN
    )


def with_short_diagonals(mesh: MeshArrays) -> MeshArrays:
    """Order each tetrahedron's vertices so that refinement cuts it along its shortest inner diagonal."""
    if mesh.cell_type != "tetrahedron":
        return mesh
    orders = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])
    corners = (mesh.points - mesh.points[0])[mesh.cells[:, orders]]
    # Bey's rule cuts from the midpoint of edge 02 to that of edge 13, a length of |x0 - x1 + x2 - x3| / 2.
    lengths = np.linalg.norm(np.einsum("covx,v->cox", corners, [1, -1, 1, -1]), axis=2)
    # The factors break ties in favour of the earlier order, whatever the rounding.
    best = np.argmin(lengths * [1, 1 + 1e-6, 1 + 2e-6], axis=1)
    return replace(mesh, cells=np.take_along_axis(mesh.cells, orders[best], axis=1))


def determinants(mesh: MeshArrays, *, squared: bool = False) -> Array:
    """det J at each cell's first vertex; or if `squared` det(J J^T), which a surface in space has too."""
    simplex = mesh.cell_type in _SIMPLEX_CHILDREN
    neighbours = np.arange(1, mesh.dimension + 1) if simplex else 2 ** np.arange(mesh.dimension)
    edges = mesh.points[mesh.cells[:, neighbours]] - mesh.points[mesh.cells[:, :1]]
    return np.linalg.det(edges @ edges.transpose(0, 2, 1) if squared else edges)


def mesh_size(mesh: MeshArrays) -> float:
    """The mesh size h = mean(|det J|)^(1/d): on a grid, the spacing."""
    return float(np.sqrt(np.abs(determinants(mesh, squared=True))).mean() ** (1 / mesh.dimension))
