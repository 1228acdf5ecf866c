"""What the comparison with plain DOLFINx adds to a whole run, in processor time.

Usage: python benchmarks/checks.py [EXAMPLE ...]. Run it twice, so that the forms are compiled.
"""

import multiprocessing
import sys
import time

import harness

EXAMPLES = ("heat_source", "boundary_flux", "burgers", "aquifer", "heater", "bracket")
SINGLE_LEVEL = "single_level"


def measure(name: str) -> tuple[float, float]:
    """The seconds of the comparison, and those of this process up to the end of a run without it."""
    import fem_robust as fr
    from fem_robust.cli.problem_files import ProblemFile

    file = ProblemFile("heat_source" if name == SINGLE_LEVEL else name)
    problem = file.problem({})
    if name == SINGLE_LEVEL:
        problem = fr.Problem(problem._model, fr.MeshHierarchy.box((128, 128), levels=1))
    compare, problem.discrepancies = problem.discrepancies, lambda level, control: []
    problem.control_space(0)
    start = time.process_time()
    assert compare(0, problem.initial(0)) == []
    checking = time.process_time() - start
    fr.minimize(problem, progress=False, **file.options)
    return checking, time.process_time() - checking


def row(name: str) -> list[str]:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        checking, running = process.apply(measure, [name])
    return [f"`{name}`", f"{checking:.3f}", f"{running:.1f}", f"{checking / running:.1%}"]


if __name__ == "__main__":
    header = ["Problem", "Comparison (s)", "Run (s)", "Share"]
    harness.table(
        "The comparison with plain DOLFINx", header, map(row, sys.argv[1:] or [*EXAMPLES, SINGLE_LEVEL])
    )
