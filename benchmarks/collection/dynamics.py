"""Control of waves and of transient heat. Norms are those of L2."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from scipy import stats
from ufl import dx, grad, inner, pi

import fem_robust as fr

from .pieces import P1_VECTOR, bell, lognormal, numbers, unknown


def wave() -> fr.Problem:
    """y_tt = (k y_x)_x, with a lognormal k and the force u(t) at the free end, by the midpoint rule.

    The cost is E[|y_x|^2 + |y_t|^2] / 2 at t = 2.5, plus 0.01 |u|^2 / 2. After Gugat, and Kroener et al.
    """

    def plucked(x: np.ndarray) -> np.ndarray:
        return np.array([np.sin(np.pi * x[0]) ** 2, np.zeros_like(x[0])])

    def model(level: fr.Level) -> fr.Model:
        W, w, v = unknown(level, P1_VECTOR)
        previous, u, steps = fem.Function(W), fem.Constant(level.mesh, 0.0), 32 * 2**level.index
        k, dt = lognormal(level, 0.02), 2.5 / steps
        rate, mid = (w - previous) / dt, (w + previous) / 2
        string = (rate[0] - mid[1]) * v[0] + rate[1] * v[1] + k * mid[0].dx(0) * v[1].dx(0)
        return fr.Model(
            state=w,
            control=fr.Schedule(u),
            residual=string * dx - u * v[1] * level.ds("right"),
            cost=0.5 * (w[0].dx(0) ** 2 + w[1] ** 2) * dx,
            bcs=[level.dirichlet(W, (0.0, 0.0), "left")],
            evolution=fr.Evolution(previous, plucked, dt, steps, running_penalty=0.5e-2 * u**2),
        )

    return fr.Problem(model, fr.MeshHierarchy.box((16,), 3))


def helmholtz() -> fr.Problem:
    """-laplace(y) - k^2 y = 100 u on a ring, with an impedance boundary and k uniform in (9.5, 10.5).

    The cost is E|y - exp(10 i x)|^2 / 2 on a disk, plus 1e-4 |u|^2 / 2. Complex numbers are real pairs.
    """

    def radius(x: np.ndarray) -> np.ndarray:
        return np.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level, P1_VECTOR)
        u, x = fem.Function(V), ufl.SpatialCoordinate(level.mesh)
        k = 10 * level.random("n", stats.uniform(0.95, 0.1))
        ring, disk = level.dx(lambda x: abs(radius(x) - 0.35) < 0.06), level.dx(lambda x: radius(x) < 0.2)
        impedance = k * (y[1] * v[0] - y[0] * v[1]) * ufl.ds
        residual = (inner(grad(y), grad(v)) - k**2 * inner(y, v)) * dx + impedance - 100 * inner(u, v) * ring
        miss = y - ufl.as_vector([ufl.cos(10 * x[0]), ufl.sin(10 * x[0])])
        return fr.Model(y, u, residual, 0.5 * inner(miss, miss) * disk, 0.5e-4 * inner(u, u) * ring)

    return fr.Problem(model, fr.MeshHierarchy.box((16, 16), 2))


def heat_in_time() -> fr.Problem:
    """y_t - div(k grad y) = sum u_i(t) s_i, with a lognormal k and four actuators, in 20 implicit steps.

    The cost is the integral over time of E|y - z|^2 / 2 + 1e-4 |u|^2 / 2, where z is a circling spot.
    The control is one vector of 80 numbers.
    """
    places, steps = [(0.75, 0.5), (0.5, 0.75), (0.25, 0.5), (0.5, 0.25)], 20

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level)
        previous, u, x = fem.Function(V), numbers(level, 4 * steps), ufl.SpatialCoordinate(level.mesh)
        k, t, dt = lognormal(level, 0.3, median=0.1), fem.Constant(level.mesh, 0.0), 1 / steps
        during = [ufl.conditional(abs(t - (j + 1) * dt) < dt / 2, 1.0, 0.0) for j in range(steps)]
        powers = [sum(during[j] * u[4 * j + i] for j in range(steps)) for i in range(4)]
        source = sum(power * bell(x, *place, 0.12) for power, place in zip(powers, places, strict=True))
        residual = (((y - previous) / dt - source) * v + k * inner(grad(y), grad(v))) * dx
        z = bell(x, 0.5 + ufl.cos(2 * pi * t) / 4, 0.5 + ufl.sin(2 * pi * t) / 4, 0.15)
        evolution = fr.Evolution(previous, 0.0, dt, steps, time=t, running_cost=0.5 * (y - z) ** 2 * dx)
        penalty = 0.5e-4 * dt * inner(u, u) * dx
        return fr.Model(y, u, residual, None, penalty, [level.dirichlet(V, 0.0)], evolution)

    return fr.Problem(model, fr.MeshHierarchy.box((8, 8), 2))
