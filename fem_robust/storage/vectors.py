"""The vectors of a result: kept as arrays with a `Layout`, and made into functions on demand."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Layout, Motion
from fem_robust.meshing.mesh_arrays import EntitySet
from fem_robust.parallel.blocks import Block
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.view import VectorHolder
from fem_robust.storage import exports
from fem_robust.storage.array_files import ArrayFile
from fem_robust.storage.files import read_archive, reading, write_archive
from fem_robust.storage.folder import FUNCTIONS

if TYPE_CHECKING:
    from dolfinx import fem
    from dolfinx.mesh import Mesh

    from fem_robust.protocol.view import UserPart, UserVector

# For each key of an entry of `outputs`, its kind of vector.
OUTPUT_KINDS = {key: f"output_{key}" for key in ("mean", "error", "deviation", "deviation_error")}


class Vectors:
    """The vectors of a result with their layouts.

    A key is "KIND" or "KIND NAME", where NAME is that of a control, a stage, an output or a random field.
    The kinds are "control", "gradient", "state_mean", "state_variance", each of those two with "_error",
    the `OUTPUT_KINDS`, and "input" for a sample of a field. A field whose law varies in space also has
    "input_mean", "input_spread" (its standard deviation), and "input_measured" (its measured points).
    The i-th of the `failures` has "failure_state_i", and "failure_input_i" for its fields.

    Args:
        vectors: Each vector with its layout. Some kinds may be missing.
        wrapped: For each kind, a holder of the user's functions or arrays. By default the layouts give them.
        percentiles: Percentiles 1 to 99 of each random constraint by name, and under "" of the cost.
        times: The times of the outputs' histories, if they have any.

    Attributes:
        failures: The "name" and the "index" of each constraint's most likely failure, and its "inputs":
            a list of their "name", "share" and "value".
        sets: If the mesh moves, its named sets, by the points of the "displacement" at median inputs.
    """

    def __init__(
        self,
        vectors: dict[str, tuple[Layout, Array]],
        wrapped: Mapping[str, VectorHolder] | None = None,
        percentiles: Mapping[str, Array] | None = None,
        times: Array | None = None,
    ) -> None:
        self.vectors, self.times = vectors, times
        self.percentiles = dict(percentiles or {})
        self.failures: list[dict[str, Any]] = []
        self.sets: list[EntitySet] = []
        self._wrapped = dict(wrapped or {})
        self._spaces: dict[int, Callable[[], fem.FunctionSpace]] = {}

    @classmethod
    def of(
        cls,
        kinds: Mapping[str, exports.Parts],
        wrapped: Mapping[str, VectorHolder],
        percentiles: Mapping[str, Array] | None = None,
        times: Array | None = None,
    ) -> Vectors:
        """Store each `kinds[kind][name]` under the key "KIND NAME", or "KIND" if the name is empty."""
        named = [(kind, name, part) for kind, parts in kinds.items() for name, part in parts.items()]
        vectors = {f"{kind} {name}" if name else kind: part for kind, name, part in named}
        return cls(vectors, wrapped, percentiles, times)

    def holding(self, wrapped: Mapping[str, VectorHolder]) -> Vectors:
        """Give the user these functions or arrays, in place of ones that are rebuilt from the layouts."""
        self._wrapped = dict(wrapped)
        return self

    @property
    def group(self) -> RankGroup:
        """The ranks that hold blocks of the vectors. If they are several, the methods are collective."""
        return next((layout.group for layout, _ in self.vectors.values() if layout.group.size > 1), SERIAL)

    def converted(self, convert: Callable[[Block], Any]) -> Vectors:
        """A copy with `convert(block)` in place of each distributed array."""
        copied, group = copy.copy(self), self.group
        if group.size == 1:
            return copied
        distributed = {id(layout): layout for layout, _ in self.vectors.values() if layout.group is group}
        layouts = {key: layout.converted(convert) for key, layout in distributed.items()}
        copied.vectors = self.vectors | {
            key: (layouts[id(layout)], convert(Block(group, values, -1)))
            for key, (layout, values) in self.vectors.items()
            if id(layout) in layouts
        }
        copied.sets = [replace(part, entities=convert(Block(group, part.entities, 0))) for part in self.sets]
        return copied

    def moved(self) -> Vectors:
        """A copy for pictures, in which every field but the displacement lies on the moved mesh."""
        if "displacement" not in self.vectors:
            return self
        copied, motion = copy.copy(self), Motion(*self.vectors["displacement"])
        copied.vectors = {key: (motion(layout), values) for key, (layout, values) in self.vectors.items()}
        copied.vectors["displacement"] = self.vectors["displacement"]
        return copied

    def mesh(self) -> Mesh | None:
        """The moved mesh of the fields, if they have a mesh."""
        layouts = [layout for layout, _ in self.vectors.values() if layout.dofmap is not None]
        if not layouts:
            return None
        from fem_robust.fem.modeling.meshes import create_mesh

        layout = max(layouts, key=lambda layout: len(layout.points))
        if "displacement" in self.vectors:
            layout = Motion(*self.vectors["displacement"])(layout)
        return create_mesh(layout.cell_type, layout.points, layout.cells)

    def parts(self, kind: str) -> dict[str, tuple[Layout, Array]]:
        """The vectors of a kind, by name."""
        keys = [key for key in self.vectors if key.partition(" ")[0] == kind]
        return {key.partition(" ")[2]: self.vectors[key] for key in keys}

    def get(self, kind: str) -> UserVector | None:
        """What the user gets for a kind: the unnamed vector, or else a dict by name; `None` if absent."""
        parts = self.parts(kind)
        if parts and kind not in self._wrapped:
            self._wrapped[kind] = self._wrap(kind, {"": parts[""]} if "" in parts else parts)
        return self._wrapped[kind].get() if kind in self._wrapped else None

    def _wrap(self, kind: str, parts: exports.Parts) -> VectorHolder:
        rebuilt = {name: self._rebuild(name or kind, *part) for name, part in parts.items()}
        value = rebuilt.get("", rebuilt)
        if all(layout.element is None for layout, _ in parts.values()):
            return VectorHolder(value)
        from fem_robust.fem.spaces.function_holder import FunctionHolder

        return FunctionHolder(value)

    def _rebuild(self, name: str, layout: Layout, values: Array) -> UserPart:
        if layout.duration is None:
            return self._function_or_array(name, layout, values)
        return [self._function_or_array(name, layout, row) for row in values]

    def _function_or_array(self, name: str, layout: Layout, vector: Array) -> fem.Function | Array:
        if layout.element is None:
            return vector.reshape(vector.shape if layout.shape is None else layout.shape).copy()
        from fem_robust.fem.spaces import function_holder, serialization

        if id(layout) in self._spaces:
            space = self._spaces[id(layout)]()
        else:
            space = serialization.rebuild(layout)
            self._spaces[id(layout)] = function_holder.WeakSpace(space)
        return serialization.function(space, name, vector)

    def document(self) -> dict[str, Any]:
        """The vectors as nested data for an archive. A layout that several share is stored once."""
        source = self.converted(lambda block: block)
        layouts = {id(layout): layout for layout, _ in source.vectors.values()}
        vectors = [
            {"name": name, "layout": list(layouts).index(id(layout)), "values": values}
            for name, (layout, values) in source.vectors.items()
        ]
        return {
            "layouts": [_stored(layout) for layout in layouts.values()],
            "vectors": vectors,
            "percentiles": [{"name": name, "values": values} for name, values in self.percentiles.items()],
            "times": self.times,
            "failures": self.failures,
            "sets": [
                {key: getattr(part, key) for key in ("dimension", "tag", "name", "entities")}
                for part in source.sets
            ],
        }

    @classmethod
    def from_document(cls, content: dict[str, Any]) -> Vectors:
        layouts = [Layout(**layout) for layout in content["layouts"]]
        vectors = {item["name"]: (layouts[item["layout"]], item["values"]) for item in content["vectors"]}
        percentiles = {item["name"]: item["values"] for item in content.get("percentiles", [])}
        result = cls(vectors, percentiles=percentiles, times=content.get("times"))
        result.failures = content.get("failures", [])
        result.sets = [EntitySet(**part) for part in content.get("sets", [])]
        return result

    def write(self, folder: Path) -> None:
        """Write everything for `read`, the control for NumPy, and the files for ParaView."""
        group = self.group
        write_archive(folder / FUNCTIONS, self.document(), group)
        if self.parts("control") and not group.rank:  # A zip file has one writer, which copies from the disk.
            whole = self if group.size == 1 else Vectors.read(folder, ArrayFile.mapped)
            exports.write_arrays(folder / "control.npz", whole.parts("control"))
        if "displacement" in self.vectors:
            exports.write_motion(folder, *self.vectors["displacement"], self.sets)
        self.moved()._write_pictures(folder, group)

    def _write_pictures(self, folder: Path, group: RankGroup) -> None:
        exports.write_controls(folder, self.parts("control"), self.parts("gradient"), group)
        suffixes = "mean", "variance", "mean_error", "variance_error"
        states = {key: self.parts(f"state_{key}") for key in suffixes}
        exports.write_states(folder / "state.vtu", states, group)
        outputs = {key: self.parts(kind) for key, kind in OUTPUT_KINDS.items()}
        exports.write_outputs(folder, outputs, self.times, group)
        failures = {
            failure["name"]: self.parts(f"failure_input_{index}") | self.parts(f"failure_state_{index}")
            for index, failure in enumerate(self.failures)
        }
        exports.write_failures(folder, failures, group)

    @classmethod
    def read(cls, folder: Path, opened: Callable[[ArrayFile], Array] = ArrayFile.read) -> Vectors:
        path = folder / FUNCTIONS
        remedy = "Restore it from a backup, or resume the run if its checkpoint is whole."
        with reading(path, "result file", f"{remedy} The control is also in control.npz."):
            return cls.from_document(read_archive(path, opened))


def _stored(layout: Layout) -> dict[str, Any]:
    """The fields of a layout, without those of later formats where they are `None`."""
    absent = [key for key in ("shape", "duration", "start") if getattr(layout, key) is None]
    return {key: value for key, value in vars(layout).items() if key not in (*absent, "group")}


class VectorProperties:
    """The vectors that both a result and an evaluation have."""

    _vectors: Vectors

    @property
    def gradient(self) -> UserVector | None:
        """The L2 gradient at the control, not projected onto the bounds."""
        return self._vectors.get("gradient")

    @property
    def state_mean(self) -> UserVector | None:
        """The mean of the state, at the final time if there is one."""
        return self._vectors.get("state_mean")

    @property
    def state_variance(self) -> UserVector | None:
        """The variance of the state, at each of its degrees of freedom."""
        return self._vectors.get("state_variance")

    @property
    def state_mean_error(self) -> UserVector | None:
        """The standard error of `state_mean`, at each degree of freedom."""
        return self._vectors.get("state_mean_error")

    @property
    def state_variance_error(self) -> UserVector | None:
        """The standard error of `state_variance`, at each degree of freedom."""
        return self._vectors.get("state_variance_error")

    @property
    def failures(self) -> dict[str, dict[str, Any]]:
        """For each chance constraint, its most likely failure.

        That has the reliability `"index"`, the `"inputs"` and their `"shares"` by name, and the `"state"`.
        """
        failures = {}
        for index, failure in enumerate(self._vectors.failures):
            fields, rows = self._vectors.get(f"failure_input_{index}"), failure["inputs"]
            inputs = {row["name"]: np.array(row["value"])[()] for row in rows if row["value"] is not None}
            failures[failure["name"]] = {
                "index": failure["index"],
                "shares": {row["name"]: row["share"] for row in rows},
                "inputs": inputs | (fields if isinstance(fields, dict) else {}),
                "state": self._vectors.get(f"failure_state_{index}"),
            }
        return failures

    @property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """For each of the model's outputs, its `"mean"` and `"deviation"`, and their standard errors.

        Those are `"error"` and `"deviation_error"`. All four are floats for a number, and functions for a
        field. With an evolution they are arrays, or lists of functions, over the further key `"times"`.
        """
        outputs: dict[str, dict[str, Any]] = {}
        times = self._vectors.times
        for key, kind in OUTPUT_KINDS.items():
            by_name = self._vectors.get(kind)
            for name, value in by_name.items() if isinstance(by_name, dict) else ():
                is_number = isinstance(value[0] if isinstance(value, list) else value, np.ndarray)
                entry = outputs.setdefault(name, {} if times is None else {"times": times.copy()})
                entry[key] = (float if times is None else np.array)(value) if is_number else value  # type: ignore[operator]
        return outputs
