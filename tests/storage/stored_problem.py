"""The problem of the runs in tests/fixtures/format_2 and later. It never changes.

`python stored_problem.py FOLDER`, with the release that writes each format, has stored them.
"""

import shutil
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from ufl import dx

import fem_robust as fr

GAP = 1e-2


def model(level):
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    y, old, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    smooth, power = fem.Function(V, name="smooth"), fem.Constant(level.mesh, 0.0)
    k = level.random("k", fr.LogNormal(fr.Matern(0.05, 0.5, 1.5), median=0.2))
    return fr.Model(
        state=y,
        control={"source": u, "power": fr.Schedule(power, 2)},
        stages=[fr.Stage(smooth, (0.01 * smooth.dx(0) * v.dx(0) + (smooth - u) * v) * dx)],
        residual=(4 * (y - old) * v + k * y.dx(0) * v.dx(0) - (smooth + power) * v) * dx,
        cost=(y - 1) ** 2 * dx,
        penalty=(0.01 * u**2 + 0.01 * abs(u)) * dx,
        bcs=[level.dirichlet(V, 0.0, on="left")],
        evolution=fr.Evolution(old, 0.0, 0.25, 4, running_penalty=0.05 * power**2 * dx),
        constraints={"heat": fr.Constraint(y * dx, upper=0.7)},
    )


def problem():
    return fr.Problem(model, fr.MeshHierarchy.box((4,), 2), risk=fr.CVaR(0.5))


def store(folder):
    fr.minimize(problem(), gap=GAP, out=folder / "converged")
    assert not fr.minimize(problem(), gap=GAP / 100, out=folder / "stopped", max_cycles=1).converged
    (folder / "killed").mkdir()
    shutil.copy(folder / "stopped" / "checkpoint.npz", folder / "killed")
    for lock in folder.glob("*/.lock"):
        lock.unlink()


if __name__ == "__main__":
    store(Path(sys.argv[1]))
