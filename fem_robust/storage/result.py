"""The result of a run, and its files."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.layout import Layout, Picture
from fem_robust.storage import paraview
from fem_robust.storage.files import atomic, plain, read_archive, reading, require_format, write_archive
from fem_robust.storage.folder import CHECKPOINT, SUMMARY, holds_run, locked

FORMAT = 1
_ESTIMATES = ("cost", "cost_error", "gradient_norm", "gradient_error")


class Functions:
    """The vectors of a result with their layouts, by name.

    They are "control", "gradient", "state_mean", "state_variance", and "input NAME" for a sample of each
    random field. Some may be missing.

    Args:
        vectors: Each vector with its layout.
        wrap: Makes a named vector what the user gets. By default it is rebuilt from its layout.
    """

    def __init__(
        self, vectors: dict[str, tuple[Layout, Array]], wrap: Callable[[str, Array], Any] | None = None
    ) -> None:
        self.vectors = vectors
        # Wrapped at once, so that a result does not keep the problem and its solvers alive.
        shown = [name for name in vectors if wrap and not name.startswith("input ")]
        self._wrapped = {name: wrap(name, vectors[name][1].copy()) for name in shown if wrap}
        self._spaces: dict[int, Any] = {}

    def get(self, name: str) -> Any:
        """A `fem.Function` for a UFL problem, an array for other adapters, or `None` if it is missing."""
        if name in self.vectors and name not in self._wrapped:
            self._wrapped[name] = self._rebuild(name, self.vectors[name][1].copy())
        return self._wrapped.get(name)

    def _rebuild(self, name: str, vector: Array) -> Any:
        layout = self.vectors[name][0]
        if layout.element is None:
            return vector
        from fem_robust.fem.spaces import serialization

        if id(layout) not in self._spaces:
            self._spaces[id(layout)] = serialization.rebuild(layout)
        return serialization.function(self._spaces[id(layout)], name, vector)

    def pictures(self, *names: str) -> list[Picture]:
        """The fields to draw for those of the names that are present."""
        present = [(name, *self.vectors[name]) for name in names if name in self.vectors]
        return [picture for name, layout, vector in present for picture in layout.pictures(name, vector)]

    def write(self, folder: Path) -> None:
        """Write everything for `read`, the control for NumPy, and the files for ParaView."""
        layouts = {id(layout): layout for layout, _ in self.vectors.values()}
        vectors = [
            {"name": name, "layout": list(layouts).index(id(layout)), "values": values}
            for name, (layout, values) in self.vectors.items()
        ]
        content = {
            "format": FORMAT,
            "layouts": [vars(layout) for layout in layouts.values()],
            "vectors": vectors,
        }
        write_archive(folder / "functions.npz", content)
        layout, control = self.vectors["control"]
        values = control if len(control) == len(layout.nodes) else control.reshape(len(layout.nodes), -1)
        with atomic(folder / "control.npz") as partial:
            np.savez(partial, allow_pickle=False, points=layout.nodes, values=values)
        for file, names in {
            "control": ("control", "gradient"),
            "state": ("state_mean", "state_variance"),
        }.items():
            if pictures := self.pictures(*names):
                paraview.write(folder / f"{file}.vtu", pictures)
            else:
                (folder / f"{file}.vtu").unlink(missing_ok=True)

    @classmethod
    def read(cls, folder: Path) -> Functions:
        """Read what `write` wrote."""
        path = folder / "functions.npz"
        with reading(path, "result file", "Resume the run to write it again."):
            content = read_archive(path)
            require_format(path, content["format"], FORMAT)
            layouts = [Layout(**layout) for layout in content["layouts"]]
            return cls(
                {item["name"]: (layouts[item["layout"]], item["values"]) for item in content["vectors"]}
            )


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` and `load` return, the same on every rank. The fields are the keys of `result.json`.

    The estimates come from new samples at the returned control. They are NaN if a stopped run had no time
    to take any, and the gradient and the state's moments are then `None`.

    Attributes:
        format: The version of the files.
        converged: Whether new samples confirmed the tolerance.
        message: How the run ended.
        cost: The objective, with its risk measure and penalty.
        cost_error: Its standard error.
        gradient_norm: The L2 norm of the gradient, projected if there are bounds.
        gradient_error: The gradient's standard error, in that norm.
        bias: An estimate of the gradient's discretization error; `None` with a single level.
        threshold: The threshold of a `CVaR`, as a cost without the penalty.
        gain: If it was asked for: "median_cost", the objective of the control that is designed for the
            median inputs; "gain", by how much that exceeds this control's; and "gain_error".
        fine_solves: All the work, in state-and-adjoint samples on the finest level that was used.
        level_solves: That work by level.
        samples: The sample count of each level in the final estimate.
        seconds: The time taken, over all parts of a resumed run.
        seed: The seed.
        settings: The other arguments, with "tol" as the absolute tolerance that applied.
        problem: The problem and its parameters, in words.
        versions: Those of the libraries.
        notes: Warnings and remarks.
        cycles: One record for each cycle.
    """

    format: int
    converged: bool
    message: str
    cost: float
    cost_error: float
    gradient_norm: float
    gradient_error: float
    bias: float | None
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
    _functions: Functions = field(repr=False)

    @property
    def control(self) -> Any:
        """The control: a `fem.Function` for a `Problem`, and an array for other adapters."""
        return self._functions.get("control")

    @property
    def gradient(self) -> Any:
        """The L2 gradient at the control, not projected."""
        return self._functions.get("gradient")

    @property
    def state_mean(self) -> Any:
        """The mean of the state, at the final time if there is one."""
        return self._functions.get("state_mean")

    @property
    def state_variance(self) -> Any:
        """The variance of the state, at each of its degrees of freedom."""
        return self._functions.get("state_variance")

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder that holds no other run. Call it on one rank or on several."""
        folder = Path(folder)
        # A checkpoint means a run, and waiting for its lock would be pointless.
        with locked(
            folder, patience=0 if (folder / CHECKPOINT).exists() and not self._is_in(folder) else 120
        ):
            if self._is_in(folder):
                return
            if holds_run(folder):
                raise InputError(f"The folder {folder} holds another run. Choose another, or delete it.")
            self._write(folder)

    def _is_in(self, folder: Path) -> bool:
        return (folder / SUMMARY).is_file() and (folder / SUMMARY).read_bytes() == self._json()

    def _json(self) -> bytes:
        summary = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "_functions"}
        return (json.dumps(plain(summary), indent=1) + "\n").encode()

    def _write(self, folder: Path) -> None:
        # The summary goes first and comes back last, so that it never stands beside another result's files.
        for name in (SUMMARY, "report.html"):
            (folder / name).unlink(missing_ok=True)
        self._functions.write(folder)
        with atomic(folder / SUMMARY) as partial:
            partial.write_bytes(self._json())


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result. Only its functions need DOLFINx, and only when they are asked for."""
    path = Path(folder) / SUMMARY
    unfinished = (Path(folder) / CHECKPOINT).exists()
    with reading(
        path, "result", "Resume the run to write it." if unfinished else "Name a run's output folder."
    ):
        summary = json.loads(path.read_bytes())
        require_format(path, summary["format"], FORMAT)
        summary |= {name: math.nan for name in _ESTIMATES if summary[name] is None}
        known = {item.name: summary[item.name] for item in fields(Result) if item.name != "_functions"}
    return Result(**known, _functions=Functions.read(Path(folder)))
