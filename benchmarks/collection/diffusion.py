"""Control of stationary diffusion, by a source or by a coefficient. Norms are those of L2."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats
from ufl import dx, grad, inner, pi, sin

import fem_robust as fr

from .pieces import lognormal, numbers, square, unknown


def jump_cvar() -> fr.Problem:
    """-(k y')' = exp(-(x - c)^2) + u on (-1, 1), where k jumps from 0.1 to 10 at a random place.

    The cost is CVaR_0.95[|y - 1|^2 / 2] + 1e-4 |u|^2 / 2, and c is random too. After Kouri et al.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)[0]
        k = ufl.conditional(x < level.random("jump", stats.uniform(-0.1, 0.2)), 0.1, 10.0)
        load = ufl.exp(-((x - level.random("centre", stats.uniform(-0.5, 1))) ** 2))
        residual = (k * y.dx(0) * v.dx(0) - (load + u) * v) * dx(degree=4)
        return fr.Model(
            y, u, residual, 0.5 * (y - 1) ** 2 * dx, 0.5e-4 * u**2 * dx, [level.dirichlet(V, 0.0)]
        )

    return fr.Problem(model, fr.MeshHierarchy.box((32,), 3, lower=(-1,), upper=(1,)), risk=fr.CVaR(0.95))


