"""Writing to one file from several ranks, through MPI-IO."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

# Writes bytes at an offset.
WriteAt = Callable[[int, bytes | memoryview], object]
# The most bytes in one call, as MPI counts them in 32 bits.
_MOST_BYTES = 1 << 30


@contextlib.contextmanager
def opened_for_writing(path: Path) -> Iterator[WriteAt]:
    """Each rank opens the file for itself, so that one which fails leaves no other in a collective call."""
    from mpi4py import MPI

    def write_at(offset: int, data: bytes | memoryview) -> None:
        for start in range(0, len(data), _MOST_BYTES):
            chunk, status = data[start : start + _MOST_BYTES], MPI.Status()
            file.Write_at(offset + start, [chunk, MPI.BYTE], status)
            if status.Get_count(MPI.BYTE) != len(chunk):
                raise OSError("a write was cut short, as on a full disk")

    try:
        file = MPI.File.Open(MPI.COMM_SELF, path, MPI.MODE_WRONLY)
        try:
            yield write_at
            file.Sync()
        finally:
            file.Close()
    except MPI.Exception as error:  # MPICH's text is a stack of calls, which ends with the cause.
        raise OSError(error.Get_error_string().strip().splitlines()[-1].split(": ", 1)[-1]) from error
