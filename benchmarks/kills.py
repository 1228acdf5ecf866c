"""Kill runs that write in parallel at random moments, and resume each on another number of ranks.

python benchmarks/kills.py [KILLS]

This is also their problem file. It makes every array count as large, so that much of a run is writing.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import workloads

import fem_robust as fr
from fem_robust.parallel import blocks


def problem() -> fr.Problem:
    blocks.MAX_GATHERED_ENTRIES = 0
    return fr.Problem(workloads.cube, fr.MeshHierarchy.box((8, 8), 2))


def start(folder: Path, ranks: int) -> subprocess.Popen[bytes]:
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", ranks, sys.executable, "-m", "fem_robust"
    flags = "--gap", 1e-2, "--out", folder, "--resume", "--ranks-per-solve", ranks, "--quiet"
    command = map(str, [*launcher, "solve", __file__, *flags])
    return subprocess.Popen(list(command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def descendants(process: int) -> list[int]:
    children = map(int, Path(f"/proc/{process}/task/{process}/children").read_text().split())
    return [found for child in children for found in (child, *descendants(child))]


def run_for(folder: Path, seconds: float) -> tuple[float, bool]:
    """Kill two ranks `seconds` after they begin to write. Returns the time, and whether they were running."""
    run = start(folder, 2)
    while run.poll() is None and not (folder / "arrays").exists():
        time.sleep(0.001)
    began, processes = time.perf_counter(), descendants(run.pid)
    while (
        run.poll() is None and time.perf_counter() - began < seconds and not (folder / "result.json").exists()
    ):
        time.sleep(0.001)
    elapsed, running = time.perf_counter() - began, not (folder / "result.json").exists()
    for process in processes[::-1] if running else ():
        with contextlib.suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
    run.wait()
    return elapsed, running


def main(count: int = 100) -> None:
    generator, outcomes = np.random.default_rng(0), list[tuple[bool, bool]]()
    with tempfile.TemporaryDirectory() as scratch:
        start(Path(scratch, "compiled"), 1).wait()
        seconds, _ = run_for(Path(scratch, "whole"), np.inf)
        expected = fr.load(Path(scratch, "whole")).control.x.array
        while len(outcomes) < count:
            folder = Path(tempfile.mkdtemp(dir=scratch))
            if not run_for(folder, generator.uniform(0, seconds))[1]:
                continue
            in_a_write = any(folder.rglob(".partial-*"))
            resumed = start(folder, (1, 3)[len(outcomes) % 2]).wait() == 0
            outcomes.append((in_a_write, resumed and np.allclose(fr.load(folder).control.x.array, expected)))
    header = "Kills", "With a file half written", "Resumed to the same control"
    harness.table("Two ranks, resumed on one or three", header, [(count, *np.sum(outcomes, axis=0))])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
