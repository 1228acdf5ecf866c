"""The large arrays of an archive, each in a `.npy` file that a group writes and reads in blocks.

A file is named by the checksum of its content. So an array that does not change is written once, and no
write touches a file that an earlier archive needs.
"""

from __future__ import annotations

import contextlib
import io
import math
import zlib
from collections.abc import Iterable, Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_robust.arrays import split_mix
from fem_robust.parallel import blocks
from fem_robust.parallel.blocks import Block
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.storage.atomic_files import shared_file

FOLDER = "arrays"
_NAME = "[0-9a-f]" * 16 + ".npy"
# So many entries are mixed at once, so that they stay in the processor's cache.
_CHUNK = 1 << 14

# Consecutive entries of a flattened array, after the index of the first.
Run = tuple[int, np.ndarray]


class DamagedPart(Exception):
    """An array file is missing, or is not what was written."""


@dataclass(frozen=True)
class ArrayFile:
    """A stored array that has not been read yet."""

    path: Path

    def __len__(self) -> int:
        return len(self.mapped())

    def present(self) -> ArrayFile:
        """This file, once it is found to be there at its full length."""
        self.mapped()
        return self

    def mapped(self) -> np.ndarray:
        """The whole array, unchecked, in memory only as far as it is used."""
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except (OSError, ValueError, EOFError) as error:
            fault = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
            raise DamagedPart(f"its part {self.path} {fault}") from error

    def read(self, group: RankGroup = SERIAL) -> np.ndarray:
        """The whole array, or in a group this rank's block of the flattened one. Collective."""
        whole = self.mapped()
        share = group.portion(whole.size)
        block = whole.reshape(-1)[share.start : share.stop].copy()
        if _name(group, _header(whole.shape, whole.dtype), [(share.start, block)]) != self.path.name:
            raise DamagedPart(f"its part {self.path} has a wrong checksum")
        return block.reshape(whole.shape) if group.size == 1 else block


def write_array(folder: Path, block: Block) -> str:
    """Store an array in a run's `folder`, unless it is there already. Returns its file's name. Collective."""
    group, array, shape = block.group, np.ascontiguousarray(block.array), list(block.array.shape)
    first = blocks.starts(group, shape[block.axis]).tolist()
    shape[block.axis] = first[-1]
    if block.axis == 0:
        runs = [(first[group.rank] * math.prod(shape[1:]), array.ravel())]
    else:
        rows = array.reshape(math.prod(shape[:-1]), array.shape[-1])
        runs = [(index * first[-1] + first[group.rank], row) for index, row in enumerate(rows)]
    header = _header(shape, array.dtype)
    path = folder / FOLDER / _name(group, header, runs)
    if not group.all(_holds(path, shape, runs)):
        path.parent.mkdir(exist_ok=True)
        with shared_file(path, group) as file:
            file.write(header)
            for _, entries in runs:
                file.append([entries.view(np.uint8).data], entries.nbytes)
    return path.name


def remove_others(folder: Path, names: Set[str]) -> None:
    """Delete the array files of a run's folder that are not among `names`, and what a killed write left."""
    for path in [*(folder / FOLDER).glob(_NAME), *(folder / FOLDER).glob(f".partial-{_NAME}")]:
        if path.name not in names:
            path.unlink()
    with contextlib.suppress(OSError):
        (folder / FOLDER).rmdir()


def _holds(path: Path, shape: list[int], runs: list[Run]) -> bool:
    with contextlib.suppress(DamagedPart):
        whole = ArrayFile(path).mapped()
        stored = (_bits(whole.reshape(-1)[first : first + len(entries)]) for first, entries in runs)
        ours = (_bits(entries) for _, entries in runs)
        return list(whole.shape) == shape and all(map(np.array_equal, stored, ours))
    return False


def _header(shape: Iterable[int], dtype: np.dtype) -> bytes:
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": tuple(shape)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _bits(entries: np.ndarray) -> np.ndarray:
    return entries.view(f"u{entries.itemsize}")


def _name(group: RankGroup, header: bytes, runs: list[Run]) -> str:
    """crc(header) + sum_i split_mix(i, entry i) mod 2^64, whichever rank holds entry i."""
    total = 0
    for first, entries in runs:
        for start in range(0, len(entries), _CHUNK):
            bits = _bits(entries[start : start + _CHUNK])
            total += int(split_mix(first + start + np.arange(len(bits)), bits).sum())
    return f"{(zlib.crc32(header) + sum(group.allgather(total))) % 2**64:016x}.npy"
