"""Problems that others have published, against their optima.

The definitions and the values are those of DOpElib (winnifried/dopelib, Examples/OPT/InstatPDE).
"""

from mpi4py import MPI  # noqa: F401

import harness
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr


def timed_source(cells: int, steps: int, levels: int) -> fr.Problem:
    """Example3: y_t - laplace(y) = q(t) sin(x) sin(y) on (0, pi)^2, by Crank-Nicolson and P2 elements."""

    def model(level: fr.Level) -> fr.Model:
        V, x = fem.functionspace(level.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(level.mesh)
        y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        count = steps * 2**level.index
        q, t, dt = (fem.Constant(level.mesh, value) for value in (0.0, 0.0, 1 / count))
        mode = ufl.sin(x[0]) * ufl.sin(x[1])
        target = mode * ((3 - 2 * t - 3 * ufl.exp(-2 * t)) / 4 + (12 - 8 * t) / ufl.pi**2)
        residual = ((y - previous) / dt * v + inner(grad(y + previous), grad(v)) / 2 - q * mode * v) * dx
        evolution = fr.Evolution(previous, 0.0, dt, count, t, (y - target) ** 2 / 2 * dx, q**2 / 2)
        return fr.Model(y, fr.Schedule(q), residual, None, bcs=[level.dirichlet(V, 0.0)], evolution=evolution)

    return fr.Problem(model, fr.MeshHierarchy.box((cells, cells), levels, upper=(np.pi, np.pi)))


def dopelib() -> None:
    exact = 26 / (3 * np.pi**2) + 1 / 6

    def row(levels: int) -> list[str]:
        result = fr.minimize(timed_source(4, 5, levels), 1e-8, progress=False)
        q = np.array(result.control)
        miss = np.abs(q - (1 - (np.arange(len(q)) + 0.5) / len(q))).max()
        figures = f"{result.cost:.5f}", f"{100 * (result.cost / exact - 1):.3f}%", f"{miss:.1e}"
        return [str(2 ** (levels + 1)), str(len(q)), *figures]

    header = ["Cells per side", "Steps", "J*", f"Off {exact:.5f} by", "Largest miss of q = 1 - t"]
    harness.table("DOpElib's time-varying control", header, map(row, (2, 3, 4)))


if __name__ == "__main__":
    harness.main([dopelib])
