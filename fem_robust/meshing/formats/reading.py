"""Read a mesh file, whatever its format."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.formats.cleaning import clean
from fem_robust.meshing.formats.source import opened
from fem_robust.meshing.formats.table import identify
from fem_robust.meshing.formats.tag_files import add_tag_file
from fem_robust.meshing.mesh_arrays import MeshArrays

FilePath = str | os.PathLike[str]


def read_mesh(
    path: FilePath, tags: FilePath | Sequence[FilePath] | None = None, curved: bool = False
) -> MeshArrays:
    """Read a mesh in one of the formats of `table.FORMATS`, gzipped or not.

    Not collective: each rank that calls it reads the whole file.

    Args:
        path: The file with the cells.
        tags: One or more further files with tags of its cells or facets.
        curved: Whether to keep the curves of a second-order mesh's edges.

    Returns:
        The cells of the highest dimension, with as many coordinates as they have dimensions, and split into
        simplices unless they are of one type that DOLFINx takes. Vertices are in the order of their node
        numbers, cells in that of their vertices, and entity sets by dimension and tag.

    Raises:
        InputError: If a file cannot be read, or holds no valid mesh.
    """
    name = _mesh_name(path)
    tag_names = _tag_names(tags)
    with _errors_naming_file("mesh", name), opened(Path(name)) as source:
        listing = identify(source).parse(source)
    for tag_name in tag_names:
        with _errors_naming_file("tag", tag_name), opened(Path(tag_name), for_tags=True) as source:
            add_tag_file(listing, source)
    with _errors_naming_file("mesh", name):
        return clean(listing, curved)


def _mesh_name(path: FilePath) -> str:
    if isinstance(path, str | os.PathLike):
        return os.fsdecode(path)
    message = f"The mesh file must be given as one path, not {path!r}."
    if isinstance(path, list | tuple):
        message += (
            " Give further files with its tags as `tags=`, "
            "or separate meshes of one domain to `MeshHierarchy.from_meshes`."
        )
    raise InputError(message)


def _tag_names(tags: FilePath | Sequence[FilePath] | None) -> list[str]:
    if tags is None:
        return []
    paths = tags if isinstance(tags, list | tuple) else [tags]
    names = [os.fsdecode(path) for path in paths if isinstance(path, str | os.PathLike)]
    if len(names) < len(paths):
        raise InputError(f"tags must be the path of a file with tags, or a list of such paths, not {tags!r}.")
    return names


@contextmanager
def _errors_naming_file(kind: str, name: str) -> Iterator[None]:
    """Turn the errors of reading into an `InputError` that names the file."""
    try:
        # NumPy would warn about the NaNs and extreme values of a damaged file before they are refused.
        with np.errstate(all="ignore"):
            yield
        return
    except InputError as error:
        reason = str(error)
    except FileNotFoundError:
        reason = "it does not exist. Check the name; a relative path starts from the working directory."
    except OSError as error:
        reason = f"it is unreadable ({error.strerror}: {error.filename}). Check the path and its permissions."
    except MemoryError:
        reason = "it does not fit in memory. Use a coarser mesh, and let the levels refine it."
    raise InputError(f"Cannot read the {kind} file '{name}': {reason}") from None
