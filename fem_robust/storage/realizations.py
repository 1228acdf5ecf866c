"""A folder of single realizations for ParaView, with a list of their numbers."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.protocol.view import Realized
from fem_robust.storage import exports
from fem_robust.storage.atomic_files import atomic
from fem_robust.storage.files import FORMAT, reading, require_format, to_json_data
from fem_robust.storage.folder import locked

_LIST = "realizations.json"
# How long a rank waits while another writes the same realizations.
_WAIT_SECONDS = 3600


def write_realizations(
    folder: Path,
    seed: int,
    control: Array,
    numbers: Mapping[int, dict[str, Any]],
    solve: Callable[[int], Mapping[str, Realized]],
) -> None:
    """Write the realizations that have `numbers`, by row, unless the folder has them already."""
    origin = {"seed": seed, "control": hashlib.sha256(control.tobytes()).hexdigest()[:16]}
    path, listed = folder / _LIST, {}
    with locked(folder, _WAIT_SECONDS):
        if path.exists():
            with reading(path, "list of realizations", "Choose another folder."):
                stored = json.loads(path.read_bytes())
                require_format(path, stored["format"])
                listed = dict(stored["realizations"])
        entries = {str(row): to_json_data(origin | entry) for row, entry in numbers.items()}
        for row in (row for row, entry in entries.items() if listed.get(row, entry) != entry):
            raise InputError(
                f"The folder {folder} holds another realization {row}. Choose another, or delete it."
            )
        for row in (row for row in entries if row not in listed):
            if fields := {name: (field.layout, field.values) for name, field in solve(int(row)).items()}:
                exports.write_realization(folder / f"realization-{row}.vtu", fields)
            listed[row] = entries[row]
            with atomic(path) as partial:
                partial.write_text(json.dumps({"format": FORMAT, "realizations": listed}, indent=1) + "\n")
