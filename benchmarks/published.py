"""Problems that others have published, against their optima.

The definitions and the values are those of DOpElib (winnifried/dopelib, Examples/OPT/InstatPDE); of Milz and
Ulbrich, "Sample size estimates for risk-neutral semilinear PDE-constrained optimization" (milzj/SAA4PDE); and
of the MBB beam in Andreassen et al., 2011. The section `beam` needs `pip install nlopt`.
"""

import time

from mpi4py import MPI

import harness
import numpy as np
import scipy.stats
import ufl
from collection.designs import mbb_beam
from dolfinx import fem, mesh
from ufl import cos, dx, grad, inner, pi, sin
from ufl.core.expr import Expr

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


def semilinear(levels: int, random: bool = True) -> fr.Problem:
    """-div(k grad y) + y^3 = g u + f with 100 uniform numbers, an L1 term and bounds, on 64 x 64 squares."""

    def model(level: fr.Level) -> fr.Model:
        V, cells = fem.functionspace(level.mesh, ("Lagrange", 1)), fem.functionspace(level.mesh, ("DG", 0))
        y, u, v = fem.Function(V), fem.Function(cells), ufl.TestFunction(V)
        # The data are taken at the midpoints of the cells.
        a, b = fem.Function(cells), fem.Function(cells)
        a.interpolate(lambda x: x[0])
        b.interpolate(lambda x: x[1])
        law, zero = scipy.stats.uniform(-1, 2), fem.Constant(level.mesh, 0.0)
        numbers = [
            [level.random(f"{j:02}{n}", law) if random else zero for n in "pqrt"] for j in range(1, 26)
        ]
        terms = [series_terms(j, a, b, *row) for j, row in enumerate(numbers, 1)]
        k_left, k_right, gain, f_left, f_right = map(sum, zip(*terms, strict=True))
        k = ufl.conditional(a <= 0.5, ufl.exp(k_left), 1.5 + abs(k_right))
        f = 1 + ufl.conditional(a <= 0.75 + 0.5 * numbers[0][3], f_left, f_right)
        z = ufl.conditional(ufl.max_value(abs(a - 0.5), abs(b - 0.5)) < 0.25, -1, 1)
        # In a stage the series are summed once, and not in each of Newton's steps.
        data = fem.Function(fem.functionspace(level.mesh, ("DG", 0, (3,))))
        misfit = data - ufl.as_vector([k, ufl.max_value(1, gain), f])
        stage = fr.Stage(data, inner(misfit, ufl.TestFunction(data.function_space)) * dx(degree=0))
        residual = (data[0] * inner(grad(y), grad(v)) + (y**3 - data[1] * u - data[2]) * v) * dx
        penalty = (0.5e-3 * u**2 + 0.00748 * abs(u)) * dx
        return fr.Model(
            y,
            u,
            residual,
            (y - z) ** 2 / 2 * dx(degree=2),
            penalty,
            [level.dirichlet(V, 0.0)],
            stages=[stage],
        )

    coarsest = mesh.create_unit_square(MPI.COMM_SELF, *[64 // 2 ** (levels - 1)] * 2)
    return fr.Problem(model, fr.MeshHierarchy(coarsest, levels), bounds=(-10, 10))


def series_terms(j: int, a: Expr, b: Expr, p: Expr, q: Expr, r: Expr, t: Expr) -> list[Expr]:
    """Term j of the five series of that problem, at the point (a, b)."""
    terms = [
        2.5 * sin(4 * j * pi * p * a) * sin(4 * j * pi * q * b),
        10 * q * cos((10 + q) * a * b),
        10 * r * sin((4 + j) * r * a * b) * cos((4 + j) * r * a * b),
        5 * t * a * b * cos(4 * pi * j * a) * sin(4 * pi * j * b),
        abs(3 * b * t * sin(3 * pi * b) * cos(3 * pi * (a - j * t * b))),
    ]
    return [term / j**2 for term in terms]


def milz_ulbrich() -> None:
    def row(name: str, problem: fr.Problem, published: float) -> list[str]:
        start = time.process_time()
        result = fr.minimize(problem, gap=2e-4, progress=False)
        seconds, u = time.process_time() - start, np.abs(result.control.x.array)
        cost = f"{result.cost:.6f} ± {result.cost_error:.1g}" + (
            "" if result.converged else " (not converged)"
        )
        norms = f"{np.sqrt(np.mean(u**2)):.3f}", f"{u.mean():.3f}"
        return [name, cost, str(published), *norms, f"{np.mean(u == 0):.0%}", f"{seconds:.0f}"]

    cases = [("All numbers zero", semilinear(3, random=False), 0.496206), ("Random", semilinear(3), 0.478937)]
    header = ["Case", "J*", "Published", "L2 norm (4.030)", "L1 norm (2.149)", "Zeros", "CPU seconds"]
    harness.table("Milz and Ulbrich's sparse control", header, (row(*case) for case in cases))


def moving_asymptotes(problem: fr.Problem) -> tuple[float, float, int]:
    """The compliance, the volume and the solves of NLopt's MMA, on the same functions and derivatives."""
    import nlopt

    start, volume = problem.initial(0), problem.declared_constraints()["volume"]
    batch = problem.realize(0, np.zeros((1, 0)))[0]

    def compliance(u: np.ndarray, gradient: np.ndarray) -> float:
        solution = problem.solve(0, u.copy(), batch)
        gradient[:] = solution.derivatives(None)[0]
        return float(solution.costs[0])

    def excess(u: np.ndarray, gradient: np.ndarray) -> float:
        value, derivatives, _ = volume.quantity(0, u.copy())
        gradient[:] = len(u) * derivatives
        return len(u) * (value - volume.upper)

    optimizer = nlopt.opt(nlopt.LD_MMA, len(start))
    optimizer.set_lower_bounds(0)
    optimizer.set_upper_bounds(1)
    optimizer.set_min_objective(compliance)
    optimizer.add_inequality_constraint(excess, 1e-6)
    optimizer.set_ftol_rel(1e-6)
    optimizer.set_maxeval(1000)
    design = optimizer.optimize(start)
    return optimizer.last_optimum_value(), volume.quantity(0, design)[0], optimizer.get_numevals()


def beam() -> None:
    problem = mbb_beam()
    start = fr.evaluate(problem, 0.5).cost
    result = fr.minimize(problem, progress=False)
    name = "fem-robust" if result.converged else "fem-robust (not converged)"
    ours = result.cost, result.constraints["volume"]["value"], result.fine_solves
    runs = {"Start": (start, 0.5, 0), name: ours, "NLopt's MMA": moving_asymptotes(problem)}
    rows = [
        [name, f"{cost:.3f}", f"{volume:.6f}", f"{solves:.0f}"]
        for name, (cost, volume, solves) in runs.items()
    ]
    harness.table(
        "The MBB beam, which starts at 1007.022", ["Design", "Compliance", "Volume", "Solves"], rows
    )


if __name__ == "__main__":
    harness.main([dopelib, milz_ulbrich, beam])
