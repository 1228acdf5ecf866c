"""A model on all levels: each is built when it is first needed, and again if its data has changed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.discretization import Discretization
from fem_robust.fem.modeling.hierarchy import NestedMeshes
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.locating import containing_cells, values_at
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.spaces.bounds import Bounds
from fem_robust.fields.inputs import RandomInputs
from fem_robust.meshing.refinement import typical_edge


class MultilevelModel:
    """Indexing gives the discretization of a level.

    Args:
        model: The user's model function.
        meshes: The meshes to call it on.
        bounds: Those of the control, which the start is clipped to.
        tuned: If false, DOLFINx assembles every form.

    Attributes:
        built: The levels so far, from the coarsest up.
    """

    def __init__(
        self, model: Callable[[Level], Model], meshes: NestedMeshes, bounds: Bounds | None, tuned: bool
    ) -> None:
        self.meshes = meshes
        self.built: list[Discretization] = []
        self._model, self._bounds, self._tuned = model, bounds, tuned
        self._inputs: RandomInputs

    def __getitem__(self, level: int) -> Discretization:
        self._build_up_to(level)
        return self.built[level]

    def inputs(self, level: int) -> RandomInputs:
        """The random inputs, once the levels up to `level` have declared them alike."""
        self._build_up_to(level)
        return self._inputs

    def refresh(self) -> None:
        """Take in the constants and functions that the user has changed. The model function is not called."""
        trends_changed = bool(self.built) and self._inputs.refresh()
        if not (trends_changed or any(built.data.stale for built in self.built)):
            return
        outdated, self.built = self.built, []
        for old in outdated:
            self.built.append(self._discretize(old.setup, old.model, old.start))

    def _build_up_to(self, level: int) -> None:
        if level >= len(self.built):
            self.meshes.require_memory(level)
        while len(self.built) <= level:
            self.built.append(self._build(len(self.built)))

    def _build(self, index: int) -> Discretization:
        setup = LevelSetup(self.meshes[index], index)
        model = self._model(Level(setup))
        if not isinstance(model, Model):
            raise InputError(f"The model function must return a Model, not a {type(model).__name__}.")
        self._declare_inputs(setup)
        start = model.control.x.array.copy()
        if self._bounds is not None:
            start = np.clip(start, *self._bounds.at_nodes(model.control.function_space, setup.level_mesh))
        return self._discretize(setup, model, start)

    def _declare_inputs(self, setup: LevelSetup) -> None:
        if setup.index > 0:
            self._inputs.declare(setup.index, setup.laws)
            return
        meshes = self.meshes
        self._inputs = RandomInputs(
            setup.laws,
            lambda level: meshes[level].vertex_points,
            typical_edge(meshes.coarsest),
            evaluate=values_at,
            inside=lambda points: containing_cells(meshes[0].mesh, points) >= 0,
        )

    def _discretize(self, setup: LevelSetup, model: Model, start: Array) -> Discretization:
        coarser = self.built[-1] if self.built else None
        return Discretization(setup, model, self._inputs.medians(setup.index), start, coarser, self._tuned)
