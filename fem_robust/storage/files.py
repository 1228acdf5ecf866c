"""`.npz` archives of nested data that need no pickling."""

import contextlib
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_robust.errors import InputError
from fem_robust.parallel import blocks
from fem_robust.parallel.blocks import Block
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.storage import array_files
from fem_robust.storage.array_files import ArrayFile, DamagedPart
from fem_robust.storage.atomic_files import atomic
from fem_robust.storage.folder import CHECKPOINT, FUNCTIONS

# The version of all stored files.
FORMAT = 3
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, AttributeError, RuntimeError


def to_json_data(value: Any, stored: Callable[[np.ndarray | Block], Any] | None = None) -> Any:
    """Convert `value` to strict JSON data, with `None` for NaN and infinity, and `stored(a)` for an array."""
    if isinstance(value, np.ndarray | Block) and stored is not None:
        return stored(value)
    if isinstance(value, dict):
        return {str(key): to_json_data(item, stored) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json_data(item, stored) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_archive(path: Path, content: dict[str, Any], group: RankGroup = SERIAL) -> None:
    """Store `content` with the format version: its arrays, and the rest as JSON in the byte array `json`.

    Each large `Block` goes to an array file first. Rank 0 then writes the rest. Collective in the `group`.
    """
    arrays: dict[str, Any] = {}
    files: set[str] = set()

    def stored(array: np.ndarray | Block) -> dict[str, str]:
        if isinstance(array, Block) and array.group.count(array.array.size) > blocks.MAX_GATHERED_ENTRIES:
            files.add(name := array_files.write_array(path.parent, array))
            return {"$file": name}
        array = array.gathered() if isinstance(array, Block) else array
        name = next((key for key in arrays if arrays[key] is array), f"array_{len(arrays)}")
        arrays[name] = array
        return {"$array": name}

    document = to_json_data({"format": FORMAT, **content}, stored)

    def write() -> None:
        text = json.dumps(document | ({"files": sorted(files)} if files else {})).encode()
        with atomic(path) as partial:
            np.savez(partial, allow_pickle=False, json=np.frombuffer(text, np.uint8), **arrays)
        _remove_unused_files(path.parent)

    group.on_root(write)


def _remove_unused_files(folder: Path) -> None:
    """Keep the array files that some archive lists, or all if an archive cannot be read."""
    if not (folder / array_files.FOLDER).is_dir():
        return
    used = set()
    with contextlib.suppress(*_DAMAGE, OSError, ValueError):
        for path in filter(Path.exists, [folder / CHECKPOINT, folder / FUNCTIONS]):
            with np.load(path, allow_pickle=False) as archive:
                used.update(json.loads(archive["json"].tobytes()).get("files", []))
        array_files.remove_others(folder, used)


@contextlib.contextmanager
def reading(path: Path, what: str, remedy: str) -> Iterator[None]:
    """Turn whatever goes wrong while a stored file is read into an error that calls it damaged."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}. {remedy}") from None
    except DamagedPart as error:
        raise InputError(f"The {what} {path} is damaged: {error}. {remedy}") from error
    except (*_DAMAGE, OSError, ValueError) as error:
        raise InputError(f"The {what} {path} is damaged ({type(error).__name__}). {remedy}") from error


def read_archive(path: Path, opened: Callable[[ArrayFile], Any] = ArrayFile.read) -> dict[str, Any]:
    """Read what `write_archive` stored, and refuse a later format. Call it inside `reading`."""
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("A checksum does not match.")
        arrays = dict(archive)

    def resolved(item: dict[str, Any]) -> Any:
        if set(item) == {"$file"}:
            return opened(ArrayFile(path.parent / array_files.FOLDER / Path(item["$file"]).name))
        return arrays[item["$array"]] if set(item) == {"$array"} else item

    content = json.loads(arrays["json"].tobytes(), object_hook=resolved)
    require_format(path, content["format"])
    return content


def require_format(path: Path, found: int) -> None:
    """Refuse a file from a later release."""
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, and this release reads up to {FORMAT}. Upgrade fem-robust."
        )
