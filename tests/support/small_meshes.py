"""Unit meshes of each cell type, and the `Level` that a model function would get."""

from mpi4py import MPI

from dolfinx import mesh

from fem_robust.fem.modeling.hierarchy import nested_meshes
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.level_setup import LevelSetup

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit(cell, n=2, comm=MPI.COMM_SELF):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n + 1)
    create = mesh.create_unit_square if cell in CELLS[1:3] else mesh.create_unit_cube
    return create(comm, *[n] * (2 if cell in CELLS[1:3] else 3), cell_type=getattr(mesh.CellType, cell))


def level_of(meshes, index):
    return Level(LevelSetup(nested_meshes(meshes)[index], index))
