"""`heat_source` as a careful user would solve it without fem-robust: DOLFINx, SciPy and a sample average.

    python benchmarks/sample_average.py CELLS SAMPLES OUT.npz

It draws antithetic pairs by circulant embedding, factors each matrix once and keeps the factors, starts
from the design for the median, and runs L-BFGS in the L2 product. It is told how many samples are enough,
and confirms nothing.
"""

import sys
from collections.abc import Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.fft
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dx, grad, inner

VARIANCE, LENGTH, ALPHA = 0.1, 0.3, 1e-6
# L-BFGS ends when a step saves less than this share of the cost.
LAST_STEP = 2e-5


def fields(cells: int, count: int) -> Iterator[np.ndarray]:
    """Gaussian fields on the grid, each followed by its negative."""
    index = np.arange(4 * cells)
    lags = np.minimum(index, 4 * cells - index) / cells
    spectrum = scipy.fft.fft2(VARIANCE * np.exp(-np.hypot(*np.meshgrid(lags, lags)) / LENGTH)).real
    root, generator = np.sqrt(spectrum.clip(0) / spectrum.size), np.random.default_rng(0)
    for _ in range(count // 4):
        noise = generator.standard_normal((*root.shape, 2)).view(complex)[..., 0]
        field = scipy.fft.fft2(root * noise)[: cells + 1, : cells + 1]
        yield from (field.real, -field.real, field.imag, -field.imag)


class Plate:
    """The discrete problem."""

    def __init__(self, cells: int) -> None:
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        V, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
        self.k, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        self.nodes = np.rint(cells * V.tabulate_dof_coordinates()[:, :2].T).astype(int)
        self.inside = (self.nodes % cells).all(axis=0)
        self.bcs = [fem.dirichletbc(0.0, np.flatnonzero(~self.inside).astype(np.int32), V)]
        self.stiffness = fem.form(self.k * inner(grad(w), grad(v)) * dx)
        z = ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1.0, 0.0)
        self.mass = fem.assemble_matrix(fem.form(w * v * dx)).to_scipy()
        self.target = fem.assemble_vector(fem.form(z * v * dx)).array.copy()
        self.scale = np.sqrt(self.mass @ np.ones(len(self.target)))

    def factor(self, conductivity: np.ndarray | float) -> PETSc.KSP:
        self.k.x.array[:] = conductivity
        matrix = petsc.assemble_matrix(self.stiffness, self.bcs)
        matrix.assemble()
        solver = PETSc.KSP().create(MPI.COMM_SELF)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorOrdering("nd")
        solver.setUp()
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

    def minimize(self, start: np.ndarray, solvers: Sequence[PETSc.KSP]) -> tuple[np.ndarray, int]:
        """The best control, and the gradients that it took."""

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            cost, derivatives = self.average(x / self.scale, solvers)
            # SciPy's test is relative only for costs above 1.
            return 1e3 * cost, 1e3 * derivatives / self.scale

        options = {"ftol": LAST_STEP, "gtol": 0, "maxcor": 40}
        found = scipy.optimize.minimize(
            scaled, self.scale * start, jac=True, method="L-BFGS-B", options=options
        )
        return found.x / self.scale, found.nfev


def main(cells: int, samples: int, out: str) -> None:
    plate = Plate(cells)
    design, _ = plate.minimize(np.zeros(len(plate.scale)), [plate.factor(1.0)])
    solvers = [plate.factor(np.exp(field[*plate.nodes])) for field in fields(cells, samples)]
    control, gradients = plate.minimize(design, solvers)
    grid = np.empty((cells + 1, cells + 1))
    grid[*plate.nodes] = control
    np.savez(out, control=grid, gradients=gradients)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
