"""The problems of the runs in tests/fixtures/format_2_runs. Never change this file.

All are variants of `Heir`: the state a u should equal x on the cells of (0, 1), for one random number a.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from released_problems import LOGNORMAL, Heir
from ufl import dx

import fem_robust as fr

BUDGET, PRICE, PEAK, CHANCE, TAIL = 0.3, 0.35, 0.9, 0.9, 0.8


class Budgeted(Heir):
    """The mean of the control is at most BUDGET."""

    def declared_constraints(self):
        def mean(level, control):
            return control.mean(), np.full(len(control), 1 / len(control))

        return {"budget": fr.Constraint(mean, upper=BUDGET)}


class Sparse(Heir):
    """The integral of abs(u) costs PRICE."""

    def l1_weights(self, level):
        return PRICE * self.control_space(level).mass.diagonal()


def ramp(constraints=lambda y, u: {}, price=0.0, law=LOGNORMAL, risk=None):
    """`Heir` in UFL, with constraints on the state and the control, and a price for abs(u)."""

    def model(level):
        V = fem.functionspace(level.mesh, ("DG", 0))
        y, u, z, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        z.interpolate(lambda x: x[0] + 1 / (8 * 2**level.index))
        penalty = Heir.alpha / 2 * u**2 * dx
        return fr.Model(
            state=y,
            control=u,
            residual=(y - level.random("a", law) * u) * v * dx,
            cost=0.5 * (y - z) ** 2 * dx,
            penalty=penalty + price * abs(u) * dx if price else penalty,
            constraints=constraints(y, u),
        )

    return fr.Problem(model, fr.MeshHierarchy.box((4,), 3), risk)


def safe():
    return ramp(lambda y, u: {"peak": fr.Constraint(fr.maximum(y), upper=PEAK, probability=CHANCE)})


def frugal():
    return ramp(lambda y, u: {"budget": fr.Constraint(u * dx, upper=BUDGET / 2)}, PRICE)


# The problem, the options, and the numbers of cycles after which a run was stored.
RUNS = {
    "default": (Heir, {}, (0, 1)),
    "tight": (Heir, {"gap": 1e-6, "seed": 2}, (2,)),
    "paper": (Heir, {"tol": 2e-3, "smoother": "ncg", "sampling": "mc"}, (0, 2)),
    "adaptive": (lambda: Heir(levels=5), {"adaptive": True}, (0, 2)),
    "cvar": (lambda: Heir(risk=fr.CVaR(TAIL)), {}, (0, 1)),
    "chance": (safe, {"gap": 1e-2}, (0, 1)),
    "sparse": (Sparse, {}, (0, 1)),
    "budget": (Budgeted, {}, (0, 1)),
    "frugal": (frugal, {}, (1,)),
}
