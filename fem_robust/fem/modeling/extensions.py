"""Displacements that a boundary drives, and that spread into the mesh as in an elastic body.

Each solves  int 2 eps(d) : eps(v) dx = load(v)  on the fixed mesh. It has d . n = 0 where the boundary
slides, and d = 0 on the rest of the boundary that has no load.
"""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.modeling.integrals import refuse_integrals
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.meshes import LevelMesh, Region

# The factor of the penalty on d . n, which it meets to the inverse of this. Rounding grows in proportion.
_PENALTY = 1e8
# The stiffness of a shape's springs, times its extent. The boundary then follows waves of the control up to
# about the tenth, and smooths shorter ones. From 32 to 128 the published problems take about the same steps.
_SPRING = 64.0


class Extension(fem.Function):
    """Such a displacement d, of first order.

    Attributes:
        residual, fixed: Its equation, and the dofs at which it is zero.
    """

    def __init__(self, name: str, setup: LevelSetup, moving: Region | None, sliding: Region | None) -> None:
        mesh, measures = setup.level_mesh, setup.measures
        super().__init__(displacement_space(setup), name=name)
        try:
            slides = (
                np.empty(0, np.int32) if sliding is None else measures.entities("exterior_facet", sliding)
            )
            moves = measures.entities("exterior_facet", moving)
        except InputError as error:
            raise InputError(f"{name} takes regions of the boundary. {error}") from None
        if moving is not None and mesh.group.any(np.isin(moves, slides).any()):
            raise InputError(f"{name}: a part of the boundary is given both as moving and as sliding.")
        moves = np.setdiff1d(moves, slides)
        if not mesh.group.any(len(moves)):
            raise InputError(f"{name}: the whole boundary slides, so no part of it moves.")
        self._moves = moves
        self.moving = measures.of_entities("exterior_facet", moves.astype(np.int32))
        self.fixed = self._dofs(np.setdiff1d(mesh.boundary, np.union1d(moves, slides)))
        self._test, self._normal = ufl.TestFunction(self.function_space), ufl.FacetNormal(setup.mesh)
        strains = (ufl.sym(ufl.grad(function)) for function in (self, self._test))
        self.residual: ufl.Form = 2 * ufl.inner(*strains) * ufl.dx
        if sliding is not None:
            self.residual += self._normal_part(0, measures.of_entities("exterior_facet", slides))

    def _dofs(self, facets: Indices) -> Indices:
        space = self.function_space
        dimension = space.mesh.topology.dim
        space.mesh.topology.create_connectivity(dimension - 1, dimension)
        nodes = fem.locate_dofs_topological(space, dimension - 1, facets.astype(np.int32), remote=False)
        return (dimension * nodes[:, None] + np.arange(dimension)).ravel()

    def _normal_part(self, distance: Expr | float, ds: ufl.Measure) -> ufl.Form:
        """Impose d . n = `distance` at each facet's vertices. Where facets meet, all conditions hold."""
        mesh, n = self.function_space.mesh, self._normal
        at_vertices = ds(degree=1, scheme="vertex") if mesh.topology.dim > 1 else ds
        misfit = ufl.dot(self, n) - distance
        return _PENALTY / ufl.CellDiameter(mesh) * misfit * ufl.dot(self._test, n) * at_vertices


class Shape(Extension):
    """A free boundary, as in the traction method with springs (Azegami and Takeuchi, 2006).

    Its load is int k (g - d . n) v . n ds, and the optimizer's control is that `force` g. The displacement is
    one order smoother than g. Inner vertices only follow, so nothing is gained by distorting cells.
    """

    def __init__(self, setup: LevelSetup, moving: Region | None, sliding: Region | None) -> None:
        super().__init__("shape", setup, moving, sliding)
        mesh = setup.level_mesh
        self.force = fem.Function(mesh.vertex_space)
        corners = mesh.arrays.points[mesh.entities(mesh.dimension - 1)[self._moves]].reshape(
            -1, mesh.dimension
        )
        spring = fem.Constant(
            setup.mesh, _SPRING / (_extent(corners, mesh) or _extent(mesh.arrays.points, mesh))
        )
        stretch = ufl.dot(self, self._normal) - self.force
        self.residual += spring * stretch * ufl.dot(self._test, self._normal) * self.moving
        if not mesh.group.any(len(self.fixed)):  # Otherwise nothing would keep a free disk from turning.
            ground = fem.Constant(setup.mesh, _extent(mesh.arrays.points, mesh) ** -2)
            self.residual += ground * ufl.inner(self, self._test) * ufl.dx


class Offset(Extension):
    """A boundary that is moved outward by `distance`."""

    def __init__(
        self, setup: LevelSetup, region: Region | None, distance: Expr | float, sliding: Region | None
    ) -> None:
        super().__init__("offset", setup, region, sliding)
        if isinstance(distance, int | float) and not isinstance(distance, bool):
            distance = fem.Constant(setup.mesh, float(distance))
        if not (isinstance(distance, Expr) and ufl.checks.is_true_ufl_scalar(distance)):
            raise InputError(
                f"offset: distance must be a number or a UFL scalar, not {_description(distance)}."
            )
        refuse_integrals("offset: distance", distance)
        self.distance = distance
        self.residual += self._normal_part(distance, self.moving)


def _description(value: object) -> str:
    return f"the shape {value.ufl_shape}" if isinstance(value, Expr) else f"a {type(value).__name__}"


def _extent(points: Array, mesh: LevelMesh) -> float:
    """The longest side of the bounding box of some points on all ranks."""
    high, low = points.max(axis=0, initial=-np.inf), points.min(axis=0, initial=np.inf)
    return float((mesh.group.max(high) - mesh.group.min(low)).max())


def displacement_space(setup: LevelSetup) -> fem.FunctionSpace:
    if setup.mesh.geometry.dim != setup.mesh.topology.dim:
        raise InputError("A mesh of a curve or a surface in space cannot be deformed.")
    return fem.functionspace(setup.mesh, ("Lagrange", 1, (setup.mesh.geometry.dim,)))


def extensions_in(*parts: object) -> list[Extension]:
    """The extensions in some forms or expressions, and in their distances, in the order of creation."""
    found: set[Extension] = set()
    for part in parts:
        for function in (
            ufl.algorithms.extract_coefficients(part) if isinstance(part, ufl.Form | Expr) else ()
        ):
            if isinstance(function, Extension):
                found.update([function, *extensions_in(getattr(function, "distance", None))])
    return sorted(found, key=lambda function: function.count())


def require_deformation(deformation: object, main_states: list[fem.Function]) -> None:
    """Refuse what cannot move the mesh of the main state."""
    dimension = main_states[0].function_space.mesh.geometry.dim
    if not isinstance(deformation, Expr) or deformation.ufl_shape != (dimension,):
        given = _description(deformation)
        raise InputError(f"deformation must be a UFL vector of length {dimension}, as x is, not {given}.")
    refuse_integrals("The deformation", deformation)
    parts = [deformation, *(f.distance for f in extensions_in(deformation) if isinstance(f, Offset))]
    if any(ufl.algorithms.extract_arguments(part) for part in parts):
        raise InputError("The deformation holds a test or trial function.")
    if {f for part in parts for f in ufl.algorithms.extract_coefficients(part)}.intersection(main_states):
        raise InputError(
            "The deformation holds the main state, which is solved on the moved mesh. It may hold controls, "
            "random inputs and stages. Write large displacements into the residual instead."
        )
