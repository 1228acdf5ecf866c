"""Rare failures: published optima, how often the error bars hold, and what the levels save.

python benchmarks/reliability.py [references] [modes] [coverage] [rough] [levels] [peaks]
"""

import contextlib
import functools
import statistics
import time
import warnings
from collections.abc import Callable
from unittest import mock

import harness  # isort: skip  # It sets the threads before NumPy is loaded.

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist
from ufl import dx, grad, inner

import fem_robust as fr

NORMAL, SEEDS = scipy.stats.norm(), 50


def unknown(level: fr.Level) -> tuple[fem.Function, ufl.Argument, ufl.SpatialCoordinate]:
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)


def cantilever(rate: float) -> fr.Problem:
    """That of Dakota's manual: the least cross section w t, with limits on the stress and on the sag."""
    laws = {"R": (4e4, 2e3), "E": (2.9e7, 1.45e6), "X": (500, 100), "Y": (1000, 100)}

    def model(level: fr.Level) -> fr.Model:
        (stress, v, _), u = unknown(level), fem.Constant(level.mesh, np.full(2, 3.0))
        (w, t), (R, E, X, Y) = u, (level.random(name, scipy.stats.norm(*law)) for name, law in laws.items())
        sag = 4e6 / (E * w * t) * ufl.sqrt((Y / t**2) ** 2 + (X / w**2) ** 2)
        limits = {"stress": (stress - R, 0.0), "sag": (sag, 2.2535)}
        constraints = {
            n: fr.Constraint(q * dx, upper=top, probability=1 - rate) for n, (q, top) in limits.items()
        }
        residual = (stress - 600 * (Y / t + X / w) / (w * t)) * v * dx
        return fr.Model(stress, u, residual, penalty=w * t * dx, constraints=constraints)

    return fr.Problem(model, fr.MeshHierarchy.box((1,), 1), bounds=(1, 4))


def random_load(rate: float) -> fr.Problem:
    """The least source u that keeps the mean of y above 0.05, for -lap y = u + f with a Gaussian field f."""

    def model(level: fr.Level) -> fr.Model:
        (y, v, _), f = unknown(level), level.random("f", fr.Gaussian(fr.SquaredExponential(1.0, 0.2)))
        u, limit = fem.Function(y.function_space), fr.Constraint(y * dx, lower=0.05, probability=1 - rate)
        residual, bcs = (inner(grad(y), grad(v)) - (u + f) * v) * dx, [level.dirichlet(y.function_space, 0.0)]
        return fr.Model(y, u, residual, None, u**2 / 2 * dx, bcs, constraints={"mean": limit})

    return fr.Problem(model, fr.MeshHierarchy.box((16, 16), 3))


def random_load_cost(rate: float) -> float:
    return (0.05 + 0.0178895 * NORMAL.isf(rate)) ** 2 / 3.405021e-3


def section(load: Callable[[fr.Level, ufl.core.expr.Expr], ufl.core.expr.Expr], rate: float) -> fr.Problem:
    """The least cross section u of a bar whose stress, the load over u, stays below 1 everywhere."""

    def model(level: fr.Level) -> fr.Model:
        (y, v, x), u = unknown(level), fem.Constant(level.mesh, 3.0)
        limit = fr.Constraint(fr.maximum(y), upper=1.0, probability=1 - rate)
        residual = (u * y - load(level, x[0])) * v * dx
        return fr.Model(y, u, residual, penalty=u * dx(level.mesh), constraints={"stress": limit})

    return fr.Problem(model, fr.MeshHierarchy.box((4,), 1), bounds=(0.1, 100))


def bar(rate: float) -> fr.Problem:
    """A lognormal force over a lognormal strength."""
    force, strength = scipy.stats.lognorm(0.15), scipy.stats.lognorm(0.07)
    return section(lambda level, x: level.random("force", force) / level.random("strength", strength), rate)


def two_ends(rate: float) -> fr.Problem:
    """The peak is at the left end in most realizations, but the right end fails about as often."""
    return section(
        lambda level, x: (1 - x) * (4 + level.random("a", NORMAL) / 4) + 1.2 * x * level.random("b", NORMAL),
        rate,
    )


def tie(cells: int, stress: Callable[..., ufl.core.expr.Expr], rate: float) -> fr.Problem:
    """The lightest bar with an area in each cell, whose `stress(level, x) / area` stays below 1."""

    def model(level: fr.Level) -> fr.Model:
        space = fem.functionspace(level.mesh, ("DG", 0))
        y, v, area = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
        area.x.array[:] = 6
        limit = fr.Constraint(fr.maximum(y), upper=1.0, probability=1 - rate)
        residual = (area * y - stress(level, ufl.SpatialCoordinate(level.mesh)[0])) * v * dx
        return fr.Model(y, area, residual, penalty=area * dx, constraints={"stress": limit})

    return fr.Problem(model, fr.MeshHierarchy.box((cells,), 1), bounds=(0.3, 30))


