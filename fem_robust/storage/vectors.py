"""The vectors of a result, and their files."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.adapter import Array
from fem_robust.meshing.layout import Layout, Picture
from fem_robust.storage import paraview
from fem_robust.storage.files import FORMAT, atomic, read_archive, reading, require_format, write_archive

if TYPE_CHECKING:
    from dolfinx import fem

    from fem_robust.view import UserVector


class Vectors:
    """The vectors of a result with their layouts, by name.

    They are "control", "gradient", "state_mean", "state_variance", and "input NAME" for a sample of each
    random field. Some may be missing.

    Args:
        vectors: Each vector with its layout.
        wrap: Makes a named vector what the user gets. By default it is rebuilt from its layout.
    """

    def __init__(
        self, vectors: dict[str, tuple[Layout, Array]], wrap: Callable[[str, Array], UserVector] | None = None
    ) -> None:
        self.vectors = vectors
        # Wrapped at once, so that a result does not keep the problem and its solvers alive.
        shown = [name for name in vectors if wrap and not name.startswith("input ")]
        self._wrapped = {name: wrap(name, vectors[name][1].copy()) for name in shown if wrap}
        self._spaces: dict[int, fem.FunctionSpace] = {}

    def get(self, name: str) -> UserVector | None:
        """A `fem.Function` for a UFL problem, an array for other adapters, or `None` if it is missing."""
        if name in self.vectors and name not in self._wrapped:
            self._wrapped[name] = self._rebuild(name, self.vectors[name][1].copy())
        return self._wrapped.get(name)

    def _rebuild(self, name: str, vector: Array) -> UserVector:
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
    def read(cls, folder: Path) -> Vectors:
        """Read what `write` wrote."""
        path = folder / "functions.npz"
        with reading(path, "result file", "Resume the run to write it again."):
            content = read_archive(path)
            require_format(path, content["format"])
            layouts = [Layout(**layout) for layout in content["layouts"]]
            return cls(
                {item["name"]: (layouts[item["layout"]], item["values"]) for item in content["vectors"]}
            )
