"""A UFL problem's vectors as its user sees them. `protocol/view.py` documents the overridden methods."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.binding.multilevel import MultilevelModel
from fem_robust.fem.controls import user_values
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.modeling.contents import duration
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.spaces import serialization
from fem_robust.fem.spaces.distributed_layout import distributed_layout, distributed_sets
from fem_robust.fem.spaces.function_holder import FunctionHolder
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.meshing.layout import Layout
from fem_robust.meshing.mesh_arrays import EntitySet
from fem_robust.parallel.index_map import IndexMap
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import DEFORMATION, STATE, time_shape
from fem_robust.protocol.view import Realized, View, finite

if TYPE_CHECKING:
    from fem_robust.protocol.view import UserPart, UserVector

_NUMBER = replace(Layout.point_cloud(1, None), shape=[])


class FunctionView(View):
    """The `View` of a `Problem`, which converts flat vectors to and from DOLFINx functions."""

    def __init__(
        self, adapter: Adapter, levels: MultilevelModel, weak_adapter: Callable[[], Callable[[], Adapter]]
    ) -> None:
        super().__init__(adapter)
        self._levels, self._weak_adapter = levels, weak_adapter
        self._layouts: dict[Hashable, Layout] = {}
        self._control_layouts: dict[Control, Layout] = {}

    def _layout(self, level: int, space: fem.FunctionSpace) -> Layout:
        key = id(space.mesh), space.ufl_element()
        if key not in self._layouts:
            local_layout = serialization.layout(space, self._levels[level].setup.level_mesh)
            self._layouts[key] = distributed_layout(local_layout, space)
        return self._layouts[key]

    def _part(self, level: int, space: fem.FunctionSpace, values: Array) -> tuple[Layout, Array]:
        return _in_layout(self._layout(level, space), index_map_of_space(space), values)

    def _control_layout(self, level: int, control: Control) -> Layout:
        if control not in self._control_layouts:
            if control.constant:
                layout = replace(Layout.point_cloud(control.size, None), shape=list(control.given.ufl_shape))
            else:
                layout = self._layout(level, control.shown.function.function_space)
            if control.scheduled:
                layout = self._over_time(level, layout)
            self._control_layouts[control] = layout
        return self._control_layouts[control]

    def _over_time(self, level: int, layout: Layout) -> Layout:
        model = self._levels[level].model
        if model.evolution is None:
            return layout
        return replace(layout, duration=duration(model), start=model.evolution.start or None)

    def parts(self, level: int, role: str, vector: Array) -> dict[str, tuple[Layout, Array]]:
        built = self._levels[level]
        if role == "control":
            parts = {}
            for control in built.controls:
                values = built.shown(control, vector)[slice(None) if control.scheduled else 0]
                layout = self._control_layout(level, control)
                parts[control.name] = _in_layout(layout, control.shown.index_map, values)
            return parts
        if role == "output":
            outputs = self._outputs(level, vector).items()
            return {name: self._output_part(level, *output) for name, output in outputs}
        states, random = built.states, set(built.formulation.random)
        # A stage that depends on nothing random has no variance to show.
        return {
            name: self._part(level, states.space(name), values)
            for name, values in states.split(vector).items()
            if not name or role != "variance" or states.functions[name] in random
        }

    def wrap(self, level: int, role: str, name: str, vector: Array) -> FunctionHolder:
        built = self._levels[level]
        if role == "output":
            outputs = self._outputs(level, vector).items()
            return FunctionHolder({key: _wrapped_output(key, *output) for key, output in outputs}).release()
        if role != "control":
            values = built.states.split(vector)[""]
            return FunctionHolder(serialization.function(built.states.space(""), name, values)).release()
        wrapped = {
            control.name: _wrapped(control.shown, name, built.shown(control, vector))
            for control in built.controls
        }
        return FunctionHolder(wrapped.get("", wrapped)).release()

    def _outputs(self, level: int, vector: Array) -> dict[str, tuple[fem.FunctionSpace | None, Array]]:
        """Each output's space if it is a field, and its values, which have a row for each time if any."""
        built, outputs = self._levels[level], {}
        times = built.simulation.timeline.times
        for name in built.model.outputs:
            space = built.formulation.output_spaces.get(name)
            shape = *time_shape(times), 1 if space is None else space_size(space)
            values, vector = np.split(vector, [math.prod(shape)])
            outputs[name] = space, values.reshape(shape)
        return outputs

    def _output_part(
        self, level: int, space: fem.FunctionSpace | None, values: Array
    ) -> tuple[Layout, Array]:
        layout, values = (_NUMBER, values) if space is None else self._part(level, space, values)
        if values.ndim == 1:
            return layout, values
        if (id(layout), "over time") not in self._layouts:
            self._layouts[id(layout), "over time"] = self._over_time(level, layout)
        return self._layouts[id(layout), "over time"], values

    def realization(self, level: int, control: Array, normals: Array) -> dict[str, Realized]:
        built, (batch, _) = self._levels[level], self._adapter.realize(level, normals[None])
        spaces, shape = built.formulation.output_spaces, (*time_shape(built.simulation.timeline.times), -1)
        displacement = built.formulation.displacement
        names = [STATE, *spaces, *[DEFORMATION] * (displacement is not None)]
        rows = built.recorder.record(control, batch, names, all_states=True)
        inputs = built.setup.inputs.items()
        fields = {
            name: (f.function_space, batch.values[f][0]) for name, f in inputs if not f.ufl_element().is_real
        }
        (_, states), *stages = built.states.split(rows[STATE].reshape(shape)).items()
        fields |= {name: (built.states.space(name), np.atleast_2d(values)[0]) for name, values in stages}
        fields |= {name: (space, rows[name].reshape(shape)) for name, space in spaces.items()}
        if displacement is not None:
            fields[DEFORMATION] = displacement.function_space, rows[DEFORMATION][0]
        fields[STATE] = built.states.space(""), states
        return {
            name: Realized(*self._output_part(level, *field), partial(_wrapped_output, name, *field))
            for name, field in fields.items()
        }

    def motion(self, level: int, control: Array) -> tuple[dict[str, tuple[Layout, Array]], list[EntitySet]]:
        built = self._levels[level]
        if (displacement := built.formulation.median_displacement) is None:
            return {}, []
        with built.simulation.evaluating():
            values = built.simulation.solve_deterministic(control, [displacement])[displacement]
        part = self._part(level, displacement.function_space, values)
        return {"": part}, distributed_sets(built.setup.level_mesh)

    def gradient(self, level: int, vector: Array) -> Array:
        factors = [item.to_l2_gradient for item in self._levels[level].geometries.values()]
        return vector * np.concatenate([[], *factors])

    def inputs(self, level: int, normals: Array) -> dict[str, tuple[Layout, Array]]:
        built = self._levels[level]
        batch, _ = self._adapter.realize(level, normals[None])
        return {
            name: self._part(level, function.function_space, batch.values[function][0])
            for name, function in sorted(built.setup.inputs.items())
            if not function.ufl_element().is_real
        }

    def laws(self, level: int) -> dict[str, dict[str, tuple[Layout, Array]]]:
        kinds: dict[str, dict[str, tuple[Layout, Array]]] = defaultdict(dict)
        for name, summary in sorted(self._levels.inputs(level).summaries(level).items()):
            space = self._levels[level].setup.inputs[name].function_space
            group = index_map_of_space(space).group
            if group.max(summary.mean.max()) > group.min(summary.mean.min()) or len(summary.measured_points):
                kinds["input_mean"][name] = self._part(level, space, summary.mean)
                kinds["input_spread"][name] = self._part(level, space, summary.deviation)
                points = summary.measured_points[..., : 0 if group.rank else None]
                kinds["input_measured"][name] = self._layout(level, space), points
        return kinds

    def legacy_description(self) -> dict[str, str]:
        # Some mesh readers of earlier releases took the tag 0 for no tag.
        return self._levels.meshes.describe(with_tag_zero=False)

    def watch(self) -> Callable[[], bool]:
        snapshots = [built.snapshot for built in self._levels.built]
        # A new snapshot means that another run has noticed a change, and rebuilt the levels.
        return lambda: any(old.stale for old in snapshots) or self._levels[0].snapshot is not snapshots[0]

    def weak_adapter(self) -> Callable[[], Adapter]:
        return self._weak_adapter()

    def fixed_sample(self) -> Realizations:
        """Each input at median + max|median| / 16. Checkpoints store its cost, so no sampler is involved."""
        built = self._levels[0]
        inputs = {name: x + (abs(x).max(initial=0) or 1.0) / 16 for name, x in built.medians.items()}
        return built.simulation.batch(inputs, 1, median=False)

    def unwrap(self, name: str, control: Any, level: int, *, complete: bool = False) -> tuple[int, Array]:
        """Read each control on the level of its given value, and prolong all to the finest of these."""
        size = self._levels[level].controls.index_map.size_global
        if not size:
            raise InputError(f"The model has no control, so it takes none: leave out `{name}`, or --from.")
        if isinstance(control, np.ndarray) and control.shape == (size,):
            return super().unwrap(name, control, level)
        given = self._by_name(name, control, complete)
        names = self._levels[0].controls.names
        origins = {key: self._level_of(name, key, given.get(key), level) for key in names}
        finest = max(origins.values())
        parts = []
        for key, origin in origins.items():
            built = self._levels[origin]
            part = built.start[built.controls[key].entries]
            if key in given:
                label = user_values.label_of(name, key)
                part = user_values.entries_of(label, given[key], built.controls[key].shown, built.setup)
                if built.controls[key] in built.forces:
                    part = built.forces[built.controls[key]].force(finite(label, part))
            for finer in range(origin + 1, finest + 1):
                part = self._levels[finer].prolongations[key] @ part
            parts.append(part)
        vector = self._levels[finest].controls.index_map.ghosts_updated(np.concatenate(parts))
        return finest, finite(name, vector)

    def _by_name(self, argument: str, value: Any, complete: bool) -> Mapping[str, Any]:
        names = self._levels[0].controls.names
        text = ", ".join(map(repr, names))
        if isinstance(value, Mapping):
            user_values.require_known(argument, value, names)
            given = {name: item for name, item in value.items() if item is not None}
            if complete and len(given) < len(names):
                raise InputError(f"{argument} must give each of the model's controls: {text}.")
            return given
        if len(names) > 1 and not isinstance(value, Real):
            raise InputError(f"{argument} must be a number, or a dict by the names of the controls: {text}.")
        return dict.fromkeys(names, value)

    def _level_of(self, argument: str, name: str, value: Any, level: int) -> int:
        """The level that a user's value for a control belongs to. It is `level` for one that suits any."""
        control = self._levels[level].controls[name].shown
        label = user_values.label_of(argument, name)
        user_values.require_piece_count(label, value, self._levels.control_on_all_levels(name, level))
        pieces = user_values.pieces_of(label, value, control)
        pieces = [value] if pieces is None else pieces
        specific = [piece for piece in pieces if _is_level_specific(piece, control)]
        if not specific:
            return level
        if isinstance(specific[0], fem.Function):
            size = index_map_of_space(specific[0].function_space).size_global
        else:
            size = np.size(specific[0])
        levels = self._levels
        origin = self.level_with(
            label, size, level, lambda i: levels[i].controls[name].shown.index_map.size_global
        )
        target = levels[origin].controls[name].shown.function.function_space
        functions = {id(f.function_space): f for f in specific if isinstance(f, fem.Function)}
        if any(serialization.entries_in(function, target) is None for function in functions.values()):
            raise InputError(f"{label} is a function of another space or mesh than this problem's control.")
        return origin


def _in_layout(layout: Layout, index_map: IndexMap, values: Array) -> tuple[Layout, Array]:
    return layout, index_map.block(values) if layout.group.size > 1 else index_map.allgathered(values)


def _is_level_specific(piece: Any, control: Control) -> bool:
    """Whether the value of a piece is given entry by entry, and so belongs to one level."""
    if control.constant:
        return False
    if isinstance(piece, np.ndarray):
        return piece.ndim > 0 and piece.shape != control.function.ufl_shape
    return isinstance(piece, fem.Function)


def _wrapped_output(name: str, space: fem.FunctionSpace | None, values: Array) -> UserPart:
    if space is None:
        return values[..., 0].copy()
    if values.ndim == 1:
        return serialization.function(space, name, values)
    return [*serialization.functions(space, name, values)]


def _wrapped(control: Control, name: str, rows: Array) -> UserVector:
    pieces: list[fem.Function | Array]
    if control.constant:
        pieces = [row.reshape(control.given.ufl_shape).copy() for row in rows]
    else:
        pieces = [*serialization.functions(control.function.function_space, control.name or name, rows)]
    return pieces if control.scheduled else pieces[0]
