"""Store the runs of second_problems.py in a new folder, with release bfff3cc checked out in RELEASE:

PYTHONPATH=RELEASE:tests/released python tests/released/format_2/store_second_runs.py FOLDER
"""

import sys
from pathlib import Path

from second_problems import RUNS

import fem_robust as fr


def store(folder):
    for name, (problem, options, stops) in RUNS.items():
        for cycles in stops:
            out = folder / f"{name}_{cycles}"
            result = fr.minimize(problem(), out=out, max_cycles=cycles, **options)
            assert len(result.cycles) == cycles
            # Most unstarted runs keep their checkpoint alone, as a job that is killed leaves it.
            killed = cycles == 0 and name != "default"
            for file in out.iterdir():
                if file.name == ".lock" or (killed and file.name != "checkpoint.npz"):
                    file.unlink()


if __name__ == "__main__":
    print(f"Storing with {fr.__file__}")
    store(Path(sys.argv[1]))
