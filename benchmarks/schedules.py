"""What a schedule costs: to compile for 10 steps and for 200, and to sample beside a constant control.

`horizon` times many steps on a small mesh. The times are the processor's, with one process.
"""

import os
import subprocess
import sys
import tempfile
import time

from mpi4py import MPI  # noqa: F401

import harness
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

KINDS = ("field", "numbers")


def heat(kind: str, steps: int, scheduled: bool, cells: int = 16) -> fr.Problem:
    """The heat equation on a square. The control is a source, or the strengths of four."""

    def model(level: fr.Level) -> fr.Model:
        V, x = fem.functionspace(level.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(level.mesh)
        y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        k, dt = level.random("k", fr.LogNormal(fr.Exponential(0.1, 0.5))), fem.Constant(level.mesh, 1 / steps)
        u = source = fem.Function(V)
        if kind == "numbers":
            u = fem.Constant(level.mesh, np.zeros(4))
            source = inner(u, ufl.as_vector([1, x[0], x[1], x[0] * x[1]]))
        residual = ((y - previous) / dt * v + k * inner(grad(y), grad(v)) - source * v) * dx
        evolution = fr.Evolution(previous, 0.0, dt, steps, None, (y - x[0]) ** 2 * dx, source**2 * dx)
        control = fr.Schedule(u) if scheduled else u
        return fr.Model(y, control, residual, None, bcs=[level.dirichlet(V, 0.0)], evolution=evolution)

    return fr.Problem(model, fr.MeshHierarchy.box((cells, cells), 1))


def cold_seconds(kind: str, steps: int) -> float:
    """To start Python and build the problem with an empty form cache, including the C compiler."""
    code = f"import schedules; schedules.heat({kind!r}, {steps}, True).control_space(0)"
    before = os.times()
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"XDG_CACHE_HOME": cache}
        subprocess.run([sys.executable, "-c", code], cwd=harness.HERE, env=variables, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def sample_seconds(problem: fr.Problem, seed: int) -> float:
    """For the state and the adjoint of one sample in a full batch."""
    count, control = problem.batch_size(0), problem.initial(0) + 1
    batch = problem.realize(0, np.random.default_rng(seed).normal(size=(count, problem.dimension(0))))[0]
    start = time.process_time()
    problem.solve(0, control, batch).derivatives(None)
    return (time.process_time() - start) / count


def both_milliseconds(kind: str) -> list[float]:
    """With a constant control and with a schedule: the least of five tries, taken in turns."""
    problems = [heat(kind, 200, scheduled) for scheduled in (False, True)]
    tries = [[1e3 * sample_seconds(problem, seed) for problem in problems] for seed in range(5)]
    return np.min(tries, axis=0).tolist()


def compiling() -> None:
    pairs = ((kind, cold_seconds(kind, 10), cold_seconds(kind, 200)) for kind in KINDS)
    rows = ([kind, f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}"] for kind, few, many in pairs)
    harness.table("Seconds to build a schedule", ["Control", "10 steps", "200 steps", "Ratio"], rows)


def sampling() -> None:
    pairs = ((kind, *both_milliseconds(kind)) for kind in KINDS)
    rows = ([kind, f"{fixed:.2f}", f"{varied:.2f}", f"{varied / fixed:.2f}"] for kind, fixed, varied in pairs)
    harness.table(
        "Milliseconds for a sample of 200 steps", ["Control", "Constant", "Schedule", "Ratio"], rows
    )


def horizon() -> None:
    def seconds(steps: int, scheduled: bool) -> float:
        start = time.process_time()
        fr.evaluate(heat("field", steps, scheduled, cells=9), 1.0)
        return time.process_time() - start

    cases = (10_000, False), (100, True), (1_000, True)
    rows = ([*case, f"{np.median([seconds(*case) for _ in range(5)]):.2f}"] for case in cases)
    harness.table("`evaluate` on 100 nodes", ["Steps", "With a schedule", "Seconds"], rows)


if __name__ == "__main__":
    harness.main([compiling, sampling, horizon])
