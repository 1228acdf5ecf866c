"""The UFL implementation of the adapter protocol."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_robust.adapter import Adapter, Array, Solution, Space
from fem_robust.errors import InputError
from fem_robust.estimation.spaces import require_ordered
from fem_robust.fem.discretization import Discretization
from fem_robust.fem.function_view import FunctionView
from fem_robust.fem.modeling.hierarchy import MeshHierarchy
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.solvers.jacobian import Realizations
from fem_robust.fem.spaces import interpolation, serialization
from fem_robust.fem.spaces.products import is_nodal
from fem_robust.fields.inputs import RandomInputs
from fem_robust.meshing.refinement import typical_edge
from fem_robust.risk import Risk

# A batch of about this many unknowns spreads Python's overhead and still fits in the cache.
_BATCH_UNKNOWNS = 20_000


class Problem(Adapter):
    """A model on a hierarchy of meshes. Each level is built when it is first needed.

    Args:
        model: Takes a `Level` and returns its `Model`.
        meshes: The hierarchy.
        risk: A risk measure or a list of them; by default the mean cost is minimized.
        bounds: `(lower, upper)` for the control. Each is a number, one number for each component, a
            function of `x`, or `None`.
    """

    _tuned = True

    def __init__(
        self, model: Callable[[Level], Model], meshes: MeshHierarchy, risk: Any = None, bounds: Any = None
    ) -> None:
        if not callable(model):
            raise InputError(
                f"model must be a function from a Level to a Model, not a {type(model).__name__}."
            )
        if not isinstance(meshes, MeshHierarchy):
            raise InputError(f"meshes must be a MeshHierarchy, not a {type(meshes).__name__}.")
        Risk.parse(risk)
        self._bounds = _checked_bounds(bounds)
        self._model, self._meshes, self.levels, self.risk = model, meshes, meshes.levels, risk
        self._built: list[Discretization] = []
        self._inputs: RandomInputs

    def _level(self, index: int) -> Discretization:
        if index >= len(self._built):
            self._meshes._require_memory(index)
        while len(self._built) <= index:
            self._built.append(self._build(len(self._built)))
        return self._built[index]

    def _build(self, index: int) -> Discretization:
        meshes = self._meshes
        level = Level(meshes._mesh(index), index)
        model = self._model(level)
        if not isinstance(model, Model):
            raise InputError(f"The model function must return a Model, not a {type(model).__name__}.")
        inputs = RandomInputs(
            level._laws, lambda i: meshes._mesh(i).vertex_points, typical_edge(meshes._coarsest)
        )
        if index == 0:
            self._inputs = inputs
        elif inputs.describe() != self._inputs.describe():
            raise InputError(
                f"Level {index} declares other random inputs than level 0. Declare the same on all."
            )
        start = model.control.x.array.copy()
        if limits := self._limits(level, model):
            start = np.clip(start, *limits)
        return self._discretized(level, model, start)

    def _discretized(self, level: Level, model: Model, start: Array) -> Discretization:
        coarser = self._built[-1] if self._built else None
        return Discretization(level, model, self._inputs.medians(level.index), start, coarser, self._tuned)

    def _limits(self, level: Level, model: Model) -> tuple[Array, Array] | None:
        if self._bounds is None:
            return None
        space = model.control.function_space
        if not is_nodal(space):
            raise InputError(
                "bounds need a control of degree 0 or 1, or a real element: a function of higher degree "
                "overshoots its nodal values."
            )
        lower, upper = (
            interpolation.interpolate("bounds", side, space, level._mesh) for side in self._bounds
        )
        return lower, upper

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """Whether the forms make the objective quadratic in the control."""
        return all(built.quadratic for built in (self._level(0), *self._built))

    def control_space(self, level: int) -> Space:
        """See `Adapter`. Every run starts here, so this takes in data that has changed since the last."""
        if any(built.stale for built in self._built):
            outdated, self._built = self._built, []
            for old in outdated:
                self._built.append(self._discretized(old.level, old.model, old.start))
        built = self._level(level)
        return Space(built.product.mass, built.control_prolongation)

    def state_space(self, level: int) -> Space:
        """See `Adapter`."""
        built = self._level(level)
        wanted = level == 0 or Risk.parse(self.risk).state_weight
        return Space(built.state_mass if wanted else None, built.state_prolongation)

    def dimension(self, level: int) -> int:
        """See `Adapter`."""
        self._level(level)
        return self._inputs.dimension(level)

    def leading(self, level: int) -> int:
        """See `Adapter`."""
        self._level(level)
        return self._inputs.leading(level)

    def realize(self, level: int, normals: Array) -> tuple[Realizations, Realizations | None]:
        """See `Adapter`."""
        built, count = self._level(level), len(normals)
        fine, coarse = self._inputs.realize(level, normals)
        median = count == 1 and not normals[0, :8].any()
        below = None if coarse is None else self._level(level - 1).batch(coarse, count, median)
        return built.batch(fine, count, median), below

    def solve(self, level: int, control: Array, batch: Realizations) -> Solution:
        """See `Adapter`."""
        return self._level(level).solve(np.asarray(control, float), batch)

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """See `Adapter`."""
        return self._level(level).penalty(np.asarray(control, float))

    def initial(self, level: int) -> Array:
        """The values that the model function left in the control."""
        return self._level(level).start.copy()

    def limits(self, level: int) -> tuple[Array, Array] | None:
        """See `Adapter`."""
        built = self._level(level)
        return self._limits(built.level, built.model)

    def work(self, level: int) -> float:
        """See `Adapter`."""
        return self._level(level).work

    def batch_size(self, level: int) -> int:
        """See `Adapter`."""
        built = self._level(level)
        if built.equation.operator.multigrid:
            return 1
        return max(1, min(512, _BATCH_UNKNOWNS // len(built.model.state.x.array)))

    def describe(self) -> dict[str, str]:
        """The mesh, the elements and the laws."""
        model = self._level(0).model
        elements = {
            name: serialization.element_text(getattr(model, name).ufl_element())
            for name in ("state", "control")
        }
        return self._meshes._describe() | elements | self._inputs.describe()

    def notes(self) -> list[str]:
        """See `Adapter`."""
        self._level(0)
        return [*self._meshes._coarsest.notes, *self._inputs.notes()]

    def _view(self) -> FunctionView:
        return FunctionView(self, self._level)


def _checked_bounds(bounds: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    lower, upper = (
        default if side is None else side for side, default in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if isinstance(lower, int | float) and isinstance(upper, int | float):
        require_ordered(lower, upper)
    return None if all(side is None for side in bounds) else (lower, upper)
