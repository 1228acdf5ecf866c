"""What conditioning adds to the cost of a sample on 257 x 257 nodes. Run `python benchmarks/conditioning.py`.

The field is the normal numbers and the coefficient on the finest two levels. The whole sample adds the
state and adjoint solves of a diffusion problem on both. Times are CPU times of one thread, taken in turns.
"""

import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits
from ufl import dx, grad, inner

import fem_robust as fr

LEVEL = 4
MESHES = fr.MeshHierarchy.box((16, 16), LEVEL + 1)
COVARIANCE = fr.Exponential(1.0, 0.3)
GENERATOR = np.random.Generator(np.random.SFC64(0))


def diffusion(law: fr.LogNormal) -> fr.Problem:
    def model(level: fr.Level) -> fr.Model:
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        residual = level.random("k", law) * inner(grad(y), grad(v)) * dx - u * v * dx
        return fr.Model(y, u, residual, (y - 1) ** 2 * dx, u * u * dx, [level.dirichlet(V, 0.0)])

    return fr.Problem(model, MESHES)


def field(problem: fr.Problem) -> tuple[object, object]:
    return problem.realize(LEVEL, GENERATOR.standard_normal((1, problem.dimension(LEVEL))))


def whole_sample(problem: fr.Problem) -> None:
    for level, batch in zip((LEVEL, LEVEL - 1), field(problem), strict=True):
        problem.solve(level, problem.initial(level) + 1, batch).derivatives(None)


def seconds(action: Callable[[fr.Problem], object], problems: list[fr.Problem], repeats: int) -> list[float]:
    """The median time of `action` on each problem."""
    times = np.empty((repeats, len(problems)))
    for repeat, index in np.ndindex(times.shape):
        start = time.process_time()
        action(problems[index])
        times[repeat, index] = time.process_time() - start
    return np.median(times, axis=0).tolist()


def main() -> None:
    whole_sample(diffusion(fr.LogNormal(COVARIANCE)))  # compiles the forms and builds the meshes
    print("| Measurements | Field | Whole sample | Set-up, in whole samples |\n|---|---|---|---|")
    for count in (12, 64, 1000):
        observed = GENERATOR.random((count, 2)), GENERATOR.lognormal(size=count)
        pair = [diffusion(fr.LogNormal(COVARIANCE, observed=observed)), diffusion(fr.LogNormal(COVARIANCE))]
        set_ups, fields = seconds(field, pair, 1), seconds(field, pair, 100)
        wholes = seconds(whole_sample, pair, 5)
        extra = (set_ups[0] - set_ups[1]) / wholes[1]
        print(f"| {count} | {fields[0] / fields[1]:.2f} | {wholes[0] / wholes[1]:.2f} | {extra:.0f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
