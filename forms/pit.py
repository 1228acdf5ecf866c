"""Weekly pumping that keeps a building pit dry, under random rain and in ground of uncertain conductivity.

The state is the water table, in metres above the rivers' usual level. Each time step is one day.
Three wells pump for four weeks. From the second week on, the water must stay below the pit's floor.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

WELLS = [(125.0, 150.0), (275.0, 150.0), (200.0, 225.0)]
CORNERS = [(175.0, 125.0), (225.0, 125.0), (200.0, 175.0)]  # of the pit
DAYS, THICKNESS, STORAGE, FLOOR = 28, 20.0, 0.02, -1.0
# The forecast of the rivers' level, with a flood in the third week.
FORECAST = [0.0, 14.0, 17.0, 23.0, 28.0], [0.0, 0.0, 0.4, 0.1, 0.0]
FULL_RATE = 1000.0  # m^3/day

OPTIONS = {"gap": 1e-2}


def problem(probability: float = 0.95, smoothness: float = 0.5, levels: int = 3) -> fr.Problem:
    conductivity = fr.LogNormal(fr.Matern(0.15, 100.0, smoothness=1.5), median=8.0)  # m/day
    recharge = fr.Process(fr.LogNormal(fr.Exponential(0.64, length=3.0), median=3e-3))  # m/day

    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        h, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        rates, last_week = (fem.Constant(level.mesh, np.full(3, 0.3 * FULL_RATE)) for _ in range(2))
        k, rain = level.random("conductivity", conductivity), level.random("rain", recharge)
        river = level.series(*FORECAST) + level.random("river", scipy.stats.norm(0, 0.15))
        flow = -THICKNESS * k * grad(h)
        pumping = sum(rates[i] * v * level.dP(well) for i, well in enumerate(WELLS))
        effort = inner(rates, rates) + smoothness * inner(rates - last_week, rates - last_week)
        peak = fr.maximum(h, level.dP(CORNERS), during=(7.0, DAYS))
        return fr.Model(
            state=h,
            control={"rates": fr.Schedule(rates, pieces=4, previous=last_week)},
            residual=(STORAGE * (h - old) * v - inner(flow, grad(v)) - rain * v) * dx + pumping,
            bcs=[level.dirichlet(V, river, on=["left", "right"])],
            evolution=fr.Evolution(old, 0.0, 1.0, DAYS, running_penalty=effort / (DAYS * FULL_RATE**2)),
            constraints={"peak": fr.Constraint(peak, upper=FLOOR, probability=probability)},
            outputs={"peak": peak, "gauge": h * level.dP((200.0, 150.0)), "flow": flow},
        )

    meshes = fr.MeshHierarchy.box((16, 12), levels, upper=(400.0, 300.0))
    return fr.Problem(model, meshes, bounds=(0.0, FULL_RATE))
