"""The paper's problems in docs/performance.md. Run it on an idle machine; it takes ten minutes.

python benchmarks/performance.py [samples] [problems] [ideas] [risks] [cvar]
"""

import itertools
import statistics
from collections.abc import Sequence

import harness
import numpy as np
from harness import HERE, Run, compile_forms, solve, table, timed

from fem_robust.cli.problem_files import ProblemFile

Row = Sequence[object]
SEEDS = (0, 1, 2)


def unit() -> float:
    """A plain solve, timed anew for each table because a shared machine drifts."""
    seconds = harness.plain_solve()
    print(f"\nOne plain solve takes {seconds:.2f} s.")
    return seconds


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
    """A machine's speed may drift, so each run is held against the plain solves just before and after it."""

    files = {name: name for name in ("heat_source", "boundary_flux", "burgers")}
    files["The README's"] = HERE / "headline.py"

    def row(name: str) -> Row:
        solve(files[name], "--rtol", 0.9)  # Compiles the forms.
        plains, runs = [harness.plain_solve()], []
        for seed in SEEDS:
            runs.append(solve(files[name], "--seed", seed))
            plains.append(harness.plain_solve())
        ratios = [
            2 * run.seconds / sum(pair) for run, pair in zip(runs, itertools.pairwise(plains), strict=True)
        ]
        times = ", ".join(f"{ratios[index]:.1f}{runs[index].mark}" for index in np.argsort(ratios))
        seconds, size = np.median([run.seconds for run in runs]), max(run.gigabytes for run in runs)
        return name, times, f"{np.mean(plains):.2f}", f"{seconds:.1f}", f"{size:.2f}", runs[0].cost

    header = "Problem", "Plain solves, three seeds", "Plain solve (s)", "Median (s)", "GB", "Cost"
    table("Whole process, default options", header, map(row, files))


def ideas() -> None:
    plain = unit()
    compile_forms("heat_source")

    def row(smoother: str, sampling: str) -> Row:
        run = solve("heat_source", "--smoother", smoother, "--sampling", sampling)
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


def cvar() -> None:
    """The tail to a gap of 1e-2, beside the mean to the default gap."""
    file = HERE / "heat_variants.py"

    def median_run(variant: str, gap: float) -> Run:
        runs = (solve(file, "--set", f"variant={variant}", "--gap", gap, "--seed", seed) for seed in SEEDS)
        return sorted(runs, key=lambda run: run.seconds)[1]

    runs = {"The mean": median_run("plain", 1e-3), "`CVaR(0.9)`": median_run("cvar", 1e-2)}
    rows = (
        (name, f"{run.seconds:.1f}{run.mark}", f"{run.seconds / runs['The mean'].seconds:.1f}", run.cost)
        for name, run in runs.items()
    )
    table("The median of three seeds", ("Objective", "Seconds", "Ratio", "Value"), rows)


if __name__ == "__main__":
    harness.main([samples, problems, ideas, risks, cvar])
