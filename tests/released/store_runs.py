"""Store the runs of released_problems.py in a new folder: `python store_runs.py FOLDER`.

Run it once for each format, with the release that writes that format first on the path.
"""

import subprocess
import sys
import time
from pathlib import Path

from released_problems import COMMANDS, RUNS, Duck

import fem_robust as fr


class Slow(Duck):
    """Too slow for the seconds in which a stopped run estimates its control."""

    def realize(self, level, normals):
        time.sleep(4 if normals.std() > 0 else 0)
        return super().realize(level, normals)


def store(folder):
    for name, (problem, options, stop) in RUNS.items():
        adapter = Slow() if name == "unstarted" else problem()
        assert not fr.minimize(adapter, out=folder / name, **options, **stop).converged
    for name, (arguments, stop) in COMMANDS.items():
        command = [sys.executable, "-m", "fem_robust", "solve", *arguments, *stop, "--out", folder / name]
        assert subprocess.run(command).returncode == 3
    for lock in folder.glob("*/.lock"):
        lock.unlink()


if __name__ == "__main__":
    print(f"Storing with {fr.__file__}")
    store(Path(sys.argv[1]))
