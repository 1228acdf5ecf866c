"""The volume of curved or warped cells, for the notes on what changes when they are made straight or split.

Each format has its own order of higher-order nodes. All place them on a uniform *lattice* of the reference
cell, so the order is found by matching the nodes to the lattice points of the straight cells. A lattice is
an array (points, vertices) of weights on the vertices. The volume follows from the divergence theorem.
"""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from fem_robust.arrays import Array, Indices
from fem_robust.meshing.formats.shapes import FACET_SHAPES, FACETS, VERTEX_COUNTS

# No format has cells of a higher degree.
_MAX_DEGREE = 10
# So many nodes are worked on at once, which bounds the memory.
_CHUNK = 50_000
# A change of volume below this fraction may come from the few digits with which files store coordinates.
_ROUNDING = 1e-9


def volume(shape: str, nodes: Array) -> float:
    """Return the total volume of cells, given as (cells, nodes, coordinates). An omitted node is NaN."""
    if shape == "interval":
        return float(np.abs(nodes[:, 1] - nodes[:, 0]).sum())
    chunks, columns, weights, degree = _matched(shape, nodes)
    count, total = VERTEX_COUNTS[shape], 0.0
    for chunk in chunks:
        placed = np.where(np.isnan(chunk[:, columns]), weights @ chunk[:, :count], chunk[:, columns])
        total += np.abs(sum(_flux(placed, weights, facet, degree) for facet in FACETS[shape])).sum()
    return total


def middle_nodes(shape: str, nodes: Array) -> tuple[Indices, Indices] | None:
    """The local vertices of each edge of such cells, and its middle node; `None` above the second order."""
    _, columns, weights, degree = _matched(shape, nodes)
    on_edges = np.count_nonzero(weights, axis=1) == 2
    return None if degree > 2 else (np.nonzero(weights[on_edges])[1].reshape(-1, 2), columns[on_edges])


