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
    if not name.startswith(("PMI", "OMPI_", "PRTE_", "HYDRA"))
}
# Open MPI would refuse root, as in a container, and more ranks than cores.
ENVIRONMENT |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
ENVIRONMENT |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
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


def run_on_unlike_processors(*arguments):
    """Run a command on two ranks, of which the second rounds differently."""
    first, second = [sys.executable, "-m", "fem_robust"], [sys.executable, SUPPORT / "rounding_down.py"]
    launch = "mpiexec", "-n", 1, *first, *arguments, ":", "-n", 1, *second, *arguments
    subprocess.run(list(map(str, launch)), env=ENVIRONMENT, stdin=subprocess.DEVNULL, check=True, timeout=150)