def stepped(rate: float) -> fr.Problem:
    """Two materials under one force."""
    laws = scipy.stats.gumbel_r(1, 0.125), scipy.stats.lognorm(0.07), scipy.stats.weibull_min(18, scale=0.7)

    def stress(level: fr.Level, x: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        force, left, right = map(level.random, ("force", "left", "right"), laws)
        return force / ufl.conditional(x < 0.5, left, right)

    return tie(2, stress, rate)


def hanger(rate: float) -> fr.Problem:
    """A load at the end and one along the bar. At the optimum, any of the 16 cells may fail first."""
    laws = [scipy.stats.lognorm(deviation) for deviation in (0.2, 0.1, 0.07)]

    def stress(level: fr.Level, x: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        end, along, strength = map(level.random, ("end", "along", "strength"), laws)
        return (end + along * (1 - x)) / strength

    return tie(16, stress, rate)


def modes() -> None:
    """Designs that balance several ways to fail, with the CVaR in the surrogate and with the quantile."""
    quantile = mock.patch(
        "fem_robust.optimization.surrogate._convex_risks", lambda simulator: simulator.risks
    )

    def cell(problem: fr.Problem, surrogate: contextlib.AbstractContextManager[object]) -> str:
        with surrogate:
            runs = [fr.minimize(problem, seed=seed, progress=False) for seed in range(20)]
        assert all(run.converged for run in runs)
        least, median, most = np.quantile([run.fine_solves for run in runs], [0, 0.5, 1])
        return f"{median:,.0f} ({least:,.0f} to {most:,.0f})"

    rows = (
        [make.__name__, *(cell(make(rate), surrogate) for surrogate in (contextlib.nullcontext(), quantile))]
        for make, rate in ((stepped, 1e-5), (hanger, 1e-4))
    )
    harness.table("Fine solves on 20 seeds", ["Problem", "With the CVaR", "With the quantile"], rows)


def references() -> None:
    cases = [(cantilever, 1.35e-3, 9.52027), (cantilever, 1e-5, 10.33308)]
    rates = 10.0 ** -np.arange(2, 7)
    cases += [(random_load, rate, random_load_cost(rate)) for rate in rates]
    cases += [(bar, rate, np.exp(np.hypot(0.15, 0.07) * NORMAL.isf(rate))) for rate in rates]

    def row(make: Callable[[float], fr.Problem], rate: float, optimum: float) -> list[object]:
        problem = make(rate)
        runs = [fr.minimize(problem, seed=seed, progress=False) for seed in range(5)]
        worst, solves = max(abs(run.cost / optimum - 1) for run in runs), max(run.fine_solves for run in runs)
        figures = f"{optimum:.5g}", sum(run.converged for run in runs), f"{worst:.2%}", f"{solves:,.0f}"
        return [make.__name__, f"{rate:.3g}", *figures]

    header = ["Problem", "Failure rate", "Optimum", "Converged", "Largest error", "Most fine solves"]
    harness.table("Five seeds each", header, (row(*case) for case in cases))


@functools.cache
def _influence() -> tuple[np.ndarray, float]:
    """The products of p with the basis, where -lap p = 1, by DOLFINx alone; and the deviation of (f, p)."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 64, 64), ("Lagrange", 1))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = V.tabulate_dof_coordinates()[:, :2]
    inside = np.flatnonzero(np.abs(x - 0.5).max(axis=1) < 0.499)
    stiffness, mass = (
        fem.assemble_matrix(fem.form(a * dx)).to_scipy() for a in (inner(grad(w), grad(v)), w * v)
    )
    p = np.zeros(len(x))
    p[inside] = spsolve(stiffness[inside][:, inside], (mass @ np.ones(len(x)))[inside])
    weights = (mass @ p)[np.lexsort(x.round(9).T)]
    x = x[np.lexsort(x.round(9).T)]
    return weights, np.sqrt(weights @ np.exp(-cdist(x, x, "sqeuclidean") / 0.08) @ weights)


def random_load_rate(result: fr.Result) -> float:
    """The mean of y is (u + f, p), and so is normal."""
    weights, deviation = _influence()
    x = result.control.function_space.tabulate_dof_coordinates()[:, :2]
    return NORMAL.sf((weights @ result.control.x.array[np.lexsort(x.round(9).T)] - 0.05) / deviation)


def coverage() -> None:
    truths = {
        bar: lambda result: NORMAL.sf(np.log(float(result.control)) / np.hypot(0.15, 0.07)),
        two_ends: lambda result: 1 - NORMAL.cdf(4 * (result.control - 4)) * NORMAL.cdf(result.control / 1.2),
        random_load: random_load_rate,
    }

    def row(make: Callable[[float], fr.Problem], rate: float) -> list[object]:
        problem, hits = make(rate), np.zeros(4, int)
        for seed in range(SEEDS):
            result = fr.minimize(problem, seed=seed, progress=False)
            ((name, entry),), truth = result.constraints.items(), truths[make](result)
            again = fr.probability(problem, result, name, seed=seed, progress=False)
            pairs = (entry["value"], entry["error"]), (again.value, again.error)
            hits += [
                result.converged,
                abs(truth / rate - 1) <= 0.25,
                *(abs(1 - p - truth) <= 2 * e for p, e in pairs),
            ]
        return [make.__name__, f"{rate:.3g}", *hits]

    header = ["Problem", "Failure rate", "Converged", "True rate within 25%", "Covered", "By `probability`"]
    harness.table(f"Runs of {SEEDS}", header, (row(make, rate) for make in truths for rate in (1e-3, 1e-5)))


def heated(
    covariance: fr.Exponential | fr.Matern, meshes: fr.MeshHierarchy, region: object = None
) -> fr.Problem:
    """The largest source u for which -div(k grad y) = u keeps y below 0.1, but for a rate of 1e-4."""

    def model(level: fr.Level) -> fr.Model:
        (y, v, _), k, u = (
            unknown(level),
            level.random("k", fr.LogNormal(covariance)),
            fem.Constant(level.mesh, 0.5),
        )
        limit = fr.Constraint(fr.maximum(y, region), upper=0.1, probability=1 - 1e-4)
        residual, bcs = (k * inner(grad(y), grad(v)) - u * v) * dx, [level.dirichlet(y.function_space, 0.0)]
        return fr.Model(y, u, residual, None, -u * dx(level.mesh), bcs, constraints={"peak": limit})

    return fr.Problem(model, meshes, bounds=(0.01, 10))


def rough() -> None:
    problem = heated(fr.Exponential(1.0, 0.1), fr.MeshHierarchy.box((32, 32), 1))
    warnings.simplefilter("ignore", RuntimeWarning)
    runs = [fr.probability(problem, 0.49, "peak", seed=seed, progress=False) for seed in range(20)]
    values, errors, solves = np.array([[1 - run.value, run.error, run.fine_solves] for run in runs]).T
    truth = np.average(values, weights=solves)
    covered = np.abs(values - truth) <= 2 * errors
    noted = np.array([any("may be too small" in note for note in run.notes) for run in runs])
    header = ["Pooled rate", "Median solves", "Covered", "With a note", "Neither"]
    row = [f"{truth:.3g}", f"{np.median(solves):,.0f}", covered.sum(), noted.sum(), (~covered & ~noted).sum()]
    harness.table("A peak in a field of log-variance 1 and length 0.1, 20 seeds", header, [row])


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def levels() -> None:
    def run(count: int, seed: int) -> None:
        problem = heated(fr.Matern(0.1, 0.3, 1.5), fr.MeshHierarchy.box((256 >> count,) * 2, count))
        assert fr.minimize(problem, seed=seed, progress=False).converged

    run(4, 0)
    times = [[seconds(lambda c=count, s=seed: run(c, s)) for count in (1, 4)] for seed in range(3)]
    row = [
        *(f"{value:.0f}" for value in np.median(times, axis=0)),
        f"{statistics.median(a / b for a, b in times):.1f}",
    ]
    harness.table("A chance constraint on a peak, 129 x 129 nodes", ["One level", "Four", "Ratio"], [row])


def peaks() -> None:
    def sample(problem: fr.Problem) -> float:
        control, normals = problem.initial(0), np.random.default_rng(0).normal(size=(1, problem.dimension(0)))

        def solve() -> None:
            for quantity in problem.solve(0, control, problem.realize(0, normals)[0]).quantities.values():
                quantity.derivatives(None)

        return statistics.median(seconds(solve) for _ in range(21))

    meshes, regions = (
        fr.MeshHierarchy.box((128, 128), 1),
        (lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.05, None),
    )
    small, whole = (sample(heated(fr.Matern(0.1, 0.3, 1.5), meshes, region)) for region in regions)
    harness.table(
        "A sample with its adjoint",
        ["Peak over the mesh, over that of a small region"],
        [[f"{whole / small:.2f}"]],
    )


if __name__ == "__main__":
    harness.main([references, modes, coverage, rough, levels, peaks])
