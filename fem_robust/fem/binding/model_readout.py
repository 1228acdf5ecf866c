"""The quantities of a UFL problem by name. `protocol/readout.py` documents the overridden methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly.dofmaps import unrolled
from fem_robust.fem.binding.multilevel import MultilevelModel
from fem_robust.fem.modeling.contents import has_objective
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.products import mass_matrix
from fem_robust.fields.laws import Process, is_field
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import NUMBER, STATE, Quantity, Readout
from fem_robust.space import Space


class ModelReadout(Readout):
    """The `Readout` of a `Problem`. Making it compiles the outputs of level 0, and refuses bad ones."""

    def __init__(self, adapter: Adapter, levels: MultilevelModel) -> None:
        super().__init__(adapter)
        self._levels, model = levels, levels[0].model
        self.outputs, self.has_control = list(model.outputs), model.control is not None
        self.has_cost = has_objective(model)
        self._quantities: dict[tuple[int, str], Quantity] = {}
        _ = levels[0].recorder

    def times(self, level: int) -> Array | None:
        return self._levels[level].simulation.timeline.times

    def quantity(self, level: int, name: str) -> Quantity:
        if (level, name) not in self._quantities:
            times = self.times(level) if name in self.outputs else None
            self._quantities[level, name] = Quantity(self._space(level, name), times)
        return self._quantities[level, name]

    def _space(self, level: int, name: str) -> Space:
        built = self._levels[level]
        if name == STATE:
            blocks = _unit_blocks(built.states.space(""))
            return Space(built.states.mass, built.states.prolongation, blocks=blocks)
        space, prolongation = built.formulation.output_spaces.get(name), None
        if space is None:
            return NUMBER
        if level:
            coarse = self._levels[level - 1].formulation.output_spaces[name]
            prolongation = transfer.prolongation(
                coarse, space, built.setup.level_mesh.interpolation, "output"
            )
        return Space(mass_matrix(space, built.simulation.compiler), prolongation)

    def _solve(self, level: int, control: Array, batch: Any, names: Sequence[str]) -> dict[str, Array]:
        return self._levels[level].recorder.record(control, batch, names)

    def input_columns(self, level: int) -> dict[str, Indices]:
        return self._levels.inputs(level).columns(level)

    def input_shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        setup, steps = self._levels[level].setup, self._levels[level].simulation.timeline.steps
        return {
            name: (steps + 1,) * isinstance(law, Process) + setup.inputs[name].ufl_shape
            for name, law in setup.laws.items()
            if not is_field(law)
        }

    def input_values(self, level: int, batch: Any) -> dict[str, Array]:
        return {
            name: batch.values[self._levels[level].setup.inputs[name]] for name in self.input_shapes(level)
        }

    def inputs_at(self, level: int, normals: Array) -> dict[str, Array]:
        values = self.input_values(level, self.adapter.realize(level, normals[None])[0])
        return {name: values[name].reshape(shape) for name, shape in self.input_shapes(level).items()}


def _unit_blocks(space: fem.FunctionSpace) -> dict[str, Indices]:
    """The dofs of each part of a mixed space, which may have a unit of its own."""
    parts = [space.sub(i) for i in range(space.num_sub_spaces)] if space.ufl_element().is_mixed else [space]
    return {str(index): np.unique(unrolled(part)) for index, part in enumerate(parts)}
