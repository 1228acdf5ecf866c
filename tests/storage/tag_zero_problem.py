"""The problem of tests/fixtures/format_2_tag_zero, whose mesh has a group that the second release left out.

`python tag_zero_problem.py FOLDER`, with that release, has stored its checkpoint.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from ufl import dx

import fem_robust as fr

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2_tag_zero"


def model(level):
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return fr.Model(y, u, (y - u) * v * dx, (y - 1) ** 2 * dx)


def problem():
    return fr.Problem(model, fr.MeshHierarchy.read(FOLDER / "square.mesh", 1))


if __name__ == "__main__":
    fr.minimize(problem(), out=sys.argv[1], max_cycles=0)
