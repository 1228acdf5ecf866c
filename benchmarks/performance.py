"""The figures of docs/performance.md. Run it on an idle machine; it takes a quarter of an hour.

python benchmarks/performance.py [samples] [problems] [ideas] [ranks] [profile] [baselines] [risks]
"""

import cProfile
import functools
import math
import pstats
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from unittest import mock

import harness
import numpy as np
from harness import HERE, PAPER, Run, compile_forms, solve, table, timed

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.batches import Batch, BatchSolver, Sweep
from fem_robust.parallel.dealing import balance
from fem_robust.parallel.ranks import Ranks

Row = Sequence[object]
SEEDS = (0, 1, 2)


def unit() -> float:
    """A plain solve, timed anew for each table because a shared machine drifts."""
    seconds = harness.plain_solve()
    print(f"\nOne plain solve takes {seconds:.2f} s.")
    return seconds


@functools.cache
def heat(*flags: object, ranks: int = 1) -> Run:
    return solve("heat_source", *flags, ranks=ranks)


def samples() -> None:
    from plain import plain_sample

    problem, generator = ProblemFile("heat_source").problem({}), np.random.default_rng(0)

    def row(level: int, repeats: int) -> Row:
        count, control = 1 << (problem.batch_size(level).bit_length() - 1), problem.initial(level) + 1

        def ours() -> None:
            batch = problem.realize(level, generator.standard_normal((count, problem.dimension(level))))[0]
            problem.solve(level, control, batch).derivatives(None)

        # In turns, because the machine's speed drifts by the second.
        theirs = plain_sample(16 << level)
        turns = [(timed(theirs, repeats), timed(ours, 3) / count) for _ in range(9 if level == 4 else 61)]
        plain, tuned = np.median(turns, axis=0)
        nodes = (16 << level) + 1
        return f"{nodes} x {nodes}", f"{1e3 * plain:.3g}", f"{1e3 * tuned:.3g}", f"{plain / tuned:.1f}"

    header = "Nodes", "Plain, no field (ms)", "Ours, with field (ms)", "Ratio"
    table("One state and adjoint sample", header, (row(*case) for case in ((0, 30), (2, 3), (4, 1))))


def problems() -> None:
    plain = unit()

    def row(name: str) -> Row:
        compile_forms(name)
        runs = sorted((solve(name, "--seed", seed) for seed in SEEDS), key=lambda run: run.seconds)
        times = ", ".join(f"{run.seconds / plain:.1f}{run.mark}" for run in runs)
        return (
            name,
            times,
            f"{runs[1].seconds:.1f}",
            f"{max(run.gigabytes for run in runs):.2f}",
            runs[1].cost,
        )

    header = "Problem", "Plain solves, three seeds", "Median (s)", "GB", "Cost"
    table("Whole process, default options", header, map(row, ("heat_source", "boundary_flux", "burgers")))


def ideas() -> None:
    plain = unit()
    compile_forms("heat_source")

    def row(smoother: str, sampling: str) -> Row:
        run = heat("--smoother", smoother, "--sampling", sampling)
        figures = (
            len(run.result["cycles"]),
            f"{run.result['fine_solves']:.0f}",
            f"{run.seconds / plain:.1f}{run.mark}",
        )
        return smoother, sampling, *figures, f"{run.gigabytes:.2f}"

    header = "Smoother", "Sampling", "Cycles", "Fine solves", "Plain solves", "GB"
    table(
        "What each idea contributes",
        header,
        (row(a, b) for a in ("ncg", "mean-field") for b in ("mc", "qmc")),
    )
    gradients, count = single_level("plain", 5e-5)
    print(
        f"\nPlain Monte Carlo needs {count:.0f} samples for each of {gradients} gradients: "
        f"{count * gradients:.2g} plain solves, or {count * gradients * plain / 3600:.0f} hours."
    )


def single_level(variant: str, tol: float) -> tuple[int, float]:
    """The gradients that conjugate gradients take on the finest level, and the samples for each.

    The variance is that of the 33 x 33 mesh near the optimum, which finer meshes share to a few per cent.
    """
    problem = ProblemFile(str(HERE / "heat_variants.py")).problem({"variant": variant, "levels": 2})
    control = fr.minimize(problem, 10 * tol, progress=False).control.x.array
    models = ModelHierarchy(BatchSolver(problem, Ranks()), 1)
    estimate = Estimator.around(control, Median(models), "mc", (0,)).estimate(
        control, lambda _: np.inf, Budget(boost=256)
    )
    certain = ProblemFile("heat_source").problem({"variance": 0.0})
    steps = fr.minimize(certain, tol, method="finest", progress=False).fine_solves
    return round(steps), estimate.terms[0].gradient_variance / (tol / 2) ** 2


def ranks() -> None:
    def row(name: str, flags: Sequence[str]) -> Row:
        one, two = heat(*flags), heat(*flags, ranks=2)
        return name, f"{one.seconds:.1f}", f"{two.seconds:.1f}", f"{one.seconds / two.seconds:.2f}"

    cases = ("ncg, mc", PAPER), ("default", ("--smoother", "mean-field", "--sampling", "qmc"))
    table(
        "One and two ranks",
        ("Options", "1 rank (s)", "2 ranks (s)", "Speed-up"),
        (row(*case) for case in cases),
    )
    sizes = 2, 8, 32, 128, 512
    rows = ((name, *predicted(sizes, **options)) for name, options in SCHEDULES.items())
    table("Predicted efficiency", ("Run", *(f"{size} ranks" for size in sizes)), rows)


