"""Run the product and the plain method on the collection, and judge each control on other samples."""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks import harness  # isort: skip  # It sets the threads before NumPy is loaded.

import numpy as np

from . import runs
from .ablation import MECHANISMS
from .problems import PROBLEMS
from .runs import Run

Results = dict[str, tuple[list[Run], list[Run]]]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.collection", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument("--part", choices=["working", "aside"], help="only that part of the collection")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=600, help="the limit of each run")
    parser.add_argument("--quick", action="store_true", help="neither the plain method nor the judge")
    parser.add_argument(
        "--without", nargs="+", choices=MECHANISMS, default=[], help="switch off each in turn"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/collection"), help="references, and the profile"
    )
    return parser.parse_args()


def measured(options: argparse.Namespace, mechanism: str | None, results: Results) -> Iterator[str]:
    """Fill in the results, and yield each name as it is done."""
    part = [
        name for name, case in PROBLEMS.items() if options.part != ("working" if case.set_aside else "aside")
    ]
    names = options.names or part
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        pending = {pool.submit(runs.measure, options, mechanism, name): name for name in names}
        for done in as_completed(pending):
            results[pending[done]] = done.result()
            yield pending[done]


def solves(some: list[Run]) -> float:
    return median(run.solves for run in some)


def is_accurate(some: list[Run]) -> bool:
    return bool(some) and all(run.converged for run in some) and median(run.gap for run in some) <= 1


def cells(some: list[Run]) -> list[str]:
    counts = ", ".join(f"{run.solves:.0f}{'' if run.converged else ' (failed)'}" for run in some)
    return [counts, ", ".join(f"{run.gap:.2f}" for run in some if np.isfinite(run.gap))]


def row(name: str, ours: list[Run], plain: list[Run]) -> list[str]:
    ratio = f"{solves(ours) / solves(plain):.2f}" if is_accurate(plain) else ""
    return [name, *cells(ours), f"{median(run.seconds for run in ours):.1f}", *cells(plain), ratio]


def summarize(results: Results) -> None:
    every = [run for ours, _ in results.values() for run in ours]
    print(f"\n{sum(run.converged for run in every)} of {len(every)} runs converged.")
    if gaps := [run.gap for run in every if np.isfinite(run.gap)]:
        within = np.mean(np.array(gaps) <= 1)
        print(f"The true gap is within the request in {within:.0%}, and at most {max(gaps):.1f} times it.")
    pairs = {
        name: (solves(ours), solves(plain)) for name, (ours, plain) in results.items() if is_accurate(plain)
    }
    if pairs:
        mean = geometric_mean(ours / plain for ours, plain in pairs.values())
        print(f"The {len(pairs)} ratios have a geometric mean of {mean:.2f}.")
        print(
            "Over 1.5 times its solves plus 200:",
            [name for name, (a, b) in pairs.items() if a > 1.5 * b + 200],
        )


def draw_profile(results: Results, file: Path) -> None:
    """Dolan and Moré (2002), over the problems to which both apply. A run must be within the request."""
    from matplotlib.figure import Figure

    both = [pair for pair in results.values() if pair[1]]
    costs = np.array([[solves(some) if is_accurate(some) else np.inf for some in pair] for pair in both])
    factors, figure = np.geomspace(1, 100, 400), Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for column, label in zip(costs.T, ["fem-robust", "plain method"], strict=True):
        solved = np.isfinite(column) & (column <= factors[:, None] * costs.min(axis=1))
        axes.semilogx(factors, solved.mean(axis=1), drawstyle="steps-post", label=label)
    axes.set(xlabel="solves, over those of the better method", ylabel="share of the problems", ylim=(0, 1.02))
    axes.legend(loc="lower right")
    figure.savefig(file)


def ablated(options: argparse.Namespace, mechanism: str, default: Results) -> list[str]:
    results: Results = {}
    ratios = {
        name: geometric_mean(
            a.solves / b.solves for a, b in zip(results[name][0], default[name][0], strict=True)
        )
        for name in measured(options, mechanism, results)
    }
    failed = [
        name for name, (ours, _) in results.items() if any(not run.converged or run.gap > 5 for run in ours)
    ]
    # With the mechanism these save a quarter of the work, and those lose as much.
    dearer = [
        f"{name} {ratio:.1f}" for name, ratio in ratios.items() if ratio >= 4 / 3 and name not in failed
    ]
    cheaper = [
        f"{name} {ratio:.1f}" for name, ratio in ratios.items() if ratio <= 3 / 4 and name not in failed
    ]
    return [mechanism, *(", ".join(names) for names in (failed, dearer, cheaper))]


def main() -> None:
    options, results = arguments(), Results()
    options.out.mkdir(parents=True, exist_ok=True)
    header = [
        "Problem",
        "Solves",
        "True gap / request",
        "Seconds",
        "Plain: solves",
        "True gap / request",
        "Ratio",
    ]
    harness.table(
        "The collection", header, (row(name, *results[name]) for name in measured(options, None, results))
    )
    summarize(results)
    if any(plain for _, plain in results.values()):
        draw_profile(results, options.out / "profile.svg")
    if options.without:
        rows = (ablated(options, mechanism, results) for mechanism in options.without)
        harness.table("Without each mechanism", ["Mechanism", "Fails", "Dearer", "Cheaper"], rows)


if __name__ == "__main__":
    main()
