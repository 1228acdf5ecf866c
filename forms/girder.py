"""The lightest steel girder whose peak stress stays below its yield strength with a probability of 99.99%.

Plane stress, in mm, N and MPa. The mesh is the right half of a simply supported plate, and the state y its
displacement. The control is the thickness at midspan and at the support. The cost is the whole mass in kg.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

import fem_robust as fr

DENSITY, POISSON = 7.85e-6, 0.3  # kg / mm^3
HALF_SPAN, HEIGHT = 1000.0, 200.0  # mm


def problem(
    probability: float = 0.9999,
    load: float = 30.0,  # N / mm, the median of the load on the top edge
    thrust: float = 20e3,  # N, the standard deviation of an axial force, which may push or pull
    strength: float = 355.0,  # MPa, the median yield strength
    levels: int = 3,
) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 2, (2,)))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)
        u = fem.Constant(level.mesh, np.full(2, 15.0))
        thickness = u[0] + (u[1] - u[0]) * x[0] / HALF_SPAN

        E = level.random("modulus", fr.LogNormal(fr.Matern(0.0025, 300.0, smoothness=1.5), 210e3))
        q = level.random("load", scipy.stats.lognorm(0.15, scale=load))
        N = level.random("thrust", scipy.stats.norm(0, thrust))
        yield_strength = level.random("strength", scipy.stats.lognorm(0.07, scale=strength))

        S = E / (1 + POISSON) * (sym(grad(y)) + POISSON / (1 - POISSON) * div(y) * ufl.Identity(2))
        von_mises = ufl.sqrt(S[0, 0] ** 2 - S[0, 0] * S[1, 1] + S[1, 1] ** 2 + 3 * S[0, 1] ** 2)
        forces = N / HEIGHT * v[0] * level.ds("right") - q * v[1] * level.ds("top")
        limit = fr.Constraint(fr.maximum(von_mises / yield_strength), upper=1.0, probability=probability)
        return fr.Model(
            state=y,
            control={"thickness": u},
            residual=thickness * inner(S, sym(grad(v))) * dx - forces,
            penalty=2 * DENSITY * thickness * dx,
            bcs=[level.dirichlet(V.sub(0), 0.0, on="left"), level.dirichlet(V.sub(1), 0.0, on="right")],
            constraints={"yield": limit},
            outputs={"stress": von_mises},
        )

    meshes = fr.MeshHierarchy.box((10, 2), levels, upper=(HALF_SPAN, HEIGHT))
    return fr.Problem(model, meshes, bounds=(2.0, 40.0))
