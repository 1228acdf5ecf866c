"""The paper's experiments, for docs/validation.md. They count work, so they may share the machine.

python benchmarks/paper.py [costs] [heat_source] [boundary_flux] [burgers] [growth]
"""

import statistics
from collections.abc import Callable, Sequence

import harness
import numpy as np
from harness import PAPER, solve, table

# The parameters that the paper's tables fit.
PARAMETERS = {
    "heat_source": ("--set", "variance=0.05"),
    "boundary_flux": ("--set", "variance=0.05"),
    "burgers": (),
}
# The baseline is stopped after this many times the seconds of MG/OPT.
PATIENCE = 3


# Optimal costs from separate NumPy and SciPy codes.
INDEPENDENT = {
    "heat_source": 0.01565,
    "heat_source --set variance=0.05": 0.01345,
    "boundary_flux": 3.9e-4,
    "boundary_flux --set variance=0.05": 2.0e-4,
    "burgers": 4.10e-4,
    "burgers --set median=1e-3 --set variance=0.1": 1.5e-4,
    "burgers_maccormack": 4.10e-4,
}


def costs() -> None:
    runs = ((case, solve(*case.split())) for case in INDEPENDENT)
    rows = ((f"`{case}`", run.cost + run.mark, INDEPENDENT[case]) for case, run in runs)
    table("Optimal costs", ("Problem", "Ours", "Independent"), rows)


def comparing(name: str) -> Callable[[], None]:
    def section() -> None:
        multigrid = solve(name, *PARAMETERS[name], *PAPER)
        baseline = solve(
            name, *PARAMETERS[name], "--method", "finest", "--max-seconds", PATIENCE * multigrid.seconds
        )
        rows = (
            (
                method,
                len(run.result["cycles"]),
                f"{run.result['fine_solves']:.0f}{run.mark}",
                run.cost,
                f"{run.result['gradient_norm'] or np.nan:.2g}",
            )
            for method, run in (("MG/OPT", multigrid), ("Finest level", baseline))
        )
        table(name, ("Method", "Cycles", "Fine solves", "Cost", "Gradient norm"), rows)

    section.__name__ = name
    return section


def growth() -> None:
    """The finest level follows the tolerance, as the theorem assumes. Work is in 257 x 257 solves."""
    from fem_robust.cli.problem_files import ProblemFile

    problem, tolerances, works = ProblemFile("heat_source").problem({}), (4e-4, 2e-4, 1e-4, 5e-5), []

    def row(tol: float) -> Sequence[object]:
        runs = [
            solve("heat_source", *PAPER, "--adaptive", "--tol", tol, "--seed", seed).result
            for seed in range(3)
        ]
        levels = [len(run["samples"]) for run in runs]
        each = [
            run["fine_solves"] * problem.work(n - 1) / problem.work(4)
            for run, n in zip(runs, levels, strict=True)
        ]
        works.append(statistics.median(each))
        return f"{tol:g}", ", ".join(map(str, levels)), ", ".join(f"{work:.0f}" for work in each)

    table("Work against tolerance", ("Tolerance", "Levels used", "Work, three seeds"), map(row, tolerances))
    print(f"\nThe median work grows as tolerance^{np.polyfit(np.log(tolerances), np.log(works), 1)[0]:.2f}.")


if __name__ == "__main__":
    harness.main([costs, *map(comparing, PARAMETERS), growth])