def _matched(shape: str, nodes: Array) -> tuple[list[Array], Indices, Array, int]:
    """Return the cells in chunks, what `_match` gives for the lattice that fits best, and its degree."""
    chunks = np.array_split(nodes - nodes[:, :1], 1 + nodes[..., 0].size // _CHUNK)
    matches = [
        (*_match(chunks, weights), degree) for degree, weights in _lattices_with(shape, nodes.shape[1])
    ]
    return chunks, *min(matches, key=lambda match: match[0])[1:]


def straightening_note(curved: float, straight: float, dimension: int) -> str:
    """Return the note on a mesh of higher order, from its volume before and after."""
    return (
        "The mesh has higher-order cells; only their vertices are used, so curved edges become straight. "
        f"{volume_change(curved, straight, dimension)}"
    )


def volume_change(before: float, after: float, dimension: int) -> str:
    """Return a sentence on how the volume of a mesh has changed."""
    measure = ("length", "area", "volume")[dimension - 1]
    if abs(after - before) <= _ROUNDING * before:
        return f"This keeps its {measure}."
    return (
        f"This changes its {measure} from {before:.6g} to {after:.6g}, "
        f"a {'loss' if after < before else 'gain'} of {abs(after - before):.3g} "
        f"({100 * abs(after / before - 1):.3g}%)."
    )


def _lattice(shape: str, degree: int) -> Array:
    """Return the lattice of a complete Lagrange cell, built in layers over its first facet."""
    if shape == "point" or degree == 0:
        return np.eye(1, VERTEX_COUNTS[shape])
    base = FACET_SHAPES[len(FACETS[shape][0])]
    if shape in ("quadrilateral", "prism", "hexahedron"):
        weights = np.kron(_lattice("interval", degree), _lattice(base, degree))
        return np.asarray(weights[:, [0, 1, 3, 2]] if shape == "quadrilateral" else weights, float)
    layers = [_lattice(base, degree - k) * (1 - k / degree) for k in range(degree + 1)]
    return np.vstack([np.c_[layer, np.full(len(layer), k / degree)] for k, layer in enumerate(layers)])


def _lattices_with(shape: str, count: int) -> list[tuple[int, Array]]:
    """Return the degree and the lattice of each complete or serendipity cell that has `count` nodes.

    If there is none, the cell is a quadratic serendipity or a linear one, with bubble nodes that are ignored.
    """
    complete = {degree: _lattice(shape, degree) for degree in range(1, _MAX_DEGREE + 1)}
    on_edges = {degree: rows[np.count_nonzero(rows, axis=1) <= 2] for degree, rows in complete.items()}
    exact = {k: rows for k in complete for rows in (complete[k], on_edges[k]) if len(rows) == count}
    return list(exact.items()) or [(2, on_edges[2]) if len(on_edges[2]) < count else (1, complete[1])]


def _match(chunks: list[Array], weights: Array) -> tuple[float, Indices, Array]:
    """Assign nodes to the lattice `weights`, with the least sum of squared distances over all cells.

    Returns that sum, the local indices of the assigned nodes, and the lattice in the order of these nodes.
    """
    count = weights.shape[1]
    inner = weights[np.count_nonzero(weights, axis=1) > 1]
    distances = np.zeros((chunks[0].shape[1] - count, len(inner)))
    for chunk in chunks:
        distances += np.nansum((chunk[:, count:, None] - (inner @ chunk[:, :count])[:, None]) ** 2, (0, 3))
    nodes, points = linear_sum_assignment(distances)
    return distances[nodes, points].sum(), np.r_[:count, count + nodes], np.r_[np.eye(count), inner[points]]


def _flux(nodes: Array, weights: Array, facet: list[int], degree: int) -> Array:
    """Return the integral of x n_x over one facet of each cell. The sum over all facets is the volume."""
    on_facet = ~np.delete(weights, facet, axis=1).any(axis=1)
    corners = {2: [[0], [1]], 3: [[0, 0], [1, 0], [0, 1]], 4: [[0, 0], [1, 0], [1, 1], [0, 1]]}[len(facet)]
    reference = weights[on_facet][:, facet] @ corners
    powers = np.array(list(itertools.product(range(degree + 1), repeat=reference.shape[1])))
    if len(facet) == 3:
        powers = powers[powers.sum(axis=1) <= degree]
    if len(powers) > len(reference):  # A serendipity facet has fewer nodes, and so fewer monomials.
        powers = powers[powers.min(axis=1) <= 1]
    # The facet's nodal basis in the monomials s^i t^j, whose exponents are the rows of `powers`.
    coefficients = np.linalg.pinv(np.prod(reference[:, None] ** powers, axis=2))
    points, gauss_weights = _quadrature(len(facet), 3 * degree)
    values = np.prod(points[:, None] ** powers, axis=2)
    x, *y_z = nodes[:, on_facet].transpose(2, 0, 1)
    derivatives = [(values * powers[:, k] / points[:, k, None] @ coefficients).T for k in range(len(y_z))]
    if len(y_z) == 1:
        normals = y_z[0] @ derivatives[0]
    else:
        y_s, y_t = (y_z[0] @ derivative for derivative in derivatives)
        z_s, z_t = (y_z[1] @ derivative for derivative in derivatives)
        normals = y_s * z_t - y_t * z_s
    return (x @ (values @ coefficients).T * normals) @ gauss_weights


def _quadrature(vertex_count: int, degree: int) -> tuple[Array, Array]:
    """Return Gauss's points and weights on the unit interval, triangle or square."""
    roots, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    s, weights = (roots + 1) / 2, weights / 2
    if vertex_count == 2:
        return s[:, None], weights
    s, t = (axis.ravel() for axis in np.meshgrid(s, s))
    height = 1 - s if vertex_count == 3 else 1
    return np.column_stack([s, t * height]), np.outer(weights, weights).ravel() * height
