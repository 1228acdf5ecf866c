"""Libraries that read files run in a process of their own.

h5py, netCDF4 and DOLFINx each bring an HDF5 library, and two of them can crash in one process. On a damaged
file, HDF5 and meshio may also print, exit or loop for ever.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path


class ChildError(Exception):
    """The child process gave no answer. The message says why."""


def ask(program: Path, request: object, files: Iterable[str | Path]) -> io.BytesIO:
    """Give a program its request as JSON on standard input, and return its standard output.

    Args:
        program: A Python file, which fails by exiting with the reason on standard error.
        request: What JSON can hold.
        files: The files that it will read.
    """
    try:
        child = subprocess.run(
            # -P keeps the modules beside the program from hiding others.
            [sys.executable, "-P", str(program)],
            input=json.dumps(request).encode(),
            capture_output=True,
            # Locks fail on many cluster file systems, and every rank would start its own pool of threads.
            env={**os.environ, "HDF5_USE_FILE_LOCKING": "FALSE", "OPENBLAS_NUM_THREADS": "1"},
            # A minute, and a second for each megabyte.
            timeout=60 + sum(map(os.path.getsize, files)) / 1e6,
        )
    except subprocess.TimeoutExpired:
        raise ChildError("no answer in time") from None
    if child.returncode != 0:
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        raise ChildError(lines[-1] if lines else "it crashed")
    return io.BytesIO(child.stdout)
