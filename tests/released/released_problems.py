"""The problems of the runs that release 0.1.0 stored in tests/fixtures. Never change this file.

It stands for a user's program, which nobody updates. `problem()` makes it a problem file too.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse as sp
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

P1 = ("Lagrange", 1)
SIGMA = 0.3
LOGNORMAL = scipy.stats.lognorm(SIGMA)
# The first two moments of exp(SIGMA w), and of its inverse, for a standard normal w.
FIRST, SECOND = np.exp(SIGMA**2 / 2), np.exp(2 * SIGMA**2)


def heated_square(alpha=1e-3, law=LOGNORMAL):
    """The model of -k laplace(y) = u, with one random number k and the target sin(pi x) sin(pi y)."""

    def model(level):
        V = fem.functionspace(level.mesh, P1)
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(level.mesh)
        k = level.random("k", law)
        z = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        penalty = 0.5 * fem.Constant(level.mesh, alpha) * u**2 * dx
        residual = k * inner(grad(y), grad(v)) * dx - u * v * dx
        return fr.Model(y, u, residual, 0.5 * (y - z) ** 2 * dx, penalty, [level.dirichlet(V, 0.0)])

    return model


def problem(alpha=1e-3, levels=2):
    return fr.Problem(heated_square(alpha), fr.MeshHierarchy.box((4, 4), levels))


def cautious():
    return fr.Problem(heated_square(), fr.MeshHierarchy.box((4, 4), 2), fr.CVaR(0.8, 0.01), (0.0, 10.0))


def transient():
    """The temperature of one side should warm a square, whose conductivity is a random field, to 1."""

    def model(level):
        V = fem.functionspace(level.mesh, P1)
        y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        u = fem.Function(level.boundary_space("bottom", P1))
        k = level.random("k", fr.LogNormal(fr.Matern(0.1, (0.5, 0.3), 1.5), 0.5))
        step = fem.Constant(level.mesh, 0.25)
        return fr.Model(
            state=y,
            control=u,
            residual=((y - previous) / step * v + k * inner(grad(y), grad(v))) * dx,
            cost=0.5 * (y - 1) ** 2 * dx,
            penalty=0.05 * u**2 * level.ds("bottom"),
            bcs=[level.dirichlet(V, u, on="bottom")],
            evolution=fr.Evolution(previous, 0.0, step, 4),
        )

    return fr.Problem(model, fr.MeshHierarchy.box((3, 3), 2))


def nodes(level):
    """The right end of each cell. Taking x there leaves an error of half a cell."""
    cells = 4 * 2**level
    return np.arange(1, cells + 1) / cells


class Duck:
    """The state a u should equal x on the cells of (0, 1), for one lognormal a.

    It inherits nothing, and has only the members that an adapter must have.
    """

    levels = 3

    def control_space(self, level):
        cells = len(nodes(level))
        halving = np.repeat(np.eye(cells // 2), 2, axis=0)
        return fr.Space(np.eye(cells) / cells, halving if level else None)

    def dimension(self, level):
        return 1

    def realize(self, level, normals):
        a = np.exp(SIGMA * normals)
        return a, a if level else None

    def solve(self, level, control, a):
        x = nodes(level)
        misfit = a * control - x
        return fr.Solution(0.5 * (misfit**2).mean(axis=1), lambda sources: a * misfit / len(x))


class Heir(Duck, fr.Adapter):
    """The same with a penalty and bounds. It inherits from `Adapter`, and has every optional member."""

    quadratic = True
    alpha = 0.1

    def __init__(self, levels=3, risk=None, upper=np.inf):
        self.levels, self.risk, self.upper = levels, risk, upper

    def control_space(self, level):
        space = super().control_space(level)
        return fr.Space(
            mass=sp.csr_array(space.mass),
            prolongation=sp.csr_array(space.prolongation) if level else None,
            points=nodes(level)[:, None],
        )

    def state_space(self, level):
        return self.control_space(level)

    def solve(self, level, control, a):
        plain = super().solve(level, control, a)

        def derivatives(sources):
            return plain.derivatives(None) + (0 if sources is None else a * sources)

        return fr.Solution(costs=plain.costs, derivatives=derivatives, states=a * control)

    def penalty(self, level, control):
        weight = self.alpha / len(control)
        return weight / 2 * control @ control, weight * control

    def limits(self, level):
        cells = len(nodes(level))
        return np.full(cells, -np.inf), np.full(cells, self.upper)

    def initial(self, level):
        return np.full(len(nodes(level)), -0.25)

    def max_step(self, level, control, direction):
        return 1e6

    def work(self, level):
        return 3.0**level

    def batch_size(self, level):
        return 100

    def leading(self, level):
        return 1

    def describe(self):
        return {"target": "x"}

    def notes(self):
        return ["The target is a ramp."]


# The runs that were stored through `minimize`: the problem, the options, and what stopped the run.
RUNS = {
    "cautious": (cautious, {"tol": 7e-4, "smoother": "ncg", "sampling": "mc", "seed": 3}, {"max_cycles": 1}),
    "adaptive": (
        lambda: Heir(levels=5),
        {"tol": 5e-3, "adaptive": True, "parameters": {"size": 4}},
        {"max_cycles": 1},
    ),
    "transient": (transient, {"rtol": 3e-3, "smoother": "ncg", "cycle": "W"}, {"max_cycles": 1}),
    "unstarted": (Duck, {"tol": 1e-2, "initial": 2.0, "method": "finest"}, {"max_seconds": 0}),
}
# Those that were stored through `fem-robust solve`: its arguments, and the flags that stopped the run.
COMMANDS = {
    "default": ([__file__], ["--max-cycles", "1"]),
    "aquifer": (["aquifer", "--set", "levels=1", "--rtol", "1e-2"], ["--max-cycles", "1"]),
}
