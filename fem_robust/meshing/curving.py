"""Place the vertices of refined meshes on the curved cells of a second-order mesh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, Indices


class Curves(NamedTuple):
    """The curved edges, as pairs of vertices, and each one's middle node less the middle of its chord."""

    edges: Indices
    bulges: Array

    def deviations(self, weights: sp.csr_array, is_simplex: bool) -> Array:
        """How far the curved cells move the points that have these `weights` l on the vertices.

        An edge ij adds 4 l_i l_j times its bulge in a simplex, which is the quadratic map. In other cells
        that is divided by l_i + l_j, which gives the serendipity map.
        """
        first, second = (sp.csc_array(weights)[:, ends] for ends in self.edges.T)
        factors = 4 * first.multiply(second)
        if not is_simplex:
            factors = factors.multiply((first + second).power(-1.0))
        return np.asarray(factors @ self.bulges)
