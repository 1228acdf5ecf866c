"""The obstacle of least drag in a slow flow of uncertain direction.

Stokes flow of viscosity 1 in the unit square. The state is the velocity with the pressure. The control is the
shape of the obstacle, which keeps its area and its centre. The cost is the mean dissipated power.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import fem_robust as fr

OPTIONS = {"gain": True}

AREA, CENTRE = 0.05, 0.5  # as in obstacle.geo


def problem(
    spread: float = 30.0,  # degrees, the standard deviation of the flow's direction
    levels: int = 2,
) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
        W = fem.functionspace(level.mesh, basix.ufl.mixed_element(list(parts)))
        state, x = fem.Function(W), ufl.SpatialCoordinate(level.mesh)
        (y, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
        shape = level.shape("obstacle")
        angle = level.random("direction", scipy.stats.norm(0, np.radians(spread)))
        stream = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        return fr.Model(
            state=state,
            control=shape,
            residual=(inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx,
            cost=inner(grad(y), grad(y)) * dx,
            bcs=[
                level.dirichlet(W.sub(0), stream, on=["left", "bottom", "top"]),
                level.dirichlet(W.sub(0), 0.0, on="obstacle"),
            ],
            constraints={
                "fluid": fr.Constraint(1 * level.dx(), 1 - AREA, 1 - AREA),
                "x": fr.Constraint((x[0] - CENTRE) * dx, 0, 0),
                "y": fr.Constraint((x[1] - CENTRE) * dx, 0, 0),
            },
            deformation=shape,
        )

    meshes = fr.MeshHierarchy.read(Path(__file__).parent / "../meshes/obstacle.msh", levels, curved=True)
    return fr.Problem(model, meshes)
