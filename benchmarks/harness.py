"""What the benchmarks share: the unit of time, whole-process runs, and Markdown tables."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

HERE = Path(__file__).parent
PAPER = ("--smoother", "ncg", "--sampling", "mc")


def timed(action: Callable[[], object], repeats: int) -> float:
    """The median seconds of an action, after one call to warm up."""
    action()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def plain_solve() -> float:
    """The seconds of one plain solve, timed in a process of its own so that this one stays small."""
    return float(subprocess.run([sys.executable, HERE / "plain.py"], capture_output=True, check=True).stdout)


@dataclass
class Run:
    """A finished `fem-robust solve`: its time, the peak memory of its largest process, and `result.json`."""

    seconds: float
    gigabytes: float
    result: dict[str, Any]

    @property
    def cost(self) -> str:
        if self.result["cost"] is None:
            return "no estimate"
        return f"{self.result['cost']:.4g} ± {self.result['cost_error']:.1g}"

    @property
    def mark(self) -> str:
        return "" if self.result["converged"] else " (stopped, not converged)"


def solve(*arguments: object, ranks: int = 1) -> Run:
    """Run the whole command, from starting Python to the last file."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "fem_robust",
            "solve",
            *map(str, arguments),
            "--quiet",
            "--out",
            folder,
        ]
        start = time.perf_counter()
        usage = os.wait4(subprocess.Popen([*launcher, *command]).pid, 0)[2]
        seconds = time.perf_counter() - start
        return Run(seconds, usage.ru_maxrss / 1e6, json.loads(Path(folder, "result.json").read_text()))


def compile_forms(*arguments: object) -> None:
    """Fill the form cache for a problem."""
    solve(*arguments, "--set", "levels=2", "--rtol", "0.9")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def main(sections: Sequence[Callable[[], None]]) -> None:
    """Run the sections that the command line names, or all."""
    known = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()
