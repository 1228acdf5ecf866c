"""Files that are either whole or absent, written by one rank or, through MPI-IO, by all ranks of a group."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from fem_robust.parallel import blocks
from fem_robust.parallel.mpi_io import WriteAt, opened_for_writing
from fem_robust.parallel.rank_group import SERIAL, RankGroup


@contextlib.contextmanager
def atomic(path: Path, group: RankGroup = SERIAL) -> Iterator[Path]:
    """Yield a temporary path, and move it to `path` once all ranks have written it and it is on the disk."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        group.synchronize()
        if not group.rank:
            _sync(partial)
            os.replace(partial, path)
            with contextlib.suppress(OSError):  # Not every file system can sync a folder.
                _sync(path.parent)
        group.synchronize()
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}. Earlier files are intact.") from error
    finally:
        with contextlib.suppress(OSError):
            if not group.rank:
                partial.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class SharedFile:
    """A file to which the ranks of a `group` append together. Every method is collective."""

    def __init__(self, group: RankGroup, write_at: WriteAt) -> None:
        self.group, self._write_at, self._end = group, write_at, 0

    def write(self, data: bytes) -> None:
        """Append bytes that are the same on all ranks, once."""
        self.append([] if self.group.rank else [data], 0 if self.group.rank else len(data))

    def append(self, chunks: Iterable[bytes | memoryview], size: int) -> None:
        """Append each rank's `chunks`, of `size` bytes in all, in the order of the ranks."""
        offsets = (self._end + blocks.starts(self.group, size)).tolist()
        offset, self._end = offsets[self.group.rank], offsets[-1]
        for chunk in chunks:
            self._write_at(offset, chunk)
            offset += len(chunk)


@contextlib.contextmanager
def shared_file(path: Path, group: RankGroup) -> Iterator[SharedFile]:
    """An `atomic` file for a group to write. Collective."""
    with atomic(path, group) as partial:
        if group.size == 1:
            with open(partial, "wb") as file:
                yield SharedFile(group, lambda offset, data: file.write(data))
            return
        if not group.rank:
            partial.write_bytes(b"")
        group.synchronize()
        with opened_for_writing(partial) as write_at:
            yield SharedFile(group, write_at)
