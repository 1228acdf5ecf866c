"""The arrays behind the DataItems of an XDMF file: inline, in HDF5 files or in raw binary files."""

import io
import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_robust.errors import InputError
from fem_robust.meshing.arrays import Numbers
from fem_robust.meshing.formats.listing import damaged
from fem_robust.meshing.formats.parsing import parse_numbers

Arrays = dict[Element, Numbers]

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def is_integer(item: Element) -> bool:
    """Tell whether a DataItem declares integers."""
    return _kind(item) in "iu"


def load_items(items: list[Element], folder: Path) -> Arrays:
    """Return the array of each DataItem, in its declared shape.

    Args:
        items: The DataItems. They come all at once so that one child process serves them.
        folder: The folder of the XDMF file.
    """
    in_hdf5 = [item for item in items if _format(item) == "hdf"]
    arrays = dict(zip(in_hdf5, _read_hdf5([_dataset(item, folder) for item in in_hdf5]), strict=True))
    for item in items:
        if _format(item) == "xml":
            arrays[item] = parse_numbers(item.text or "", np.float64, "a DataItem")
        elif _format(item) == "binary":
            arrays[item] = _read_raw(item, folder)
    return {item: _shaped(item, arrays[item]) for item in items}


def _kind(item: Element) -> str:
    return _KINDS.get(item.get("NumberType", item.get("DataType", "")).lower(), "f")


def _format(item: Element) -> str:
    name = item.get("Format", "XML").lower()
    computed = item.get("ItemType", "Uniform").lower() != "uniform" or "Reference" in item.attrib
    if computed or name not in ("xml", "hdf", "binary"):
        raise InputError(
            "it has a DataItem that is not a plain array in the format XML, HDF or Binary. "
            "Write the mesh with meshio or DOLFINx."
        )
    return name


def _shaped(item: Element, values: Numbers) -> Numbers:
    declared = item.get("Dimensions", "")
    if not re.fullmatch(r"\s*[0-9]{1,15}(\s+[0-9]{1,3}){0,2}\s*", declared):
        raise damaged("a DataItem has no valid Dimensions")
    shape = [int(length) for length in declared.split()]
    if math.prod(shape) != values.size:
        raise damaged(f"a DataItem announces {math.prod(shape)} values and holds {values.size}")
    return values.reshape(shape)


def _data_file(name: str, folder: Path) -> Path:
    # The second candidate serves files that were moved together after a path was written into one.
    for path in (folder / name, folder / re.split(r"[/\\]", name)[-1]):
        if os.path.isfile(path):
            return path
    raise InputError(f"its data file {name[:200]!r} is missing. Copy that file into the same folder.")


def _dataset(item: Element, folder: Path) -> tuple[str, str]:
    name, colon, dataset = (item.text or "").strip().rpartition(":")
    if not colon:
        raise damaged("a DataItem in the format HDF does not name a file and a dataset")
    return str(_data_file(name, folder)), dataset


def _read_raw(item: Element, folder: Path) -> Numbers:
    path = _data_file((item.text or "").strip(), folder)
    code = _kind(item) + item.get("Precision", "4")
    if not re.fullmatch("[iu][1248]|f[48]", code) or item.get("Seek", "0") != "0":
        raise damaged("a binary DataItem has an unsupported Precision or Seek")
    return np.fromfile(path, dtype=(">" if item.get("Endian") == "Big" else "<") + code)


def _read_hdf5(datasets: list[tuple[str, str]]) -> list[Numbers]:
    if not datasets:
        return []
    output = io.BytesIO(_run_child(datasets))
    return [np.load(output, allow_pickle=False) for _ in datasets]


def _run_child(datasets: list[tuple[str, str]]) -> bytes:
    paths = sorted({path for path, _ in datasets})
    try:
        child = subprocess.run(
            # -P keeps the modules of this folder from hiding others.
            [sys.executable, "-P", str(Path(__file__).with_name("hdf5_child.py"))],
            input=json.dumps(datasets).encode(),
            capture_output=True,
            # Locks fail on many cluster file systems, and every rank would start its own pool of threads.
            env={**os.environ, "HDF5_USE_FILE_LOCKING": "FALSE", "OPENBLAS_NUM_THREADS": "1"},
            # HDF5 can loop for ever on a damaged file. This allows a second per megabyte.
            timeout=60 + sum(map(os.path.getsize, paths)) / 1e6,
        )
    except subprocess.TimeoutExpired:
        reason = f"{', '.join(paths)}: no answer in time"
    else:
        if child.returncode == 0:
            return child.stdout
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        reason = lines[-1] if lines else f"{', '.join(paths)}: h5py crashed"
    raise InputError(
        f"h5py cannot read its HDF5 data ({reason}). "
        "Close the program that writes it, or copy or export both files again."
    )
