"""Models whose statistics have closed forms."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx

import fem_robust as fr

LAW = scipy.stats.lognorm(0.4)
LENGTH = 0.3
FIELD = fr.Gaussian(fr.Exponential(1.0, LENGTH))


def unknown(level, element=("P", 1)):
    V = fem.functionspace(level.mesh, element)
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)[0]


def line(model, levels=2, cells=4, **options):
    return fr.Problem(model, fr.MeshHierarchy.box((cells,), levels), **options)


def formula(function, levels=2, **options):
    """The state equals `function(level)`. Its integral is the output "mean"."""

    def model(level):
        y, v, _ = unknown(level)
        return fr.Model(y, None, (y - function(level)) * v * dx, outputs={"mean": y * dx})

    return line(model, levels, **options)


def rod(law=LAW, offset=0.0, levels=3, **arguments):
    """-k y'' = u, with y = offset at both ends. At the nodes, y = offset + u x (1 - x) / 2k."""

    def model(level):
        (y, v, _), k, u = unknown(level), level.random("k", law), fem.Constant(level.mesh, 8.0)
        outputs = {"middle": y * level.dP((0.5,)), "peak": fr.maximum(y), "slope": ufl.grad(y), "load": u * y}
        parts = {"cost": (y - offset - 1) ** 2 * level.dP((0.5,)), "outputs": outputs}
        parts |= {name: make(y, u) for name, make in arguments.items()}
        bcs = [level.dirichlet(y.function_space, offset)]
        return fr.Model(y, u, (k * y.dx(0) * v.dx(0) - u * v) * dx, bcs=bcs, **parts)

    return line(model, levels)


def ishigami(level):
    a, b, c = (level.random(name, scipy.stats.uniform(-np.pi, 2 * np.pi)) for name in "abc")
    return ufl.sin(a) + 7 * ufl.sin(b) ** 2 + 0.1 * c**4 * ufl.sin(a)


def tank(inflow, steps=(4, 6, 10), start=0.0, outputs=lambda level, y, q: {}):
    """y' = `inflow(level)` for one unit of time. The outputs are y, the inflow, and further `outputs`."""

    def model(level):
        (y, v, _), count, q = unknown(level), steps[level.index], inflow(level)
        old = fem.Function(y.function_space)
        return fr.Model(
            y,
            None,
            ((y - old) * count - q) * v * dx,
            evolution=fr.Evolution(old, 0.0, 1 / count, count, start=start),
            outputs={"level": y * dx, "inflow": q * dx(level.mesh), **outputs(level, y, q)},
        )

    return line(model, len(steps), cells=2)


def tank_deviations(steps):
    """Those of the tank's level at all times, for an inflow with the covariance of `FIELD`."""
    times = np.arange(1, steps + 1) / steps
    covariance = np.exp(-np.abs(times[:, None] - times) / LENGTH) / steps**2
    return np.sqrt([covariance[:n, :n].sum() for n in range(steps + 1)])


def problem():
    """As a problem file: the rod with a chance constraint."""

    def constraints(y, u):
        return {"peak": fr.Constraint(fr.maximum(y), upper=1.5, probability=0.9)}

    return rod(levels=2, constraints=constraints)