SCHEDULES = {
    "default, tolerance 5e-5": {"tol": 5e-5},
    "default, tolerance 1e-5": {"tol": 1e-5},
    "ncg, mc, tolerance 1e-4": {"tol": 1e-4, "smoother": "ncg", "sampling": "mc"},
}


def predicted(sizes: Sequence[int], **options: object) -> Iterator[str]:
    """Time each batch of a real run, and deal them out as ranks would. All other time counts as serial."""
    rounds: list[list[tuple[float, float]]] = []
    sweep, solve_batch = BatchSolver._sweep, BatchSolver._solve

    def new_round(*arguments: object) -> object:
        rounds.append([])
        return sweep(*arguments)

    def timed_batch(self: BatchSolver, order: Sweep, batch: Batch, sums: object) -> None:
        start = time.perf_counter()
        solve_batch(self, order, batch, sums)
        work = sum(self.simulator.adapter.work(level) for level in {batch.level, max(0, batch.level - 1)})
        rounds[-1].append(((batch.stop - batch.start) * work, time.perf_counter() - start))

    with mock.patch.multiple(BatchSolver, _sweep=new_round, _solve=timed_batch):
        total = fr.minimize(ProblemFile("heat_source").problem({}), progress=False, **options).seconds
    serial = total - sum(seconds for batches in rounds for _, seconds in batches)
    for size in sizes:
        shares = [
            np.bincount(balance(work, [0] * size), seconds)
            for work, seconds in (zip(*r, strict=True) for r in rounds)
        ]
        yield f"{total / (size * (serial + sum(share.max() for share in shares))):.0%}"


# Functions that do not call each other, by file and name.
PARTS = {
    "Meshes, forms and transfers": [("multilevel.py", "_build")],
    "PETSc: factoring and solving": [("systems.py", "solve")],
    "Assembly": [("assemblers.py", "__call__")],
    "Normal numbers and fields, with the import of scipy.stats": [
        ("normals.py", "draw"),
        ("inputs.py", "realize"),
    ],
    "Checkpoints and output": [
        ("files.py", "write_archive"),
        ("paraview.py", "write"),
        ("serialization.py", "layout"),
    ],
}


def profile() -> None:
    imports = timed(
        lambda: subprocess.run([sys.executable, "-c", "from fem_robust import Problem, minimize"]), 3
    )
    with tempfile.NamedTemporaryFile() as file, tempfile.TemporaryDirectory() as folder:
        command = ["-m", cProfile.__name__, "-o", file.name, "-m", "fem_robust", "solve", "heat_source"]
        subprocess.run([sys.executable, *command, "--quiet", "--out", folder], check=True)
        stats = pstats.Stats(file.name)
    own = [(path, name, entry[3]) for (path, _, name), entry in stats.stats.items() if "fem_robust" in path]
    seconds = {"Starting Python and importing DOLFINx": imports}
    for part, functions in PARTS.items():
        seconds[part] = sum(
            max(t for p, n, t in own if p.endswith(end) and n == name) for end, name in functions
        )
    seconds["The rest"] = stats.total_tt - sum(seconds.values())
    table(
        "Where the time goes",
        ("Part", "Share"),
        ((part, f"{t / stats.total_tt:.0%}") for part, t in seconds.items()),
    )


def baselines() -> None:
    """The paper's algorithm is stopped once it has taken three times as long as the default."""
    cases = [
        *(
            (name,)
            for name in ("aquifer", "heater", "bracket", "boundary_flux", "burgers", "burgers_maccormack")
        ),
        ("heat_source", "--set", "variance=1", "--tol", "1e-3"),
        ("heat_source", "--set", "length=0.05"),
    ]

    def row(case: Sequence[str]) -> Row:
        compile_forms(case[0])
        ours = solve(*case)
        paper = solve(*case, *PAPER, "--max-seconds", 3 * ours.seconds)
        return (
            f"`{' '.join(case)}`",
            f"{ours.seconds:.0f}{ours.mark}",
            f"{paper.seconds:.0f}{paper.mark}",
            ours.cost,
        )

    table(
        "The default against the paper's algorithm",
        ("Problem", "Default (s)", "ncg, mc (s)", "Cost"),
        map(row, cases),
    )


def risks() -> None:
    file = HERE / "heat_variants.py"
    compile_forms(file, "--set", "variant=state-variance")
    plain = statistics.median(solve(file, "--seed", seed).seconds for seed in SEEDS)

    def row(variant: str) -> Row:
        run = solve(file, "--set", f"variant={variant}")
        return (
            variant,
            f"{run.seconds / plain:.1f}{run.mark}",
            f"{run.result['fine_solves']:.0f}",
            f"{run.gigabytes:.2f}",
            run.cost,
        )

    header = "Variant", "Time over the plain problem's", "Fine solves", "GB", "Objective"
    table("Bounds and risk measures", header, map(row, ("bounds", "mean-variance", "state-variance")))
    control = fr.minimize(
        ProblemFile(str(file)).problem({"variant": "bounds", "levels": 4}), 5e-5, progress=False
    ).control
    print(f"\nThe bounds hold {np.isin(control.x.array, (-30, 60)).mean():.0%} of the nodes.")
    run, count = solve(file, "--set", "variant=cvar", "--tol", "5e-4"), math.prod(single_level("cvar", 5e-4))
    print(
        f"CVaR to 5e-4 gives {run.cost}{run.mark} in {run.seconds / plain:.1f} times the plain time, with "
        f"{run.result['fine_solves']:.0f} fine solves. Single-level sampling takes {count:.2g}."
    )


if __name__ == "__main__":
    harness.main([samples, problems, ideas, ranks, profile, baselines, risks])
