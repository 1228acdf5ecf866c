"""Small problems, each with one trait that can mislead an optimizer. Norms are those of L2."""

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from scipy import stats
from ufl import dx, grad, inner, pi, sin

import fem_robust as fr

from .pieces import P1, lognormal, numbers, unknown


def _meshes(dimension: int = 1) -> fr.MeshHierarchy:
    return fr.MeshHierarchy.box((8,), 3) if dimension == 1 else fr.MeshHierarchy.box((6, 6), 2)


def source(
    variance: float, alpha: float, cubic: float = 0.0, dimension: int = 1, **options: object
) -> fr.Problem:
    """-div(k grad y) + cubic y^3 = u, with a lognormal k. The options are those of `fr.Problem`.

    The cost is E|y - z|^2 + alpha |u|^2, where z is 1 on the middle half and 0 elsewhere.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (lognormal(level, variance) * inner(grad(y), grad(v)) + cubic * y**3 * v - u * v) * dx
        z = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1.0, 0.0)
        penalty = fem.Constant(level.mesh, alpha) * u**2 * dx
        return fr.Model(y, u, residual, (y - z) ** 2 * dx, penalty, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, _meshes(dimension), **options)


def boundary_value() -> fr.Problem:
    """div(k grad y) = 0, with a lognormal k and y = u on the bottom. The cost is E|y - z|^2 + 1e-4 |u|^2."""

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(level.boundary_space("bottom", P1)), ufl.SpatialCoordinate(level.mesh)
        residual = lognormal(level, 0.5) * inner(grad(y), grad(v)) * dx
        cost = (y - sin(pi * x[0]) * (1 - x[1]) ** 4) ** 2 * dx
        bcs = [level.dirichlet(V, 0.0), level.dirichlet(V, u, "bottom")]
        return fr.Model(y, u, residual, cost, 1e-4 * u**2 * level.ds("bottom"), bcs)

    return fr.Problem(model, _meshes(2))


def three_numbers() -> fr.Problem:
    """-y'' + b y' = f - sum r_i s_i, with a random wind b and a source f at a random place.

    The cost is E|y|^2 + 1e-6 |r|^2. The controls are the three rates r, in units eleven orders apart.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = numbers(level, 3), ufl.SpatialCoordinate(level.mesh)[0]
        wind, place = level.random("wind", stats.norm(3, 2)), level.random("place", stats.uniform(0.2, 0.3))
        rates = [1e-5 * u[0], u[1], 1e6 * u[2]]
        net = sum(rate * ufl.exp(-60 * (x - 0.2 - 0.3 * i) ** 2) for i, rate in enumerate(rates))
        net -= 30 * ufl.exp(-60 * (x - place) ** 2)
        residual = (y.dx(0) * v.dx(0) + wind * y.dx(0) * v + net * v) * dx(degree=3)
        penalty = 1e-6 * sum(rate**2 for rate in rates) * dx
        return fr.Model(y, u, residual, y**2 * dx, penalty, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, _meshes())


def conductivity(variance: float, total_variation: bool = False) -> fr.Problem:
    """-(exp(u) y')' = 10 f, with a lognormal f.

    The cost is E|y - z|^2, plus 1e-4 |u'|^2 or 1e-3 times the smoothed total variation of u.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)[0]
        residual = (ufl.exp(u) * inner(grad(y), grad(v)) - 10 * lognormal(level, variance) * v) * dx
        slope = inner(grad(u), grad(u))
        penalty = 1e-3 * ufl.sqrt(slope + 1e-3) if total_variation else 1e-4 * slope
        cost = (y - 4 * x**2 * (1 - x)) ** 2 * dx
        return fr.Model(y, u, residual, cost, penalty * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, _meshes())


def zero_cost(variance: float) -> fr.Problem:
    """-(k y')' = sinh(u_1 - 2) + (u_2 - 3) x, with a lognormal k. The cost E|y|^2 is zero at u = (2, 3)."""

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = numbers(level, 2), ufl.SpatialCoordinate(level.mesh)[0]
        load = ufl.sinh(u[0] - 2) + (u[1] - 3) * x
        residual = (lognormal(level, variance) * y.dx(0) * v.dx(0) - load * v) * dx
        return fr.Model(y, u, residual, y**2 * dx, None, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, _meshes())


def negative_cost() -> fr.Problem:
    """-(k y')' = u, with a lognormal k. The cost E[|y|^2 - 3 (x, y)] + 1e-3 |u|^2 is a loss less a profit."""

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)[0]
        residual = (lognormal(level, 0.4) * y.dx(0) * v.dx(0) - u * v) * dx
        return fr.Model(y, u, residual, (y**2 - 3 * x * y) * dx, 1e-3 * u**2 * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, _meshes())


def initial_value() -> fr.Problem:
    """y_t = 0.1 (k y_x)_x with y(0) = u and a lognormal k. The cost is E|y(0.4) - z|^2 + 1e-3 |u|^2."""

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, previous, x = fem.Function(V), fem.Function(V), ufl.SpatialCoordinate(level.mesh)[0]
        residual = ((y - previous) / 0.1 * v + 0.1 * lognormal(level, 0.5) * y.dx(0) * v.dx(0)) * dx
        cost, evolution = (y - x * sin(pi * x)) ** 2 * dx, fr.Evolution(previous, u, 0.1, 4)
        return fr.Model(y, u, residual, cost, 1e-3 * u**2 * dx, [level.dirichlet(V, 0.0)], evolution)

    return fr.Problem(model, _meshes())
