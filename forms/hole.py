"""The hole of least peak stress in a plate, under an uncertain load and a machining tolerance.

Plane stress, in mm and MPa. The mesh is a quarter of the plate, and the state y its displacement. The control
is the shape of the hole, which keeps its area. The cost is the mean of the peak von Mises stress at the hole.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, sym

import fem_robust as fr

OPTIONS = {"gap": 1e-2, "gain": True}

MODULUS, POISSON = 70e3, 0.33  # MPa; aluminium
WIDTH, RADIUS = 100.0, 20.0  # mm, as in hole.geo


def problem(
    tension: float = 100.0,  # MPa, along x
    ratio: float = 0.4,  # the median of the load along y over that along x
    spread: float = 0.6,  # the standard deviation of that ratio's logarithm
    tolerance: float = 0.02,  # mm, the standard deviation of the hole's edge
    levels: int = 2,
) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 2, (2,)))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)
        shape = level.shape("hole", sliding=["left", "bottom"])
        error = level.random("edge", fr.Gaussian(fr.SquaredExponential(tolerance**2, RADIUS)))
        across = level.random("ratio", scipy.stats.lognorm(spread, scale=ratio))

        S = MODULUS / (1 + POISSON) * (sym(grad(y)) + POISSON / (1 - POISSON) * div(y) * ufl.Identity(2))
        von_mises = ufl.sqrt(S[0, 0] ** 2 - S[0, 0] * S[1, 1] + S[1, 1] ** 2 + 3 * S[0, 1] ** 2)
        load = tension * v[0] * level.ds("right") + tension * across * v[1] * level.ds("top")
        area = -inner(x, ufl.FacetNormal(level.mesh)) / 2 * level.ds("hole")
        return fr.Model(
            state=y,
            control=shape,
            residual=inner(S, sym(grad(v))) * dx - load,
            cost=fr.maximum(von_mises, "hole"),
            bcs=[level.dirichlet(V.sub(0), 0.0, on="left"), level.dirichlet(V.sub(1), 0.0, on="bottom")],
            constraints={"area": fr.Constraint(area, lower=np.pi * RADIUS**2 / 4)},
            deformation=shape + level.offset("hole", error, sliding=["left", "bottom"]),
        )

    meshes = fr.MeshHierarchy.read(Path(__file__).parent / "../meshes/hole.msh", levels, curved=True)
    return fr.Problem(model, meshes)
