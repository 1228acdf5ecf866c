"""Run the command line as a user would, in a child process."""

import os
import subprocess
import sys
from pathlib import Path

SUPPORT = Path(__file__).parent
ROOT = SUPPORT.parents[1]
# A child of an MPI job must not think that it belongs to it.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PMI", "OMPI_", "HYDRA")) or name.startswith("OMPI_ALLOW_")
}
# Without cached bytecode, each of some hundred processes would compile the package again.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
ENVIRONMENT |= {"PYTHONPATH": os.pathsep.join([str(SUPPORT), str(ROOT)])}
ENVIRONMENT |= {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


def start(*arguments, ranks=1, cwd=None, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "fem_robust", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=ENVIRONMENT | variables, text=True, **pipes)


def finish(process):
    """The exit status, the output and the errors. A hang fails the test."""
    try:
        out, err = process.communicate(timeout=150)
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    return process.returncode, out, err


def run(*arguments, **options):
    return finish(start(*arguments, **options))
