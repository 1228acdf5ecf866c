"""How a UFL problem's vectors appear to its user: as `fem.Function`s."""

from __future__ import annotations

from typing import Any

from dolfinx import fem

from fem_robust.adapter import Adapter, Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.multilevel import MultilevelModel
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.sparsity import magnitude
from fem_robust.fem.spaces import serialization
from fem_robust.fem.spaces.interpolation import interpolate
from fem_robust.meshing.layout import Layout
from fem_robust.view import View


class FunctionView(View):
    """See `View`. `levels` holds the problem's discretizations."""

    def __init__(self, adapter: Adapter, levels: MultilevelModel) -> None:
        super().__init__(adapter)
        self._levels = levels
        self._layouts: dict[int, Layout] = {}

    def _space(self, level: int, role: str) -> fem.FunctionSpace:
        return getattr(self._levels[level].model, role).function_space

    def _layout(self, level: int, space: fem.FunctionSpace) -> Layout:
        if id(space) not in self._layouts:
            self._layouts[id(space)] = serialization.layout(space, self._levels[level].setup.level_mesh)
        return self._layouts[id(space)]

    def layout(self, level: int, role: str) -> Layout:
        """See `View`."""
        return self._layout(level, self._space(level, role))

    def wrap(self, level: int, role: str, name: str, vector: Array) -> fem.Function:
        """See `View`."""
        return serialization.function(self._space(level, role), name, vector)

    def gradient(self, level: int, vector: Array) -> Array:
        """See `View`."""
        return vector * self._levels[level].product.to_whole

    def inputs(self, level: int, normals: Array) -> dict[str, tuple[Layout, Array]]:
        """See `View`."""
        built = self._levels[level]
        batch, _ = self._adapter.realize(level, normals[None])
        return {
            name: (self._layout(level, function.function_space), batch.values[function][0])
            for name, function in sorted(built.setup.inputs.items())
            if not function.ufl_element().is_real
        }

    def fixed_sample(self) -> Realizations:
        """See `View`. It does not pass through the samplers, which may change."""
        built = self._levels[0]
        inputs = {name: values + magnitude(values) / 16 for name, values in built.medians.items()}
        return built.batch(inputs, 1, median=False)

    def unwrap(self, name: str, control: Any, level: int) -> tuple[int, Array]:
        """See `View`. This one also takes a function of `x`, and one number for each component."""
        if isinstance(control, fem.Function):
            own, vector = super().unwrap(name, control.x.array, level)
            if not serialization.same_nodes(control.function_space, self._space(own, "control")):
                raise InputError(
                    f"{name} is a function of another space or mesh than this problem's control."
                )
            return own, vector
        space = self._space(level, "control")
        if callable(control) or (isinstance(control, tuple | list) and len(control) != space_size(space)):
            control = interpolate(name, control, space, self._levels[level].setup.level_mesh)
        return super().unwrap(name, control, level)
