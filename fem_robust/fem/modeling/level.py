"""`Level`, the argument of a user's model function: one mesh, its regions, and the random inputs."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl import AbstractFiniteElement
from ufl.core.expr import Expr

from fem_robust.errors import InputError
from fem_robust.fem.modeling.extensions import Offset, Shape
from fem_robust.fem.modeling.level_setup import LevelSetup, RandomCoefficient
from fem_robust.fem.modeling.meshes import Region
from fem_robust.fem.modeling.model import Dirichlet, GivenValue
from fem_robust.fem.modeling.records import Gauges, Series
from fem_robust.fem.modeling.sources import Data, ScatteredSource
from fem_robust.fem.partition.mesh_part import group_of
from fem_robust.fields.laws import Law


class Level:
    """One level of the mesh hierarchy, as the model function of a `Problem` receives it.

    A *region* is the name or the tag of one of the mesh's named sets, a function that maps points `x` of
    shape (3, n) to n booleans, or a list of those. An unknown or empty region raises `InputError`.

    Attributes:
        mesh: The DOLFINx mesh. It is whole on each rank, or may be distributed if `ranks_per_solve` > 1.
        index: The number of the level; 0 is the coarsest.
    """

    def __init__(self, setup: LevelSetup) -> None:
        self.mesh: Mesh = setup.mesh
        self.index = setup.index
        self._setup = setup

    def dx(self, region: Region | None = None) -> ufl.Measure:
        """The UFL measure of the cells in `region`, or of all. A function is evaluated at their midpoints."""
        return self._setup.measures.of_region("cell", region)

    def ds(self, region: Region | None = None) -> ufl.Measure:
        """The UFL measure of the boundary facets in `region`, or of all. A function selects as in `dx`."""
        return self._setup.measures.of_region("exterior_facet", region)

    def dS(self, region: Region | None = None) -> ufl.Measure:
        """The UFL measure of the interior facets in `region`, or of all.

        A function must be true at a facet's midpoint, and a tenth of the way from there to each vertex.
        Within a region, the '+' side of a facet is the same on every level.
        """
        return self._setup.measures.of_region("interior_facet", region)

    def dP(self, where: ArrayLike | Region) -> ufl.Measure:
        """The UFL measure that sums over points, for sensors and point sources. They need not be vertices.

        Args:
            where: A tuple of coordinates, an array (n, dimension), or the name or tag of a set of points.

        Raises:
            InputError: If a point lies outside the mesh.
        """
        return self._setup.measures.of_points(where)

    def series(self, times: ArrayLike, values: ArrayLike) -> fem.Constant:
        """A coefficient that follows a record, linearly between its times, at the end of each step.

        Args:
            times: Increasing times, which must cover those of the model's `Evolution`.
            values: A row for each time. The coefficient has a row's shape.
        """
        series = Series(self.mesh, times, values)
        self._setup.records.append(series)
        return series

    def data(
        self,
        source: fem.Function | ArrayLike,
        values: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> fem.Function:
        """Interpolate measured data on this level. The data must cover the cells on which forms use it.

        With `dP` the source is evaluated directly, so `(y - data(points, values))**2 * dP(points)` is exact.

        Args:
            source: A `fem.Function` on any mesh, or scattered points (n, dimension).
            values: For points, an array (n, ...) of their values, which are interpolated linearly.
            times: Makes the data a record, as in `series`. Then `values` is an array (times, n, ...).

        Returns:
            A Lagrange function on `mesh`, which is NaN where the data does not reach.
        """
        if isinstance(source, fem.Function) == (values is not None):
            raise InputError("data takes a fem.Function alone, or points and their values.")
        if times is not None:
            if values is None:
                raise InputError("data: times go with points and their values, not with a fem.Function.")
            gauges = Gauges(self.mesh, source, values, times)
            self._setup.records.append(gauges)
            return gauges
        if values is not None:
            return Data(ScatteredSource(source, values, self.mesh.geometry.dim), self.mesh)
        assert isinstance(source, fem.Function)
        if isinstance(source, RandomCoefficient):
            raise InputError(
                f"data: a copy of the random input {source.name!r} would not vary. Use it itself."
            )
        # Gathering a distributed function takes all its ranks, and every rank builds level 0.
        collective = self.index == 0 or source.function_space.mesh is self.mesh
        return Data(self._setup.sources.of(source, collective=collective), self.mesh)

    def dirichlet(self, V: fem.FunctionSpace, value: GivenValue, on: Region | None = None) -> Dirichlet:
        """A Dirichlet condition for the `bcs` of a `Model`. Where conditions meet, the later one holds.

        Args:
            V: The state's space, or a subspace such as `W.sub(0)`.
            value: A number, a tuple of numbers, a function of `x`, or a UFL expression. The expression may
                hold random inputs, the time, and the control, which makes that a Dirichlet control.
            on: A region of facets, or failing that of edges or points; the whole boundary by default.

        Raises:
            InputError: If `V` is not on `mesh`, or has no degree of freedom in the region.
        """
        if not isinstance(V, fem.FunctionSpace) or V.mesh is not self.mesh:
            raise InputError("dirichlet: V must be the state's space, or a subspace of it, on level.mesh.")
        located = []
        for dimension, entities in self._setup.measures.dirichlet_entities(on):
            self.mesh.topology.create_connectivity(dimension, self.mesh.topology.dim)
            located.append(fem.locate_dofs_topological(V, dimension, entities, remote=False))
        nodes = np.unique(np.concatenate(located))
        if not group_of(self.mesh).any(len(nodes)):
            raise InputError(
                "dirichlet: the space has no degrees of freedom on that region. "
                "With a discontinuous space, impose the condition in the residual."
            )
        block_size = V.dofmap.bs
        return Dirichlet(V, value, (block_size * nodes[:, None] + np.arange(block_size)).ravel())

    def boundary_space(
        self, region: Region | None, element: AbstractFiniteElement | fem.ElementMetaData
    ) -> fem.FunctionSpace:
        """A function space on a part of the boundary, for a control. Integrate it with `ds(region)`.

        Args:
            region: The boundary facets, or `None` for all.
            element: An element as for `fem.functionspace`, such as `("Lagrange", 1)`.

        Raises:
            InputError: In one dimension, where a real element on `mesh` takes the place of this space.
        """
        if self.mesh.topology.dim == 1:
            raise InputError("boundary_space needs two or three dimensions. In one, use a real element.")
        return fem.functionspace(self._setup.add_boundary(region), element)

    def shape(self, moving: Region | None = None, sliding: Region | None = None) -> fem.Function:
        """A free boundary: a control, which is also its displacement for a model's `deformation`.

        Args:
            moving: The part of the boundary that is free; by default all that does not slide.
            sliding: Parts that may move along themselves, such as planes of symmetry. The rest is fixed.

        Raises:
            InputError: If a region is empty or not on the boundary, or if the two overlap.
        """
        return Shape(self._setup, moving, sliding)

    def offset(
        self, region: Region | None, distance: Expr | float, sliding: Region | None = None
    ) -> fem.Function:
        """The displacement that moves a part of the boundary along its outward normal, for a `deformation`.

        Args:
            region: That part, or `None` for all that does not slide.
            distance: A UFL scalar of controls, random inputs and `x`. A hole grows where it is negative.
            sliding: Parts that may move along themselves. The rest of the boundary is fixed.

        Raises:
            InputError: If a region is empty or not on the boundary, or if the two overlap.
        """
        return Offset(self._setup, region, distance, sliding)

    def random(self, name: str, law: Law) -> fem.Function:
        """Declare a random input. Inputs with different names are independent.

        Args:
            name: The input's name. The same name gives the same input on each level, and in each call.
            law: A `Gaussian` or `LogNormal` field, `Scenarios`, a distribution from `scipy.stats`, or a
                `Process` in time.

        Returns:
            The coefficient that takes the value of each realization in forms.

        Raises:
            InputError: If the name has been declared with another law.
        """
        if not isinstance(name, str):
            raise InputError(f"random: name must be a string, not {name!r}.")
        return self._setup.add_input(name, law)
