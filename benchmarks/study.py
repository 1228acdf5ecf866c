"""What it costs to study a design, and how often the error bars hold.

python benchmarks/study.py [coverage] [moments] [records] [outputs] [memory]
"""

import dataclasses
import runpy
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator

import harness  # isort: skip  # It sets the threads before NumPy is loaded.

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr

SEEDS, LENGTH = 100, 0.3
LAW = scipy.stats.lognorm(0.4)


def example(name: str, **parameters: object) -> fr.Problem:
    return runpy.run_path(str(harness.HERE.parent / "forms" / f"{name}.py"))["problem"](**parameters)


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def unknown(level: fr.Level) -> tuple[fem.Function, ufl.Argument]:
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V)


def rod(level: fr.Level) -> fr.Model:
    """-k y'' = 8 u with a lognormal number k, so that y(1/2) = u / k."""
    (y, v), u, middle = unknown(level), fem.Constant(level.mesh, 1.0), level.dP((0.5,))
    residual = (level.random("k", LAW) * y.dx(0) * v.dx(0) - 8 * u * v) * dx
    bcs = [level.dirichlet(y.function_space, 0.0)]
    return fr.Model(y, u, residual, (y - 1) ** 2 * middle, bcs=bcs, outputs={"q": y * middle})


def field(level: fr.Level) -> fr.Model:
    """The integral of a lognormal field."""
    (y, v), k = unknown(level), level.random("k", fr.LogNormal(fr.Exponential(0.3, LENGTH)))
    return fr.Model(y, None, (y - k) * v * dx, outputs={"q": y * dx})


def tank(level: fr.Level) -> fr.Model:
    """The integral over time of a lognormal process, with 6, 10 and 16 steps."""
    (y, v), steps = unknown(level), (6, 10, 16)[level.index]
    old, rain = (
        fem.Function(y.function_space),
        level.random("rain", fr.Process(fr.LogNormal(fr.Exponential(0.3, LENGTH)))),
    )
    evolution = fr.Evolution(old, 0.0, 1 / steps, steps)
    return fr.Model(y, None, (steps * (y - old) - rain) * v * dx, evolution=evolution, outputs={"q": y * dx})


