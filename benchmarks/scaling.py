"""How cycles, set-up and memory behave as problems grow, for docs/validation.md.

python benchmarks/scaling.py [memory] [cycles] [setup] [honesty]
"""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mpi4py import MPI

import harness
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from harness import table

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.parallel.ranks import Ranks

Row = Sequence[object]
HEAT = ProblemFile("heat_source")


def heat_on(meshes: fr.MeshHierarchy, **options: object) -> fr.Problem:
    return fr.Problem(HEAT.problem({})._model, meshes, **options)


def graded(levels: int) -> fr.MeshHierarchy:
    """A square whose cells are 19 times narrower along two sides than along the others."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
    square.geometry.x[:] = np.expm1(np.pi * square.geometry.x) / np.expm1(np.pi)
    return fr.MeshHierarchy(square, levels)


def cycles() -> None:
    cases = {
        "uniform": lambda levels: heat_on(fr.MeshHierarchy.box((16, 16), levels)),
        "graded": lambda levels: heat_on(graded(levels)),
        "uniform, with bounds": lambda levels: heat_on(
            fr.MeshHierarchy.box((16, 16), levels), bounds=(-30, 60)
        ),
    }

    def row(name: str, smoother: str) -> Row:
        results = (
            fr.minimize(cases[name](levels), 1e-4, smoother=smoother, progress=False)
            for levels in range(2, 6)
        )
        return (
            name,
            smoother,
            *(len(result.cycles) if result.converged else "not converged" for result in results),
        )

    header = "Mesh", "Smoother", *(f"{levels} levels" for levels in range(2, 6))
    table(
        "Cycles to 1e-4",
        header,
        (row(name, smoother) for name in cases for smoother in ("mean-field", "ncg")),
    )


def megabytes(name: str) -> int:
    """This process's memory: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1000


def set_up(cells: int) -> tuple[float, float]:
    """The seconds and the added peak megabytes up to the first sample on the finest of five levels."""
    HEAT.problem({"levels": 2}).control_space(1)
    before, start = megabytes("VmRSS"), time.perf_counter()
    problem = heat_on(fr.MeshHierarchy.box((cells, cells), 5))
    batch = problem.realize(4, np.random.default_rng(0).standard_normal((1, problem.dimension(4))))[0]
    problem.solve(4, problem.initial(4) + 1, batch).derivatives(None)
    return time.perf_counter() - start, megabytes("VmHWM") - before


def setup() -> None:
    def row(cells: int) -> Row:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, size = pool.submit(set_up, cells).result()
        count = 2 * (16 * cells) ** 2
        return (
            count,
            f"{seconds:.1f}",
            f"{size:.0f}",
            f"{1e6 * seconds / count:.1f}",
            f"{1e6 * size / count:.0f}",
        )

    table(
        "Set-up and a first sample",
        ("Cells", "Seconds", "MB", "µs per cell", "Bytes per cell"),
        map(row, (16, 51)),
    )


def memory() -> None:
    def after_problems() -> Iterator[Row]:
        for count in range(1, 601):
            fr.minimize(heat_on(fr.MeshHierarchy.box((4, 4), 2)), rtol=0.5, progress=False)
            if count in (100, 300, 600):
                yield count, megabytes("VmRSS")

    def after_samples() -> Iterator[Row]:
        problem = HEAT.problem({"levels": 1})
        estimator = Estimator(SampleSet(ModelHierarchy(BatchSolver(problem, Ranks()), 0), "mc", (0,)))
        for count in (20_000, 50_000, 100_000):
            estimator.value(problem.initial(0) + count, [count])
            yield count, megabytes("VmRSS")

    table("Memory by problems solved and dropped", ("Problems", "MB"), after_problems())
    table("Memory by samples in a gradient", ("Samples", "MB"), after_samples())


def eigenfunction(law: Callable[[fr.Level], object]) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        V, x = fem.functionspace(level.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(level.mesh)
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        z = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        residual = (law(level) * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
        return fr.Model(
            y, u, residual, (y - z) ** 2 / 2 * ufl.dx, 5e-4 * u**2 * ufl.dx, [level.dirichlet(V, 0)]
        )

    return fr.Problem(model, fr.MeshHierarchy.box((4, 4), 4))


def honesty() -> None:
    """With one lognormal k the cost is quadratic in 1/k, so two fixed conductivities give its exact mean."""
    problem = eigenfunction(lambda level: level.random("k", scipy.stats.lognorm(0.3)))
    mean, spread = np.exp(0.045), np.exp(0.045) * np.sqrt(np.expm1(0.09))
    pair = [
        eigenfunction(lambda level, a=a: fem.Constant(level.mesh, 1 / a))
        for a in (mean - spread, mean + spread)
    ]
    weights = problem.control_space(3).mass.diagonal()

    def row(tol: float, smoother: str, sampling: str) -> Row:
        within, scores = [], []
        for seed in range(100):
            result = fr.minimize(
                problem, tol, seed=seed, smoother=smoother, sampling=sampling, progress=False
            )
            first, second = (fr.evaluate(fixed, result.control) for fixed in pair)
            gradient = (first.gradient.x.array + second.gradient.x.array) / 2
            within += [np.sqrt(weights @ gradient**2) <= tol] * result.converged
            scores.append(abs(result.cost - (first.cost + second.cost) / 2) / result.cost_error)
        return (
            f"{smoother}, {sampling}",
            f"{tol:g}",
            len(within),
            f"{np.mean(within):.0%}",
            f"{np.mean(np.less(scores, 2)):.0%}",
        )

    header = (
        "Options",
        "Tolerance",
        "Converged of 100",
        "True gradient within tolerance",
        "True cost within 2 errors",
    )
    cases = (1e-3, "mean-field", "qmc"), (1e-4, "mean-field", "qmc"), (5e-4, "ncg", "mc")
    table("Error bars", header, (row(*case) for case in cases))


if __name__ == "__main__":
    harness.main([memory, cycles, setup, honesty])
