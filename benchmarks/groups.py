"""One solve on several ranks, on `cube` to rtol 1e-2, for docs/performance.md.

python benchmarks/groups.py [speed] [memory] [million] [prediction]
"""

import functools
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np

from fem_robust.parallel.load_balance import balance

CUBE = harness.HERE / "workloads.py", "--rtol", 1e-2
FIVE_LEVELS = *CUBE, "--set", "levels=5"
# 105 x 105 x 105 nodes, and a cap on each rank's address space.
MILLION, CAP = (*CUBE, "--set", "case=huge_cube", "--max-cycles", 1), 6_000_000_000
UNKNOWNS, PREDICTED_UNKNOWNS = 65**3, 1e7

# Seconds for a message, and bytes per second of a link. All files together pass through one link.
LATENCY, BANDWIDTH = 5e-6, 5e9
# An iteration of multigrid-preconditioned CG has three reductions, and six halos on each of three levels.
REDUCTIONS, HALOS = 3, 18


class Traced(NamedTuple):
    """What traced_run.py has recorded. The seconds by part and the sweeps are rank 0's."""

    status: int
    seconds: float
    megabytes: list[float]
    parts: dict[str, float]
    sweeps: list[list[tuple[bool, float]]]
    exchanges: dict[str, int]
    iterations: dict[str, int]
    cycles: int
    written: int


@functools.cache
def traced(*arguments: object, ranks: int, cap: int = 0) -> Traced:
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", ranks
    with tempfile.TemporaryDirectory() as folder:
        script = sys.executable, harness.HERE / "traced_run.py", cap, folder
        subprocess.run(
            list(map(str, [*launcher, *script, *arguments, "--quiet", "--ranks-per-solve", ranks])),
            check=False,
        )
        return Traced(**json.loads(Path(folder, "trace.json").read_text()))


def speed() -> None:
    """In turns, since a machine's speed may drift."""

    def row(_: int) -> tuple[str, ...]:
        one, two = (
            harness.solve(*FIVE_LEVELS, "--ranks-per-solve", size, ranks=size).seconds for size in (1, 2)
        )
        return f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}"

    harness.solve(*CUBE)  # Compiles the forms.
    header = "One rank (s)", "Two ranks in a group (s)", "Speed-up"
    harness.table(f"{UNKNOWNS:,} unknowns, three times", header, map(row, range(3)))


def memory() -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for ranks in (2, 4):
            each = traced(*FIVE_LEVELS, ranks=ranks).megabytes
            yield (
                ranks,
                ", ".join(f"{megabytes:.0f}" for megabytes in each),
                f"{each[0] / np.mean(each[1:]):.2f}",
            )

    harness.table(
        "Peak memory above the imports", ("Ranks in the group", "MB", "Rank 0, over the others"), rows()
    )


def million() -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for ranks in (1, 4):
            run = traced(*MILLION, ranks=ranks, cap=CAP)
            outcome = "refused" if run.status == 2 else f"{run.cycles} cycle, status {run.status}"
            yield ranks, outcome, f"{run.seconds:.0f}", f"{max(run.megabytes) / 1e3:.1f}"

    header = "Ranks in the group", "Outcome", "Seconds", "GB above the imports"
    harness.table(f"{105**3:,} unknowns under a cap of {CAP / 1e9:g} GB on each rank", header, rows())


def predicted(run: Traced, ranks: int, size: int) -> dict[str, float]:
    """The seconds of each part on `ranks` in groups of `size`, with the shared levels scaled up.

    The parts are those of two ranks in one group. The sample counts and the iterations stay the same.
    """
    growth, groups = PREDICTED_UNKNOWNS / UNKNOWNS, ranks // size
    each, sampling = 2 * growth / size, 0.0
    for batches in run.sweeps:
        large = [each * seconds for shared, seconds in batches if shared]
        small = 2 * [seconds for shared, seconds in batches if not shared]
        loads = np.bincount(balance(large, [0] * groups), large, groups).repeat(size)
        sampling += (loads + np.bincount(balance(small, loads.tolist()), small, ranks)).max()
    face = 6 * 8 * (PREDICTED_UNKNOWNS / size) ** (2 / 3) / BANDWIDTH
    reduction, halo = LATENCY * math.log2(size), (size > 1) * (LATENCY + face / 2)

    def messages(part: str) -> float:
        solver = run.iterations.get(part, 0) * (REDUCTIONS * reduction + HALOS * halo)
        return solver + run.exchanges.get(part, 0) * (reduction + halo)

    all_to_all = run.exchanges.get("output", 0) * (size - 1) * LATENCY
    busy_groups = min(
        groups, np.mean([max(1, sum(shared for shared, _ in batches)) for batches in run.sweeps])
    )
    return {
        "Samples": sampling,
        "Set-up and median": each * run.parts["shared"],
        "Serial levels": run.parts["whole"],
        "Output": each * run.parts["output"] + growth * (run.parts["copy"] + run.written / BANDWIDTH),
        "Messages": messages("shared") + messages("whole") + messages("samples") / busy_groups + all_to_all,
    }


def prediction() -> None:
    run = traced(*FIVE_LEVELS, ranks=2)
    alone = predicted(run, 1, 1)

    def rows() -> Iterator[tuple[object, ...]]:
        for ranks in (8, 32, 128, 512):
            options = {2**power: predicted(run, ranks, 2**power) for power in range(ranks.bit_length())}
            size, parts = min(options.items(), key=lambda option: sum(option[1].values()))
            total, before = sum(parts.values()), sum(alone.values())
            seconds = (f"{time:.2g}" if time < 10 else f"{time:.0f}" for time in parts.values())
            yield ranks, size, *seconds, f"{before / ranks / total:.0%}"

    header = "Ranks", "Best group", *(f"{name} (s)" for name in alone), "Efficiency"
    harness.table(
        f"Predicted for ten million unknowns; one rank: {sum(alone.values()):.0f} s", header, rows()
    )


if __name__ == "__main__":
    harness.main([speed, memory, million, prediction])
