"""The problem of tests/fixtures/format_1_sparse, which release 0.1.0 stored with `python THIS FOLDER`."""

import sys

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from ufl import dx

import fem_robust as fr


def model(level):
    V = fem.functionspace(level.mesh, ("DG", 0))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = 2 * ufl.SpatialCoordinate(level.mesh)[0] - 1
    return fr.Model(y, u, (y - u) * v * dx, (y - target) ** 2 / 2 * dx, (abs(u) + u**2) / 2 * dx)


def problem():
    return fr.Problem(model, fr.MeshHierarchy.box((4,), 2))


if __name__ == "__main__":
    fr.minimize(problem(), 1e-12, initial=1.0, out=sys.argv[1], max_cycles=1)
