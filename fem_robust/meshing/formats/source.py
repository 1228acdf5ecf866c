"""A file that a user named, opened for whichever format it has."""

import gzip
import os
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import damaged
from fem_robust.meshing.formats.parsing import decode, narrow

# Enough to get past leading comments, without loading a large file of another kind.
_HEAD_BYTES = 1 << 16
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Source:
    """A regular file, unpacked if it was gzipped.

    Attributes:
        path: Where its content is.
        folder: Where the files are that it refers to.
        for_tags: Whether it was given for its tags, and not for its mesh.
    """

    path: Path
    folder: Path
    for_tags: bool = False

    def head(self) -> bytes:
        """Return the start of the file, without leading white space."""
        with self.path.open("rb") as file:
            return narrow(file.read(_HEAD_BYTES)).lstrip()

    def data(self) -> bytes:
        """Return the content, in UTF-8 if it was in a wider encoding."""
        return narrow(self.path.read_bytes())

    def text(self) -> str:
        """Return the content of a text file, with Unix line ends."""
        return decode(self.data()).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


@contextmanager
def opened(path: Path, *, for_tags: bool = False) -> Iterator[Source]:
    """Check that `path` is a regular file, and unpack it for as long as it is in use."""
    _require_file(path)
    with path.open("rb") as file:
        packed = file.read(len(_GZIP)) == _GZIP
    if not packed:
        yield Source(path, path.parent, for_tags)
        return
    with tempfile.TemporaryDirectory() as scratch:
        unpacked = Path(scratch, path.stem if path.suffix.lower() == ".gz" else path.name)
        try:
            with gzip.open(path) as archive, unpacked.open("wb") as file:
                shutil.copyfileobj(archive, file)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise damaged(f"gzip: {error}") from None
        yield Source(unpacked, path.parent, for_tags)


def companion(name: str, *folders: Path) -> Path:
    """Find a file that a mesh file refers to, in the first of these folders that has it."""
    # The second candidate serves files that were moved together after a path was written into one.
    parts = name.replace("\\", "/").split("/")
    for path in [folder / tail for tail in ("/".join(parts), parts[-1]) for folder in folders]:
        if os.path.isfile(path):
            return path
    raise InputError(f"its data file {name[:200]!r} is missing. Copy that file into the same folder.")


def _require_file(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise InputError("its name has a character that no file name can have. Check the name.") from None
    # Opening a pipe or a device could block for ever.
    if not stat.S_ISREG(mode):
        kind = "a directory" if stat.S_ISDIR(mode) else "not a regular file"
        raise InputError(f"it is {kind}. Give the path of the mesh file itself.")
