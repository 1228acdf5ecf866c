"""Read a mesh file, whatever its format."""

import os
import re
import stat
from pathlib import Path

import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.arrays import MeshArrays
from fem_robust.meshing.formats.cleaning import clean
from fem_robust.meshing.formats.gmsh_sections import unsupported_version
from fem_robust.meshing.formats.listing import Listing
from fem_robust.meshing.formats.parsing import narrow
from fem_robust.meshing.formats.table import identify

# Enough to get past leading comments, without loading a large file of another kind.
_HEAD_BYTES = 1 << 16


def read_mesh(path: str | os.PathLike[str]) -> MeshArrays:
    """Read a Gmsh (2.2 or 4.1) or XDMF file. The content decides on the format, not the suffix.

    Not collective: each rank that calls it reads the whole file.

    Args:
        path: The `.msh` or `.xdmf` file.

    Returns:
        The cells of the highest dimension, with as many coordinates as they have dimensions. Vertices are in
        the order of their node numbers, cells in that of their vertices, and groups by dimension and tag.

    Raises:
        InputError: If the file cannot be read, or holds no sound mesh of one supported cell type.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The mesh file must be given as a path, not {path!r}.")
    name = os.fsdecode(path)
    try:
        # NumPy would warn about the NaNs and extreme values of a damaged file before they are refused.
        with np.errstate(all="ignore"):
            return clean(_parse(Path(name)))
    except InputError as error:
        reason = str(error)
    except FileNotFoundError:
        reason = "it does not exist. Check the name; a relative path starts from the working directory."
    except OSError as error:
        reason = f"it is unreadable ({error.strerror}: {error.filename}). Check the path and its permissions."
    except MemoryError:
        reason = "it does not fit in memory. Use a coarser mesh, and let the levels refine it."
    raise InputError(f"Cannot read the mesh file '{name}': {reason}")


def _parse(path: Path) -> Listing:
    _require_file(path)
    with path.open("rb") as file:
        head = narrow(file.read(_HEAD_BYTES)).lstrip()
    known = identify(head)
    if known is None:
        raise _foreign(path, head)
    return known.parse(path)


def _require_file(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise InputError("its name has a character that no file name can have. Check the name.") from None
    # Opening a pipe or a device could block for ever.
    if not stat.S_ISREG(mode):
        kind = "a directory" if stat.S_ISDIR(mode) else "not a regular file"
        raise InputError(f"it is {kind}. Give the path of a .msh or .xdmf file.")


def _foreign(path: Path, head: bytes) -> InputError:
    if not head:
        return InputError("it is empty. Copy or export the mesh again.")
    if head.startswith(b"$NOD"):
        return unsupported_version("1.0")
    if head.startswith(b"version https://git-lfs"):
        return InputError("it is a Git LFS pointer, not the mesh. Fetch the mesh with `git lfs pull`.")
    if head.startswith(b"\x89HDF"):
        return InputError("it is an HDF5 file. Give the .xdmf file that describes it.")
    if head.startswith((b"\x1f\x8b", b"PK\3\4")):
        return InputError("it is a compressed archive. Unpack it first.")
    if path.suffix.lower() == ".geo" or re.search(rb"SetFactory\s*\(|Point\s*\(\w+\)\s*=", head):
        return InputError(
            "it is a Gmsh geometry (.geo), not a mesh. Mesh it with `gmsh -2` or `gmsh -3` and give the .msh."
        )
    return InputError(
        "it is neither a Gmsh mesh nor an XDMF file. Export it in one of these formats, or convert it with "
        "`meshio convert FILE mesh.xdmf`."
    )
