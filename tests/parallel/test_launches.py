"""The tests marked `parallel`, in one launch for each number of ranks, since starting is slow."""

import subprocess
import sys

import pytest
from commands import ENVIRONMENT, ROOT


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_all_that_are_written_for_so_many_ranks_pass(ranks):
    files = [
        path
        for path in sorted(ROOT.glob("tests/*/test_*.py"))
        if "mark." + "parallel" in path.read_text("utf-8")
    ]
    pytest_on_each = (
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        "--tb=short",
        *files,
    )
    command = "mpiexec", "-n", str(ranks), *pytest_on_each
    launch = subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert launch.returncode == 0, launch.stdout + launch.stderr
