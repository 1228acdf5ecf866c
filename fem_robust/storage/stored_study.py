"""What `fem-robust study` adds to an output folder: samples, probabilities, sensitivities and worst cases."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_robust.arrays import Array
from fem_robust.storage import exports
from fem_robust.storage.files import (
    FORMAT,
    atomic,
    read_archive,
    reading,
    require_format,
    to_json_data,
    write_archive,
)
from fem_robust.storage.vectors import Vectors

_FIGURES, _ARRAYS = "study.json", "study.npz"


@dataclass(frozen=True)
class StoredStudy:
    """A study of one control.

    Attributes:
        values, inputs: As in `Samples`.
        probabilities: For each chance constraint, the `"value"` and the `"error"` of its probability.
        sensitivities: For each quantity that varies, what `sensitivity` returns.
        worst: For some quantities, the rows of their worst realizations, from the very worst on.
        fields: The fields of each very worst one, at the final time. The kind of a vector is its row.
    """

    values: dict[str, Array]
    inputs: dict[str, Array]
    probabilities: dict[str, dict[str, float]]
    sensitivities: dict[str, dict[str, dict[str, float]]]
    worst: dict[str, list[int]]
    fields: Vectors

    def write(self, folder: Path) -> None:
        tables = {key: list(getattr(self, key).items()) for key in ("values", "inputs")}
        write_archive(folder / _ARRAYS, tables | self.fields.document())
        last = {name: final_values(rows) for name, rows in self.values.items()}
        if any(rows.size for rows in (*last.values(), *self.inputs.values())):
            exports.write_samples(folder / "samples.csv", {"value": last, "input": self.inputs})
        figures = {key: getattr(self, key) for key in ("probabilities", "sensitivities", "worst")}
        with atomic(folder / _FIGURES) as partial:
            partial.write_text(json.dumps(to_json_data({"format": FORMAT, **figures}), indent=1) + "\n")

    @classmethod
    def read(cls, folder: Path) -> StoredStudy | None:
        """The study in a folder, if it has one."""
        if not (folder / _FIGURES).exists():
            return None
        with reading(folder / _FIGURES, "study", "Run the study again."):
            figures: dict[str, Any] = json.loads((folder / _FIGURES).read_bytes())
            require_format(folder / _FIGURES, figures.pop("format"))
        with reading(folder / _ARRAYS, "study", "Run the study again."):
            arrays = read_archive(folder / _ARRAYS)
            return cls(
                dict(arrays["values"]),
                dict(arrays["inputs"]),
                **figures,
                fields=Vectors.from_document(arrays),
            )


def final_values(rows: Array) -> Array:
    """A quantity's value in each realization; of a history, the last."""
    return rows if rows.ndim == 1 else rows[:, -1]
