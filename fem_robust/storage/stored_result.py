"""The fields of a run's result, and how they are written to an output folder and read from it."""

from __future__ import annotations

import contextlib
import json
import math
import os
import time
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_robust.errors import InputError
from fem_robust.storage.atomic_files import shared_file
from fem_robust.storage.files import read_archive, reading, require_format, to_json_data
from fem_robust.storage.folder import CHECKPOINT, SUMMARY, holds_run, locked
from fem_robust.storage.migrations import current_summary
from fem_robust.storage.vectors import VectorProperties, Vectors

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh

    from fem_robust.protocol.view import UserVector

# How long `save` waits while another rank saves the same result.
_SAVING_SECONDS = 120
# The fields that may be NaN, which JSON stores as null.
_ESTIMATES = ("cost", "cost_error", "penalty", "gradient_norm", "gradient_error", "gap")


@dataclass(frozen=True, eq=False)
class StoredResult(VectorProperties):
    """The contents of an output folder. `fem_robust.Result` describes the fields."""

    format: int
    converged: bool
    message: str
    cost: float
    cost_error: float
    penalty: float = field(default=math.nan, kw_only=True)
    gradient_norm: float
    gradient_error: float
    gap: float = field(default=math.nan, kw_only=True)
    bias: float | None
    cost_bias: float | None = field(default=None, kw_only=True)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict, kw_only=True)
    threshold: float | None
    gain: dict[str, float] | None
    fine_solves: float
    level_solves: list[float]
    samples: list[int]
    seconds: float
    seed: int
    settings: dict[str, Any]
    problem: dict[str, str]
    versions: dict[str, str]
    notes: list[str]
    cycles: list[dict[str, Any]] = field(repr=False)
    _vectors: Vectors = field(repr=False)

    @property
    def control(self) -> UserVector:
        """The control, as the model declares it: a function, an array, a list for a schedule, or a dict."""
        return self._vectors.get("control")

    @cached_property
    def mesh(self) -> Mesh | None:
        """The finest mesh, moved at median inputs if there is a deformation. Each rank has it whole."""
        return self._vectors.mesh()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result for `load`, NumPy and ParaView. Call it on one rank or on several.

        Args:
            folder: The folder, which is created if need be.

        Raises:
            InputError: If the folder holds another run, or cannot be written to.
        """
        folder = Path(folder)
        if not self._vectors.vectors:  # The result is distributed, and this is not rank 0.
            _wait_until_saved(self, folder)
            return
        # With another run's checkpoint in the folder, waiting for the lock would be pointless.
        in_use = (folder / CHECKPOINT).exists() and not _is_saved_in(self, folder)
        with locked(folder, wait_seconds=0 if in_use else _SAVING_SECONDS):
            if _is_saved_in(self, folder):
                return
            if holds_run(folder):
                raise InputError(f"The folder {folder} holds another run. Choose another, or delete it.")
            write_result(self, folder)


def control_of(given: object) -> object:
    """The control of `given` if it is a result, and otherwise `given` itself."""
    return given.control if isinstance(given, StoredResult) else given


def vectors_of(result: StoredResult) -> Vectors:
    """The vectors of a result with their layouts on the moved mesh if there is one, for pictures."""
    return result._vectors.moved()


def write_result(result: StoredResult, folder: Path) -> None:
    """Write a result over whatever the folder holds. The caller has its lock. Collective if distributed."""
    # `result.json` is deleted first and written last, so that it never stands beside another result's files.
    for name in (SUMMARY, "report.html"):
        (folder / name).unlink(missing_ok=True)
    result._vectors.write(folder)
    with shared_file(folder / SUMMARY, result._vectors.group) as file:
        file.write(_json_bytes(result))


def _wait_until_saved(result: StoredResult, folder: Path) -> None:
    """Wait until rank 0 has saved a large distributed result, whose whole vectors only that rank has."""
    deadline = time.monotonic() + _SAVING_SECONDS
    while not _is_saved_in(result, folder):
        if time.monotonic() > deadline:
            raise InputError(
                f"This result is distributed, and rank 0 has not saved it in {folder}. Call save there too."
            )
        time.sleep(0.1)


def _is_saved_in(result: StoredResult, folder: Path) -> bool:
    return (folder / SUMMARY).is_file() and (folder / SUMMARY).read_bytes() == _json_bytes(result)


def _json_bytes(result: StoredResult) -> bytes:
    return (json.dumps(to_json_data(_summary(result)), indent=1) + "\n").encode()


_KEYS = [item.name for item in fields(StoredResult) if not item.name.startswith("_")]


def _summary(result: StoredResult) -> dict[str, Any]:
    return {key: getattr(result, key) for key in _KEYS}


def document_of(result: StoredResult) -> dict[str, Any]:
    """The whole result as nested data, for a checkpoint."""
    return {"summary": _summary(result), **result._vectors.document()}


def read_result(folder: Path) -> StoredResult:
    """Read the result in a folder, or that of its last checkpoint if the run was killed."""
    has_checkpoint = (folder / CHECKPOINT).exists()
    path = folder / SUMMARY
    if has_checkpoint and not path.exists() and (interim := _from_checkpoint(folder)):
        return interim
    remedy = "Resume the run to write it." if has_checkpoint else "Name a run's output folder."
    with reading(path, "result", remedy):
        summary = json.loads(path.read_bytes())
        require_format(path, summary["format"])
        restored = _restored(summary)
    result = StoredResult(**restored, _vectors=Vectors.read(folder))
    if has_checkpoint and not result.converged:  # The run may have been resumed, and then killed.
        with contextlib.suppress(InputError):
            interim = _from_checkpoint(folder)
            if interim and len(interim.cycles) > len(result.cycles):
                return interim
    return result


def _from_checkpoint(folder: Path) -> StoredResult | None:
    """The result that the checkpoint holds, or `None` for a checkpoint of format 1."""
    path = folder / CHECKPOINT
    with reading(path, "checkpoint", "Restore it from a backup."):
        document = read_archive(path).get("result")
        if document is None:
            return None
        return StoredResult(**_restored(document["summary"]), _vectors=Vectors.from_document(document))


def _restored(summary: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result, from a stored summary of any format."""
    summary = current_summary(summary)
    summary |= {name: math.nan for name in _ESTIMATES if summary[name] is None}
    for entry in summary["constraints"].values():
        entry |= {name: math.nan for name in ("value", "error", "multiplier") if entry[name] is None}
    return {key: summary[key] for key in _KEYS}