def lognormal_sum(points: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation of a weighted sum of that lognormal field's values."""
    covariance = np.exp(0.3) * np.expm1(0.3 * np.exp(-abs(points[:, None] - points) / LENGTH))
    return np.exp(0.15) * weights.sum(), np.sqrt(weights @ covariance @ weights)


def coverage() -> None:
    truths = {
        rod: (LAW.mean(), LAW.std()),
        field: lognormal_sum(np.linspace(0, 1, 17), np.r_[0.5, np.ones(15), 0.5] / 16),
        tank: lognormal_sum(np.arange(1, 17) / 16, np.full(16, 1 / 16)),
    }

    def row(model: Callable[[fr.Level], fr.Model], rtol: float | None) -> list[object]:
        problem, hits = fr.Problem(model, fr.MeshHierarchy.box((4,), 3)), np.zeros(2, int)
        for seed in range(SEEDS):
            run = fr.minimize(problem, seed=seed, progress=False) if rtol is None else None
            entry = (run or fr.evaluate(problem, rtol=rtol, seed=seed)).outputs["q"]
            last = {key: np.ravel(value)[-1] for key, value in entry.items()}
            misses = np.abs(
                [last["mean"], last["deviation"]] - np.multiply(run.control if run else 1, truths[model])
            )
            hits += misses <= 2 * np.array([last["error"], last["deviation_error"]])
        return [model.__name__, "minimize" if rtol is None else f"evaluate, rtol={rtol}", *hits]

    cases = [(rod, None), *((model, rtol) for model in truths for rtol in (0.1, 0.02))]
    header = ["Model", "Call", "Mean", "Deviation"]
    harness.table(
        f"Seeds of {SEEDS} with the truth within two errors", header, (row(*case) for case in cases)
    )


def plain_count(rtol: float) -> float:
    """The independent samples that give the state's deviation to `rtol`, from 1,000 on a coarse mesh."""
    draws = fr.sample(example("heat_source", levels=2), 1.0, 1000, progress=False)
    states = np.array([draws.realization(row)["state"].x.array for row in range(len(draws))])
    squares = (states - states.mean(axis=0))[:, states.std(axis=0) > 0] ** 2
    return (squares.var(axis=0) / (4 * squares.mean(axis=0))).sum() / squares.mean(axis=0).sum() / rtol**2


def moments() -> None:
    count, problem = plain_count(0.01), example("heat_source")
    fr.sample(problem, 1.0, 2, progress=False)
    plain = count * seconds(lambda: fr.sample(problem, 1.0, 50, progress=False)) / 50
    times = [
        seconds(lambda s=seed: fr.evaluate(example("heat_source"), 1.0, rtol=0.01, seed=s))
        for seed in range(3)
    ]
    ours = statistics.median(times)
    header = ["evaluate, with its set-up", "Plain samples", "Their seconds", "Ratio"]
    row = [f"{ours:.1f}", f"{count:.0f}", f"{plain:.0f}", f"{plain / ours:.0f}"]
    harness.table("The state's mean and deviation to 1%, on 257 x 257 nodes", header, [row])


def gauges(readings: int, recorded: bool) -> fr.Problem:
    """Two wells are fitted to five gauges, which follow a formula or a record of it."""
    points, times = np.column_stack([np.arange(2, 7) / 8, np.full(5, 0.5)]), np.linspace(0, 1, readings + 1)

    def model(level: fr.Level) -> fr.Model:
        (y, v), t, q = unknown(level), fem.Constant(level.mesh, 0.0), fem.Constant(level.mesh, np.zeros(2))
        old, target = fem.Function(y.function_space), 3 * t * (1 + ufl.SpatialCoordinate(level.mesh)[0])
        if recorded:
            target = level.data(points, 3 * np.outer(times, 1 + points[:, 0]), times=times)
        wells = q[0] * v * level.dP((0.25, 0.25)) + q[1] * v * level.dP((0.75, 0.75))
        residual = (readings * (y - old) * v + 0.1 * inner(grad(y), grad(v))) * dx - wells
        evolution = fr.Evolution(old, 0.0, 1 / readings, readings, t, (y - target) ** 2 * level.dP(points))
        return fr.Model(y, q, residual, evolution=evolution)

    return fr.Problem(model, fr.MeshHierarchy.box((8, 8), 1))


def compared(
    first: Callable[[], fr.Problem], second: Callable[[], fr.Problem], **options: object
) -> list[str]:
    """The median seconds of `minimize` over three seeds in alternating runs, and their ratio."""
    fr.minimize(second(), max_cycles=1, progress=False)
    times = [
        [
            seconds(lambda m=make, s=seed: fr.minimize(m(), seed=s, progress=False, **options))
            for make in (first, second)
        ]
        for seed in range(3)
    ]
    ratio = statistics.median(b / a for a, b in times)
    return [*(f"{value:.1f}" for value in np.median(times, axis=0)), f"{ratio:.2f}"]


def records() -> None:
    rows = (
        [n, *compared(lambda n=n: gauges(n, False), lambda n=n: gauges(n, True), gap=1e-6)]
        for n in (200, 2000)
    )
    harness.table("Recorded gauges", ["Readings", "Formula", "Record", "Ratio"], rows)


def with_outputs(name: str, levels: int) -> fr.Problem:
    """An example with three numbers: an integral, a peak, and the peak of a gradient."""
    plain = example(name, levels=levels)
    build = plain._model

    def model(level: fr.Level) -> fr.Model:
        given = build(level)
        y = given.state
        numbers = {"square": inner(y, y) * dx, "peak": fr.maximum(inner(y, y))}
        return dataclasses.replace(given, outputs=numbers | {"slope": fr.maximum(inner(grad(y), grad(y)))})

    plain._model = model
    return plain


def outputs() -> None:
    rows = (
        [
            name,
            *compared(
                lambda n=name, k=levels: example(n, levels=k), lambda n=name, k=levels: with_outputs(n, k)
            ),
        ]
        for name, levels in (("heat_source", 5), ("hotplate", 2), ("bracket", 3))
    )
    harness.table("Three outputs that are numbers", ["Example", "Without", "With", "Ratio"], rows)


def memory() -> None:
    problem = fr.Problem(field, fr.MeshHierarchy.box((16,), 3))

    def rows() -> Iterator[list[object]]:
        for factor in (1, 1, 0.1):  # The first call builds the levels.
            tracemalloc.start()
            found = fr.evaluate(problem, rtol=0.02 * factor)
            chance = fr.probability(problem, None, "q", lower=2.0, rtol=0.1 * factor, progress=False)
            yield [
                sum(found.samples),
                f"{chance.fine_solves:.0f}",
                f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}",
            ]
            tracemalloc.stop()

    harness.table("Memory", ["Samples of evaluate", "Of probability", "Peak MB of arrays"], [*rows()][1:])


if __name__ == "__main__":
    harness.main([coverage, moments, records, outputs, memory])
