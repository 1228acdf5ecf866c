"""Whole runs of ordinary problems to rtol 1e-2, in plain solves of the same problem.

The sections are `cases`, `further`, `ranks` and `size`. Times are by the wall clock, so leave the machine
alone. A run that had to compile a form is repeated.
"""

import functools
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import harness

TARGETS = {"cube": 45, "cubic": 8, "transient": 6, "channel": 18, "block": 35}
FURTHER = ("furnace", "bimetal", "plume")
HEADER = ("Case", "Unknowns", "Plain solve (s)", "Run (s)", "Plain solves", "GB", "In PETSc", "Cost")


class Measured(NamedTuple):
    """A run, and the seconds of it in PETSc's solvers."""

    run: harness.Run
    in_petsc: float


def output_of(*arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout


@functools.cache
def form_cache() -> Path:
    code = "from mpi4py import MPI; import dolfinx; print(dolfinx.jit.get_options()['cache_dir'])"
    return Path(output_of("-c", code).strip(), "fem-robust")


def compiled_forms() -> int:
    return len(list(form_cache().glob("*.lock")))


def solver_seconds(log: str) -> float:
    """From PETSc's log. Its solves include the factorizations."""
    return sum(map(float, re.findall(r"^KSPSolve\w* +\d+ +\S+ +(\S+)", log, re.MULTILINE)))


def solve(case: str, seed: int = 0, ranks: int = 1) -> harness.Run:
    flags = "--set", f"case={case}", "--rtol", 1e-2, "--seed", seed
    return harness.solve(harness.HERE / "workloads.py", *flags, ranks=ranks)


def run_once(case: str) -> Measured:
    with tempfile.NamedTemporaryFile("r") as log:
        with mock.patch.dict(os.environ, PETSC_OPTIONS=f"-log_view :{log.name}"):
            run = solve(case)
        return Measured(run, solver_seconds(log.read()))


@functools.cache
def measure(case: str) -> Measured:
    before = compiled_forms()
    measured = run_once(case)
    return measured if compiled_forms() == before else run_once(case)


def row(case: str) -> list[str]:
    unknowns, plain = map(float, output_of(harness.HERE / "plain_workload.py", case).split()[-2:])
    run, in_petsc = measure(case)
    return [
        f"`{case}`",
        f"{unknowns:,.0f}",
        f"{plain:.2f}",
        f"{run.seconds:.1f}{run.mark}",
        f"{run.seconds / plain:.1f}",
        f"{run.gigabytes:.2f}",
        f"{in_petsc / run.seconds:.0%}",
        run.cost,
    ]


def cases() -> None:
    rows = ([*row(case), target] for case, target in TARGETS.items())
    harness.table("Five problems", [*HEADER, "Target"], rows)


def further() -> None:
    harness.table("A schedule, stages, and a constraint", HEADER, map(row, FURTHER))


def ranks() -> None:
    """Two runs side by side show how much the cores slow each other, which bounds the speed-up."""

    def speed_ups(case: str, seed: int) -> tuple[float, float, float]:
        runs = [solve(case, seed, ranks) for ranks in (1, 2)]
        assert all(run.result["converged"] for run in runs)
        one, two = (run.seconds for run in runs)
        with ThreadPoolExecutor() as pool:
            both = max(pool.map(lambda _: solve(case, seed).seconds, range(2)))
        return one, one / two, 2 * one / both

    def row(case: str) -> list[str]:
        measure(case)  # Compiles the forms.
        columns = zip(*(speed_ups(case, seed) for seed in range(3)), strict=True)
        return [f"`{case}`", *(f"{statistics.median(column):.3g}" for column in columns)]

    header = "Case", "One rank (s)", "Speed-up of two ranks", "Of two separate runs"
    harness.table("Medians of three seeds", header, map(row, ("channel", "block")))


def size() -> None:
    def rows() -> Iterator[list[str]]:
        for case, nodes in (("cube", 33), ("large_cube", 73)):
            run, first = measure(case).run, measure("cube").run
            times = f"{run.seconds:.1f}{run.mark}", f"{run.seconds / first.seconds:.1f}"
            yield [f"{nodes**3:,}", *times, f"{run.gigabytes:.2f}", run.cost]

    harness.table("`cube` at ten times the unknowns", ["Unknowns", "Run (s)", "Ratio", "GB", "Cost"], rows())


if __name__ == "__main__":
    harness.main([cases, further, ranks, size])
