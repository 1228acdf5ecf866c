"""Small problems that differ in kind, on which a reference optimum is affordable."""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import basix.ufl
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx, grad, inner, pi, sin

import fem_robust as fr

P1 = ("Lagrange", 1)
Model = Callable[[fr.Level], fr.Model]


def line() -> fr.MeshHierarchy:
    return fr.MeshHierarchy.box((8,), 3)


def square() -> fr.MeshHierarchy:
    return fr.MeshHierarchy.box((6, 6), 2)


def field(level: fr.Level, variance: float, name: str = "k") -> ufl.core.expr.Expr:
    return level.random(name, fr.LogNormal(fr.Matern(variance, 0.3, 1.5)))


def parts(level: fr.Level, numbers: int = 0) -> tuple:
    """State, control, test function, coordinates, and zero boundary values."""
    V = fem.functionspace(level.mesh, P1)
    U = (
        fem.functionspace(level.mesh, basix.ufl.real_element(level.mesh.basix_cell(), (numbers,)))
        if numbers
        else V
    )
    x = ufl.SpatialCoordinate(level.mesh)
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V), x, [level.dirichlet(V, 0.0)]


def source(variance: float, alpha: float, cubic: float = 0.0) -> Model:
    def model(level: fr.Level) -> fr.Model:
        y, u, v, x, bcs = parts(level)
        residual = (field(level, variance) * inner(grad(y), grad(v)) + cubic * y**3 * v - u * v) * dx
        target = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1.0, 0.0)
        return fr.Model(
            y, u, residual, (y - target) ** 2 * dx, fem.Constant(level.mesh, alpha) * u**2 * dx, bcs
        )

    return model


def boundary_value(level: fr.Level) -> fr.Model:
    y, _, v, x, bcs = parts(level)
    u = fem.Function(level.boundary_space("bottom", P1))
    bcs = [*bcs, level.dirichlet(y.function_space, u, on="bottom")]
    cost = (y - sin(pi * x[0]) * (1 - x[1]) ** 4) ** 2 * dx
    return fr.Model(
        y, u, field(level, 0.5) * inner(grad(y), grad(v)) * dx, cost, 1e-4 * u**2 * level.ds("bottom"), bcs
    )


def sinks(level: fr.Level) -> fr.Model:
    """Three sinks of very different strength clean up after a source in a random wind."""
    y, u, v, x, bcs = parts(level, 3)
    wind, place = (
        level.random("wind", scipy.stats.norm(3, 2)),
        level.random("place", scipy.stats.uniform(0.2, 0.3)),
    )
    rates = [1e-5 * u[0], u[1], 1e6 * u[2]]
    net = sum(rate * ufl.exp(-60 * (x[0] - 0.2 - 0.3 * i) ** 2) for i, rate in enumerate(rates))
    net -= 30 * ufl.exp(-60 * (x[0] - place) ** 2)
    residual = (y.dx(0) * v.dx(0) + wind * y.dx(0) * v + net * v) * dx(degree=3)
    return fr.Model(y, u, residual, y**2 * dx, 1e-6 * sum(rate**2 for rate in rates) * dx, bcs)


def conductivity(variance: float, total_variation: bool) -> Model:
    """Not convex: the logarithm of the conductivity is the control."""

    def model(level: fr.Level) -> fr.Model:
        y, u, v, x, bcs = parts(level)
        residual = (ufl.exp(u) * inner(grad(y), grad(v)) - 10 * field(level, variance) * v) * dx
        slope = inner(grad(u), grad(u))
        penalty = 1e-3 * ufl.sqrt(slope + 1e-3) if total_variation else 1e-4 * slope
        return fr.Model(y, u, residual, (y - 4 * x[0] ** 2 * (1 - x[0])) ** 2 * dx, penalty * dx, bcs)

    return model


def reachable(variance: float) -> Model:
    """Every realization meets its target at u = (2, 3), so the optimal cost is zero."""

    def model(level: fr.Level) -> fr.Model:
        y, u, v, x, bcs = parts(level, 2)
        load = ufl.sinh(u[0] - 2) + (u[1] - 3) * x[0]
        return fr.Model(
            y, u, (field(level, variance) * y.dx(0) * v.dx(0) - load * v) * dx, y**2 * dx, None, bcs
        )

    return model


def harvest(level: fr.Level) -> fr.Model:
    """A profit: the optimal cost is negative."""
    y, u, v, x, bcs = parts(level)
    residual = (field(level, 0.4) * y.dx(0) * v.dx(0) - u * v) * dx
    return fr.Model(y, u, residual, (y**2 - 3 * x[0] * y) * dx, 1e-3 * u**2 * dx, bcs)


def transient(level: fr.Level) -> fr.Model:
    y, u, v, x, bcs = parts(level)
    previous = fem.Function(y.function_space)
    residual = ((y - previous) / 0.1 * v + 0.1 * field(level, 0.5) * y.dx(0) * v.dx(0)) * dx
    cost = (y - x[0] * sin(pi * x[0])) ** 2 * dx
    return fr.Model(y, u, residual, cost, 1e-3 * u**2 * dx, bcs, fr.Evolution(previous, u, 0.1, 4))


PROBLEMS: dict[str, Callable[[], fr.Problem]] = {
    "A source, in 2D": lambda: fr.Problem(source(0.2, 1e-5), square()),
    "A boundary value, in 2D": lambda: fr.Problem(boundary_value, square()),
    "A log-variance of 2": lambda: fr.Problem(source(2.0, 1e-3), line()),
    "Bounds, and a weak penalty": lambda: fr.Problem(source(0.3, 1e-7), line(), bounds=(-20, 25)),
    "Semilinear": lambda: fr.Problem(source(0.5, 1e-4, cubic=10), line()),
    "An initial value": lambda: fr.Problem(transient, line()),
    "Three numbers, eleven orders apart": lambda: fr.Problem(sinks, line()),
    "A conductivity (not convex)": lambda: fr.Problem(conductivity(0.1, False), line()),
    "A negative cost": lambda: fr.Problem(harvest, line()),
    "A cost of zero": lambda: fr.Problem(reachable(0.3), line()),
    "`MeanVariance`": lambda: fr.Problem(source(0.3, 1e-4), line(), fr.MeanVariance(5.0)),
    "`CVaR`": lambda: fr.Problem(source(0.3, 1e-4), line(), fr.CVaR(0.8, 0.01)),
    "Nothing random: bounds, in 2D": lambda: fr.Problem(source(0.0, 1e-7), square(), bounds=(-50, 60)),
    "Nothing random: total variation": lambda: fr.Problem(conductivity(0.0, True), line()),
    "Nothing random: a cost of zero": lambda: fr.Problem(reachable(0.0), line()),
}
