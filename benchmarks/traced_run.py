"""`fem-robust solve`, with each rank's memory and where rank 0's time goes, for groups.py.

python traced_run.py CAP FOLDER ARGUMENTS... writes FOLDER/trace.json. CAP is in bytes, or 0 for none.
"""

import json
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import harness  # noqa: F401

import fem_robust as fr
from fem_robust import cli
from fem_robust.api import run
from fem_robust.api.flat_vectors import FlatVectors
from fem_robust.controls.control_space import ControlSpace
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.fem.binding.multilevel import MultilevelModel
from fem_robust.fem.linear.inverse import Inverse
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.storage import exports
from fem_robust.storage.atomic_files import SharedFile

# The imports wait for nothing, so their processor time is their time.
STARTED = time.perf_counter() - time.process_time()


class Clock:
    """Charges each moment to the innermost part that is running."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter(whole=time.perf_counter() - STARTED)
        self.exchanges: Counter[str] = Counter()
        self.iterations: Counter[str] = Counter()
        self.written: list[int] = []
        self.sweeps: list[list[tuple[bool, float]]] = []
        self.part, self._since = "shared", time.perf_counter()

    def switch(self, part: str) -> str:
        now, before = time.perf_counter(), self.part
        self.seconds[before] += now - self._since
        self.part, self._since = part, now
        return before

    def charge(self, owner: object, name: str, part_of: Callable[..., str | None]) -> None:
        """Charge the calls of a function to the part that their arguments tell, if they tell one."""
        original = getattr(owner, name)

        def charged(*arguments: object, **options: object) -> object:
            before = self.switch(part_of(*arguments) or self.part)
            try:
                return original(*arguments, **options)
            finally:
                self.switch(before)

        setattr(owner, name, charged)


def instrument(clock: Clock) -> None:
    solve_batch, apply = BatchSolver._solve, Inverse._run

    def timed_batch(solver: BatchSolver, sweep: object, batch: tuple[int, ...], sums: object) -> None:
        before, start = clock.switch("samples"), clock.seconds["samples"]
        solve_batch(solver, sweep, batch, sums)
        clock.switch(before)
        clock.sweeps[-1].append((solver.simulator.is_distributed(batch[0]), clock.seconds["samples"] - start))

    def counted(inverse: Inverse, transpose: bool) -> None:
        apply(inverse, transpose)
        clock.iterations[clock.part] += inverse.ksp.getIterationNumber() * (inverse.ksp.comm.size > 1)

    BatchSolver._solve, Inverse._run = timed_batch, counted
    clock.charge(BatchSolver, "_sweep", lambda *arguments: clock.sweeps.append([]))
    clock.charge(RankGroup, "_handshake", lambda *arguments: clock.exchanges.update([clock.part]))
    clock.charge(
        MultilevelModel, "_build", lambda model, level: model.meshes.group(level).size == 1 and "whole"
    )
    clock.charge(
        ControlSpace, "on_owning_ranks", lambda space, action: space.index_map.group.size == 1 and "whole"
    )
    clock.charge(FlatVectors, "result", lambda *arguments: "output")
    clock.charge(exports, "write_arrays", lambda *arguments: "copy")
    clock.charge(SharedFile, "append", lambda file, chunks, size: clock.written.append(size))
    clock.charge(run.Run, "checkpoint", lambda *arguments: "output")
    # A field's set-up falls into the first batch of its level, but is no sample.
    clock.charge(
        fr.Problem,
        "dimension",
        lambda problem, level: "shared" if level >= getattr(problem, "first_distributed", 0) else "whole",
    )


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main(cap: str, folder: str, *arguments: str) -> None:
    if int(cap):
        resource.setrlimit(resource.RLIMIT_AS, (int(cap), int(cap)))
    imports, clock, out = peak(), Clock(), Path(folder, "run")
    instrument(clock)
    status = cli.main(["solve", *arguments, "--out", str(out)])
    clock.switch("whole")
    seconds, megabytes = time.perf_counter() - STARTED, MPI.COMM_WORLD.gather(peak() - imports)
    written = MPI.COMM_WORLD.reduce(sum(clock.written))
    if megabytes is not None:
        cycles = len(fr.load(out).cycles) if status in (0, 3) else 0
        counts = {name: getattr(clock, name) for name in ("sweeps", "exchanges", "iterations")}
        figures = {"status": status, "seconds": seconds, "megabytes": megabytes, "cycles": cycles}
        Path(folder, "trace.json").write_text(
            json.dumps(figures | counts | {"parts": clock.seconds, "written": written})
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
