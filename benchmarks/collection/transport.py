"""Control of advection and of viscous flow. Norms are those of L2."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import div, dot, dx, grad, inner
from ufl.core.expr import Expr

import fem_robust as fr

from .pieces import bell, numbers, square, taylor_hood, unknown

# Of each spill in `advection`: the ranges of its size and of its two coordinates, and its width.
SPILLS = [
    ((1.5, 2.5), (0.45, 0.55), (0.25, 0.35), 0.05),
    ((1.2, 1.8), (0.75, 0.85), (0.55, 0.65), 0.04),
    ((1.5, 1.9), (0.4, 0.6), (0.5, 0.7), 0.04),
    ((1.2, 2.6), (0.05, 0.35), (0.45, 0.65), 0.04),
    ((1.1, 1.5), (0.85, 0.95), (0.45, 0.55), 0.04),
]


def supg() -> fr.Problem:
    """-1e-5 laplace(y) + b . grad y = u by SUPG, with an interior layer, a random wind b, and |u| <= 5.

    The cost is E|y - 1|^2 / 2 + 1e-3 |u|^2 / 2. After Heinkenschloss and Leykekhman.
    """

    def inlet(x: np.ndarray) -> np.ndarray:
        return (x[1] < 1e-9) | ((x[0] < 1e-9) & (x[1] < 0.25))

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, angle = fem.Function(V), level.random("angle", stats.uniform(np.radians(30), np.radians(30)))
        speed = level.random("speed", stats.lognorm(0.2))
        wind = speed * ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        upwind = v + ufl.CellDiameter(level.mesh) / (2 * speed) * dot(wind, grad(v))
        residual = (1e-5 * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * upwind) * dx(degree=2)
        bcs = [level.dirichlet(V, 0.0), level.dirichlet(V, 1.0, inlet)]
        return fr.Model(y, u, residual, 0.5 * (y - 1) ** 2 * dx, 0.5e-3 * u**2 * dx, bcs)

    return fr.Problem(model, square(), bounds=(-5, 5))


def _between(level: fr.Level, name: str, low: float, high: float) -> Expr:
    return level.random(name, stats.uniform(low, high - low))


def _spills(level: fr.Level, x: Expr) -> Expr:
    return sum(
        _between(level, f"m{i}", *size)
        * bell(x, _between(level, f"x{i}", *across), _between(level, f"y{i}", *up), width)
        for i, (size, across, up, width) in enumerate(SPILLS)
    )


def advection() -> fr.Problem:
    """-0.01 laplace(y) + b . grad y = f - sum u_i s_i by SUPG, with five random spills f and a random wind.

    Nine sinks have rates 0 <= u_i <= 1. The cost is 1e5 E|y|^2 / 2 + 0.1 sum u_i. After Kouri and Surowiec.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x, h = numbers(level, 9), ufl.SpatialCoordinate(level.mesh), ufl.CellDiameter(level.mesh)
        sinks = sum(u[i] * bell(x, (1 + i % 3) / 4, (1 + i // 3) / 4, 0.05) for i in range(9))
        net = _spills(level, x) - sinks
        turn, drift = _between(level, "a", 0, 5), _between(level, "b", 5, 10)
        wind = ufl.as_vector([drift - turn * x[0], turn * x[1]])
        upwind = v + dot(wind, grad(v)) / ufl.sqrt(4 * dot(wind, wind) / h**2 + (0.12 / h**2) ** 2)
        residual = (0.01 * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - net) * upwind) * dx(degree=4)
        penalty = 0.1 * sum(u[i] for i in range(9)) * dx
        return fr.Model(y, u, residual, 0.5e5 * y**2 * dx, penalty, [level.dirichlet(V, 0.0, "left")])

    return fr.Problem(model, fr.MeshHierarchy.box((16, 16), 2), bounds=(0.0, 1.0))


def _near_obstacle(x: np.ndarray) -> np.ndarray:
    return (abs(x[0] - 10) < 2.1) & (abs(x[1] - 5) < 1.1)


def _channel() -> mesh.Mesh:
    """A channel of 30 x 10, less an obstacle of 4 x 2."""
    whole = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (30, 10)], (15, 5))
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    fluid = ~_near_obstacle(mesh.compute_midpoints(whole, 2, cells).T)
    return mesh.create_submesh(whole, 2, cells[fluid])[0]


def flow() -> fr.Problem:
    """Stokes flow past an obstacle on which y = u, with a random inflow and a random viscosity.

    The cost is E|grad y|^2 / 2 + 10 |u|^2 / 2. After dolfin-adjoint's Dirichlet control of Stokes flow.
    """

    def model(level: fr.Level) -> fr.Model:
        W, s = taylor_hood(level), ufl.SpatialCoordinate(level.mesh)[1]
        w, u = fem.Function(W), fem.Function(level.boundary_space(_near_obstacle, ("Lagrange", 2, (2,))))
        (y, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        inflow = ufl.as_vector([_between(level, "speed", 0.8, 1.2) * s * (10 - s) / 25, 0])
        viscosity = level.random("nu", stats.lognorm(0.2))
        residual = (viscosity * inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx
        bcs = [
            level.dirichlet(W.sub(0), inflow, lambda x: x[0] < 1e-8),
            level.dirichlet(W.sub(0), (0.0, 0.0), lambda x: abs(x[1] - 5) > 5 - 1e-8),
            level.dirichlet(W.sub(0), u, _near_obstacle),
        ]
        penalty = 5 * inner(u, u) * level.ds(_near_obstacle)
        return fr.Model(w, u, residual, 0.5 * inner(grad(y), grad(y)) * dx, penalty, bcs)

    return fr.Problem(model, fr.MeshHierarchy(_channel(), 2))
