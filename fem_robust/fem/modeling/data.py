"""The coefficients that `Level.data` returns."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_robust.adapter import Array
from fem_robust.fem.modeling.sources import Source, lagrange
from fem_robust.meshing.arrays import Indices


class Data(fem.Function):
    """A source, interpolated on a level's mesh. It is NaN where the source does not reach.

    That is no fault until a form needs it there: the readings of a few sensors are used only at those.
    """

    def __init__(self, source: Source, mesh: Mesh) -> None:
        space = fem.functionspace(
            mesh, lagrange(mesh.basix_cell(), source.degree, source.shape, source.smooth)
        )
        super().__init__(space, name="data")
        self._source = source
        self._nodes = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        self._interpolated = source(self._nodes).ravel()
        self.x.array[:] = self._interpolated

    def require_cover(self, cells: Indices | None) -> None:
        """Refuse to be used on some cells, or on all, if the source does not reach them."""
        nodes = self.function_space.dofmap.list
        missing = np.isnan(self.x.array).reshape(len(self._nodes), -1).any(axis=1)
        if missing.any():
            needed = np.unique(nodes if cells is None else nodes[cells])
            if missing[needed].any():
                self._source.covering(self._nodes[needed[missing[needed]]])

    def exact(self, points: Array) -> Array | None:
        """The source's own values at some points, or `None` if the user has changed this function."""
        if not np.array_equal(self.x.array, self._interpolated, equal_nan=True):
            return None
        return self._source.covering(points)
