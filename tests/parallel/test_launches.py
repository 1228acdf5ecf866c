"""The tests marked `parallel`, in one launch for each number of ranks, since starting is slow."""

import subprocess
import sys

import pytest
from commands import ENVIRONMENT, ROOT


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_those_that_are_written_for_so_many_ranks_pass(ranks):
    files = [
        path
        for path in sorted(ROOT.glob("tests/*/test_*.py"))
        if "mark." + "parallel" in path.read_text("utf-8")
    ]
    options = "-q", "-x", "-p", "no:cacheprovider", "--tb=short", "-m", "not thorough"
    command = "mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", *options, *files
    launch = subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert launch.returncode == 0, launch.stdout + launch.stderr
