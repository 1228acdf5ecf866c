"""The unit of time: a state and an adjoint solve of `heat_source`, as a DOLFINx user writes them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from harness import timed
from ufl import dx, grad, inner


def plain_sample(cells: int) -> Callable[[], None]:
    """Two reused `LinearProblem`s with P1 elements and LU. No field is drawn."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    k, u, y, w, v = (
        fem.Function(V),
        fem.Function(V),
        fem.Function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
    )
    k.x.array[:], u.x.array[:] = np.random.default_rng(0).lognormal(0, 0.3, len(k.x.array)), 1.0
    x = ufl.SpatialCoordinate(square)
    z = ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1.0, 0.0)
    square.topology.create_connectivity(1, 2)
    bcs = [
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology)), V
        )
    ]
    a, options = k * inner(grad(w), grad(v)) * dx, {"ksp_type": "preonly", "pc_type": "lu"}
    state = LinearProblem(a, u * v * dx, bcs=bcs, u=y, petsc_options_prefix="state_", petsc_options=options)
    adjoint = LinearProblem(
        a, (y - z) * v * dx, bcs=bcs, petsc_options_prefix="adjoint_", petsc_options=options
    )

    def sample() -> None:
        state.solve()
        adjoint.solve()

    return sample


if __name__ == "__main__":
    print(timed(plain_sample(256), 5))
