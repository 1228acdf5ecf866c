"""The output folder, which one run at a time may use."""

import contextlib
import errno
import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from fem_robust.errors import InputError

CHECKPOINT = "checkpoint.npz"
SUMMARY = "result.json"
FUNCTIONS = "functions.npz"
_RUN_FILES = (CHECKPOINT, SUMMARY, FUNCTIONS, "control.npz", "control.vtu", "control.pvd", "state.vtu")


def holds_run(folder: Path) -> bool:
    """Whether writing a run to `folder` would replace something."""
    return any((folder / name).exists() for name in _RUN_FILES)


@contextlib.contextmanager
def locked(folder: Path, wait_seconds: float = 0.0) -> Iterator[None]:
    """Create `folder`, test that it is writable, and hold its lock, after waiting up to `wait_seconds`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write to the output folder {folder}: {cause}. Choose another.") from None
    try:
        deadline = time.monotonic() + wait_seconds
        while not _try_lock(descriptor):
            if time.monotonic() >= deadline:
                remedy = "Choose another, or wait."
                raise InputError(f"The output folder {folder} is in use by another run. {remedy}")
            time.sleep(0.05)
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, which must not keep a run from starting.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
