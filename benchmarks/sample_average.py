"""The README's problem by the collection's plain method, as a DOLFINx user would write it.

    python benchmarks/sample_average.py DIMENSION CELLS FOLDER

Each round minimizes the average over four times the last round's samples by L-BFGS, and hands on its secants.
The samples are antithetic pairs by circulant embedding, with Sobol points in the leading modes. Each keeps
its factors for the round. After a round, the script saves the control and prints its processor time.
"""

import itertools
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.fft
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import special, stats
from ufl import dx, grad, inner

VARIANCE, LENGTH, ALPHA, GAP = 0.1, 0.3, 1e-6, 1e-3
# A round ends when its last steps have saved, and the next one promises, less than this share of the gap.
WINDOW, SHARE = 3, 0.1
SOBOL_DIMENSIONS = 64


def target(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    """1 in the middle of the box, and 0 around it."""
    return np.prod([ufl.conditional(abs(coordinate - 0.5) < 0.25, 1.0, 0.0) for coordinate in x])


def fields(dimension: int, cells: int, count: int) -> Iterator[np.ndarray]:
    """Gaussian fields on the grid, each followed by its negative."""
    index = np.arange(3 * cells)
    lags = np.meshgrid(*[np.minimum(index, 3 * cells - index) / cells] * dimension)
    spectrum = scipy.fft.fftn(VARIANCE * np.exp(-np.linalg.norm(lags, axis=0) / LENGTH)).real
    root, generator = np.sqrt(spectrum.clip(0) / spectrum.size), np.random.default_rng(count)
    leading = np.argsort(-root, axis=None)[:SOBOL_DIMENSIONS]
    for point in stats.qmc.Sobol(SOBOL_DIMENSIONS, seed=generator).random(count // 2):
        noise = generator.standard_normal(root.shape)
        noise.flat[leading] = special.ndtri(point)
        field = scipy.fft.rfftn(root * noise)[(slice(cells + 1),) * dimension]
        yield from (field.real + field.imag, -field.real - field.imag)


class Plate:
    """The discrete problem."""

    def __init__(self, dimension: int, cells: int) -> None:
        create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        box = create(MPI.COMM_SELF, *[cells] * dimension)
        V, z = fem.functionspace(box, ("Lagrange", 1)), target(ufl.SpatialCoordinate(box))
        self.k, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        self.nodes = np.rint(cells * V.tabulate_dof_coordinates()[:, :dimension].T).astype(int)
        self.inside = (self.nodes % cells).all(axis=0)
        self.bcs = [fem.dirichletbc(0.0, np.flatnonzero(~self.inside).astype(np.int32), V)]
        self.stiffness = fem.form(self.k * inner(grad(w), grad(v)) * dx)
        self.mass = fem.assemble_matrix(fem.form(w * v * dx)).to_scipy()
        self.target = fem.assemble_vector(fem.form(z * v * dx)).array.copy()
        self.lumped = self.mass @ np.ones(len(self.target))

    def solver(self, conductivity: np.ndarray) -> PETSc.KSP:
        """Cholesky's method in 2D, and in 3D conjugate gradients with its incomplete version."""
        self.k.x.array[:] = conductivity
        matrix = petsc.assemble_matrix(self.stiffness, self.bcs)
        matrix.assemble()
        solver, is_flat = PETSc.KSP().create(MPI.COMM_SELF), len(self.nodes) == 2
        solver.setOperators(matrix)
        solver.setType("preonly" if is_flat else "cg")
        solver.setTolerances(rtol=1e-6)
        solver.getPC().setType("cholesky" if is_flat else "icc")
        solver.getPC().setFactorOrdering("nd" if is_flat else "natural")
        return solver

    def average(self, u: np.ndarray, solvers: Sequence[PETSc.KSP]) -> tuple[float, np.ndarray]:
        """The mean cost with the penalty, and its derivatives."""
        load = self.mass @ u
        right, left = solvers[0].getOperators()[0].createVecs()
        cost, adjoint = 0.0, np.zeros_like(u)
        for solver in solvers:
            right.array[:] = self.inside * load
            solver.solve(right, left)
            weighted = self.mass @ left.array
            cost += left.array @ (weighted / 2 - self.target) + self.target.sum() / 2
            right.array[:] = self.inside * (weighted - self.target)
            solver.solve(right, left)
            adjoint += left.array
        return cost / len(solvers) + ALPHA / 2 * u @ load, self.mass @ adjoint / len(solvers) + ALPHA * load


Secants = list[tuple[np.ndarray, np.ndarray]]


def newton_step(slope: np.ndarray, secants: Secants, lumped: np.ndarray) -> np.ndarray:
    """The two-loop recursion of L-BFGS, in the L2 product."""
    step, alphas = -slope, []
    for s, y in secants[::-1]:
        alphas.append(step @ s / (s @ y))
        step = step - alphas[-1] * y
    step = step / lumped
    if secants:
        s, y = secants[-1]
        step *= s @ y / (y @ (y / lumped))
    for s, y in secants:
        step += (alphas.pop() - step @ y / (s @ y)) * s
    return step


def minimize(plate: Plate, u: np.ndarray, solvers: Sequence[PETSc.KSP], secants: Secants) -> np.ndarray:
    """The cost is quadratic, so each line search is exact after one trial."""
    (cost, slope), savings = plate.average(u, solvers), list[float]()
    while True:
        step = newton_step(slope, secants, plate.lumped)
        if len(savings) >= WINDOW and sum(savings[-WINDOW:]) - slope @ step / 2 <= SHARE * GAP * cost:
            return u
        change = plate.average(u + step, solvers)[1] - slope
        length = -slope @ step / (change @ step)
        savings.append(-length * slope @ step / 2)
        secants.append((step, change))
        u, cost, slope = u + length * step, cost - savings[-1], slope + length * change


def main(dimension: int, cells: int, folder: Path) -> None:
    plate, secants = Plate(dimension, cells), Secants()
    u, grid = np.zeros(len(plate.lumped)), np.empty((cells + 1,) * dimension)
    for count in (4**number for number in itertools.count(1)):
        solvers = [plate.solver(np.exp(field[*plate.nodes])) for field in fields(dimension, cells, count)]
        grid[*plate.nodes] = u = minimize(plate, u, solvers, secants)
        del solvers
        np.save(folder / f"{count}.npy", grid)
        print(count, time.process_time(), flush=True)
        if not sys.stdin.readline():  # Whoever reads this asks for each further round.
            return


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
