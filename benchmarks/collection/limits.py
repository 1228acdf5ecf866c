"""Problems that limit the state, by constraints or by a penalty. Norms are those of L2."""

import itertools

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from scipy import stats
from ufl import dx, grad, inner, pi, sin

import fem_robust as fr

from .pieces import P1, lognormal, square, unknown


def point_limits(variance: float = 0.25) -> fr.Problem:
    """-div(k grad y) = u, with a lognormal k, and E[y] <= 0.5 at 16 points.

    The cost is E|y - z|^2 / 2 + 1e-4 |u|^2 / 2. After Merino, Troeltzsch and Vexler.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        k = lognormal(level, variance) if variance else 1.0
        residual = (k * inner(grad(y), grad(v)) - u * v) * dx
        cost = 0.5 * (y - (1 + x[0]) * sin(pi * x[0]) * sin(pi * x[1])) ** 2 * dx(degree=4)
        limits = {
            f"y{i}{j}": fr.Constraint(y * level.dP((i / 5, j / 5)), upper=0.5)
            for i, j in itertools.product(range(1, 5), repeat=2)
        }
        bcs = [level.dirichlet(V, 0.0)]
        return fr.Model(y, u, residual, cost, 0.5e-4 * u**2 * dx, bcs, constraints=limits)

    return fr.Problem(model, square())


def state_limit() -> fr.Problem:
    """-laplace(y) = 20, with y = u on the boundary, 0 <= u <= 10, and y <= 3.5 everywhere.

    The cost is |y - z|^2 / 2 + 0.01 |u|^2 / 2. Nothing is random. After Maurer and Mittelmann.
    """
    sides = ["left", "right", "bottom", "top"]

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(level.boundary_space(sides, P1)), ufl.SpatialCoordinate(level.mesh)
        residual = (inner(grad(y), grad(v)) - 20 * v) * dx
        z = 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)
        cost, penalty = 0.5 * (y - z) ** 2 * dx, 0.005 * u**2 * level.ds(sides)
        limits = {"peak": fr.Constraint(fr.maximum(y), upper=3.5)}
        return fr.Model(y, u, residual, cost, penalty, [level.dirichlet(V, u, sides)], constraints=limits)

    return fr.Problem(model, square(), bounds=(0, 10))


def yosida() -> fr.Problem:
    """-div(k grad y) = u, with a lognormal k, and the Moreau-Yosida penalty for y <= 0.7.

    The cost is E[|y - z|^2 + 100 |max(y - 0.7, 0)|^2] / 2 + 1e-4 |u|^2 / 2.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (lognormal(level, 0.1) * inner(grad(y), grad(v)) - u * v) * dx
        cost = (0.5 * (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 + 50 * ufl.max_value(y - 0.7, 0) ** 2) * dx
        bcs = [level.dirichlet(V, 0.0, ["left", "right", "bottom"])]
        return fr.Model(y, u, residual, cost, 0.5e-4 * u**2 * dx, bcs)

    return fr.Problem(model, square())


def mean_dose() -> fr.Problem:
    """-(D c')' + r c = u in 1 mm of tissue, in SI units, with a lognormal D and a lognormal rate r.

    The expected mean of c must be exactly 2e-3 mol/m^3. The cost is the expected mean of (c - z)^2,
    plus the mean of 300 u^2, where z is a ramp with another mean.
    """
    depth = 1e-3

    def model(level: fr.Level) -> fr.Model:
        V, c, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)[0]
        D = lognormal(level, 0.3, length=0.3 * depth, median=1e-10)
        rate = level.random("rate", stats.lognorm(0.2, scale=1e-3))
        residual = (D * c.dx(0) * v.dx(0) + (rate * c - u) * v) * dx
        cost, penalty = (c - 3e-3 * x / depth) ** 2 / depth * dx, 300 * u**2 / depth * dx
        limits = {"dose": fr.Constraint(c / depth * dx, 2e-3, 2e-3)}
        return fr.Model(c, u, residual, cost, penalty, [level.dirichlet(V, 0.0, "left")], constraints=limits)

    return fr.Problem(model, fr.MeshHierarchy.box((8,), 3, upper=(depth,)))


def cvar_sag() -> fr.Problem:
    """-(T y')' = w - u: a cable of 50 m under a lognormal load w, in SI units, held up by a force u >= 0.

    The CVaR_0.9 of its mean sag must stay below 0.3 m. The cost is the mean of u^2.
    """
    span = 50.0

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, tension = fem.Function(V), level.random("tension", stats.uniform(9e4, 2e4))
        load = lognormal(level, 0.1, length=15.0, median=200.0)
        residual = (tension * y.dx(0) * v.dx(0) - (load - u) * v) * dx
        limits = {"sag": fr.Constraint(y / span * dx, upper=0.3, risk=fr.CVaR(0.9))}
        return fr.Model(y, u, residual, None, u**2 / span * dx, [level.dirichlet(V, 0.0)], constraints=limits)

    return fr.Problem(model, fr.MeshHierarchy.box((8,), 3, upper=(span,)), bounds=(0.0, None))