def bilinear() -> fr.Problem:
    """-div(k grad y) + u y = 10, with a lognormal k and 0 <= u <= 60.

    The cost is E|y - z|^2 / 2 + 1e-6 |u|^2 / 2. After Kroener and Vexler.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (lognormal(level, 0.25, median=0.1) * inner(grad(y), grad(v)) + (u * y - 10) * v) * dx
        z = 0.3 + 0.2 * sin(2 * pi * x[0]) * sin(2 * pi * x[1])
        cost = 0.5 * (y - z) ** 2 * dx(degree=4)
        return fr.Model(y, u, residual, cost, 0.5e-6 * u**2 * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, square(), bounds=(0, 60))


def rough() -> fr.Problem:
    """-div(k grad y) = u, where log k has an exponential covariance of variance 3 and length 0.1.

    The cost is E|y - z|^2 / 2 + 1e-4 |u|^2 / 2. The field is the hard one of Teckentrup et al.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        k = level.random("k", fr.LogNormal(fr.Exponential(3.0, 0.1)))
        residual = (k * inner(grad(y), grad(v)) - u * v) * dx
        cost = 0.5 * (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 * dx(degree=4)
        return fr.Model(y, u, residual, cost, 0.5e-4 * u**2 * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, fr.MeshHierarchy.box((16, 16), 3))


def semilinear() -> fr.Problem:
    """-div(k grad y) + y^3 = u, where log k has variance 1.

    The cost is E|y - z|^2 + 1e-4 |u|^2. After SOUPy's semilinear example, with a distributed control.
    """
    law = fr.LogNormal(fr.Matern(1.0, 0.2, 1.0), median=float(np.exp(-1)))

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (level.random("k", law) * inner(grad(y), grad(v)) - u * v + y**3 * v) * dx
        cost = (y - sin(2 * pi * x[0]) * sin(2 * pi * x[1])) ** 2 * dx
        return fr.Model(y, u, residual, cost, 1e-4 * u**2 * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, square())


def coefficient() -> fr.Problem:
    """-div(exp(u) grad y) = 10 f, with a lognormal f.

    The cost is E|y - z|^2 / 2 + 1e-5 |grad u|^2: the usual identification of a coefficient.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (ufl.exp(u) * inner(grad(y), grad(v)) - 10 * lognormal(level, 0.1) * v) * dx
        cost = 0.5 * (y - 16 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1])) ** 2 * dx
        return fr.Model(y, u, residual, cost, 1e-5 * inner(grad(u), grad(u)) * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, square())


def flux() -> fr.Problem:
    """-div(k grad y) = f in the lower half, and k dy/dn = g on the top, with 0 <= f <= 30 and |g| <= 1.

    The cost is E|y - z|^2 / 2 + 1e-4 (|f|^2 + |g|^2) / 2. Both controls are parts of one mixed function,
    most of whose entries have no effect.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        x, linear = ufl.SpatialCoordinate(level.mesh), V.ufl_element()
        u = fem.Function(fem.functionspace(level.mesh, basix.ufl.mixed_element([linear, linear])))
        f, g = ufl.split(u)
        below, top = level.dx(lambda x: x[1] < 0.5), level.ds("top")
        residual = lognormal(level, 0.1) * inner(grad(y), grad(v)) * dx - f * v * below - g * v * top
        cost = 0.5 * (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 * dx
        penalty = 0.5e-4 * f**2 * below + 0.5e-4 * g**2 * top
        return fr.Model(y, u, residual, cost, penalty, [level.dirichlet(V, 0.0, ["left", "right", "bottom"])])

    return fr.Problem(model, square(), bounds=((0.0, -1.0), (30.0, 1.0)))


def darcy() -> fr.Problem:
    """-div(T grad h) = -sum u_i delta_i on 2 x 1 km, in SI units, where log T has variance 1.

    Four wells pump up to 0.02 m^3/s each. The cost is the expected sum of (h - 95)^2 at three gauges,
    plus 1e4 |u|^2.
    """
    wells = [(750, 250), (750, 750), (1250, 250), (1250, 750)]
    gauges = [(1000, 500), (875, 375), (1125, 625)]

    def model(level: fr.Level) -> fr.Model:
        V, h, v = unknown(level)
        u = numbers(level, len(wells))
        T = 2e-3 * ufl.exp(level.random("z", fr.Gaussian(fr.Exponential(1.0, 400.0))))
        pumping = sum(u[i] * v * level.dP(well) for i, well in enumerate(wells))
        residual = T * inner(grad(h), grad(v)) * dx + pumping
        bcs = [level.dirichlet(V, 100.0, "left"), level.dirichlet(V, 98.0, "right")]
        return fr.Model(h, u, residual, (h - 95) ** 2 * level.dP(gauges), 1e4 * inner(u, u) / 2e6 * dx, bcs)

    return fr.Problem(model, fr.MeshHierarchy.box((16, 8), 3, upper=(2000, 1000)), bounds=(0.0, 0.02))


def entropic_cube() -> fr.Problem:
    """-div(k grad y) = u in a cube of 10 cm, in SI units, cooled by k dy/dn = -h y with a lognormal h.

    The cost is the entropic risk, with weight 0.01, of the mean of (y - 40)^2, plus the mean of 1e-9 u^2.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, h = fem.Function(V), level.random("film", stats.uniform(40, 20))
        k = lognormal(level, 0.1, length=0.08, median=2.0)
        residual = (k * inner(grad(y), grad(v)) - u * v) * dx + h * y * v * ufl.ds
        return fr.Model(y, u, residual, (y - 40) ** 2 / 1e-3 * dx, 1e-9 * u**2 / 1e-3 * dx)

    meshes = fr.MeshHierarchy.box((3, 3, 3), 2, upper=(0.1, 0.1, 0.1))
    return fr.Problem(model, meshes, risk=fr.Entropic(0.01))


def sparse_source() -> fr.Problem:
    """-div(k grad y) = u, with a lognormal k and |u| <= 30.

    The cost is E|y - z|^2 / 2 + 1e-4 |u|^2 / 2 + 1e-3 |u|_L1. After Stadler's sparse control.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        residual = (lognormal(level, 0.2) * inner(grad(y), grad(v)) - u * v) * dx
        z = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * ufl.exp(2 * x[0]) / 6
        cost, penalty = 0.5 * (y - z) ** 2 * dx(degree=4), (0.5e-4 * u**2 + 1e-3 * abs(u)) * dx
        return fr.Model(y, u, residual, cost, penalty, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, fr.MeshHierarchy.box((8, 8), 2), bounds=(-30, 30))
