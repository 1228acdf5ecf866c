"""Four pumping rates that keep an excavation dry in an uncertain aquifer, with a choice of risk measure.

The drawdown y (m) of a confined aquifer is zero at a river and a lake. The rates u (m^3/h) should bring it
to at least `target` under the pit. The cost is the mean square shortfall there, in m^2, and pumping is
penalized. The north and south wells are the nearest, so they reach `max_rate` first.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

OPTIONS = {"rtol": 1.5e-3, "gain": True}

WELLS = ("west", "north", "east", "south")
WELL_AREA, PIT_AREA, SITE_AREA = 12 * 12, 100 * 60, 400 * 300  # m^2, as in aquifer.geo


def problem(
    target: float = 2.5,  # m
    max_rate: float = 35.0,  # m^3/h for each well
    conductivity: float = 0.4,  # m/h, the median; a medium sand
    thickness: float = 20.0,  # m
    variance: float = 0.3,  # of the conductivity's logarithm
    length: float = 100.0,  # m
    alpha: float = 1e-4,  # m^2 per (m^3/h)^2
    risk: str = "mean",
    weight: float = 1.0,  # of the variance, for mean-variance and state-variance
    quantile: float = 0.9,  # for cvar
    smoothing: float = 0.1,  # m^2, for cvar
    levels: int = 4,
) -> fr.Problem:
    risks = {
        "mean": lambda: None,
        "mean-variance": lambda: fr.MeanVariance(weight),
        "state-variance": lambda: fr.StateVariance(weight / SITE_AREA),
        "cvar": lambda: fr.CVaR(quantile, smoothing),
    }
    if risk not in risks:
        raise fr.InputError(f"risk must be one of {', '.join(risks)}, not {risk!r}.")
    law = fr.LogNormal(fr.Matern(variance, length, smoothness=1.5), conductivity)

    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        U = fem.functionspace(level.mesh, basix.ufl.real_element(level.mesh.basix_cell(), (len(WELLS),)))
        y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
        b, z, a = (fem.Constant(level.mesh, float(value)) for value in (thickness, target, alpha))
        pumping = sum(u[i] / WELL_AREA * v * level.dx(well) for i, well in enumerate(WELLS))
        return fr.Model(
            state=y,
            control=u,
            residual=b * level.random("conductivity", law) * inner(grad(y), grad(v)) * dx - pumping,
            cost=ufl.max_value(z - y, 0) ** 2 / PIT_AREA * level.dx("pit"),
            penalty=a * inner(u, u) / SITE_AREA * dx,
            bcs=[level.dirichlet(V, 0.0, on=["river", "lake"])],
        )

    meshes = fr.MeshHierarchy.read(Path(__file__).parent / "released_aquifer.msh", levels)
    return fr.Problem(model, meshes, risk=risks[risk](), bounds=(0.0, max_rate))
