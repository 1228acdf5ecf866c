"""A model on all levels: each is built when it is first needed, and again if its data has changed."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fem.binding.discretization import Discretization
from fem_robust.fem.checks.frozen import checked_model, notes_on_frozen_data
from fem_robust.fem.checks.uniformity import require_same_on_all_ranks, unequal_partial_integrals
from fem_robust.fem.checks.validation import check_dependencies, check_refinement, require_spaces_on_level
from fem_robust.fem.controls.bounds import Bounds
from fem_robust.fem.controls.user_values import label_of, require_piece_count
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.modeling.contents import times_of
from fem_robust.fem.modeling.hierarchy import DistributedMeshes, LevelMeshes
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.spaces.function_holder import require_communicators
from fem_robust.fields.inputs import RandomInputs
from fem_robust.parallel.rank_group import SERIAL, RankGroup


class MultilevelModel:
    """The discretizations of a model function on all meshes. Indexing gives that of a level.

    `built` lists the levels so far, from the coarsest up.
    """

    def __init__(self, model: Callable[[Level], Model], meshes: LevelMeshes, bounds: Bounds) -> None:
        self.meshes = meshes
        self.built: list[Discretization] = []
        self._model, self._bounds = model, bounds
        self._inputs: RandomInputs
        self._changed_alone: set[int] = set()  # The levels with a change of data that the others lack.

    def __getitem__(self, level: int) -> Discretization:
        if level >= len(self.built):
            self.meshes.require_memory(level)
        while len(self.built) <= level:
            self.built.append(self._build(len(self.built)))
        return self.built[level]

    def distributed(self, group: RankGroup, first: int) -> MultilevelModel:
        """A copy whose levels from `first` on are distributed. It reuses the serial levels built so far."""
        meshes = DistributedMeshes(self.meshes, group, first)
        result = MultilevelModel(self._model, meshes, self._bounds)
        result.built = self.built[:first]
        for built in result.built:
            result._declare_inputs(built.model, built.setup)
        return result

    def inputs(self, level: int) -> RandomInputs:
        """The random inputs, after checking that all levels up to `level` declare the same ones."""
        _ = self[level]
        return self._inputs

    def control_on_all_levels(self, name: str, first: int) -> Iterator[Control]:
        """A control on the level `first`, and then on all others, which are built as they are asked for."""
        levels = [first, *(level for level in range(self.meshes.levels) if level != first)]
        return (self[level].controls[name] for level in levels)

    def limits(self, level: int) -> tuple[Array, Array] | None:
        built = self[level]
        for control in built.controls:
            label = label_of("bounds", control.name)
            for side in self._bounds.of(control) or ():
                require_piece_count(label, side, self.control_on_all_levels(control.name, level))
        return self._bounds.limits(built.controls, built.setup)

    def refresh(self, group: RankGroup = SERIAL) -> None:
        """Rebuild the levels if the user has changed their data. The model function does not run again."""
        trends_changed = bool(self.built) and self._inputs.refresh()
        stale = {level for level, built in enumerate(self.built) if group.any(built.snapshot.stale)}
        if not (stale or group.any(trends_changed)):
            return
        self._changed_alone |= stale
        if len(self._changed_alone) == len(self.built):
            self._changed_alone = set()
        outdated, self.built = self.built, []
        for old in outdated:
            if old.setup.processes:  # The time step may have changed.
                self._declare_inputs(old.model, old.setup)
            formulation = Formulation(old.model, old.setup)
            check_dependencies(formulation)
            self.built.append(self._discretize(formulation, old.start))

    def notes(self) -> list[str]:
        """Notes on the meshes, the random inputs and the model."""
        notes = [*self.meshes.notes(), *self.inputs(0).notes(), *self[0].setup.notes]
        if self._changed_alone:
            notes.append(
                f"The model's data was changed only on the levels {sorted(self._changed_alone)}. Each level "
                "has its own constants and functions: change them on all, or build a new Problem."
            )
        return [*notes, *notes_on_frozen_data(self[0].formulation)]

    def _build(self, index: int) -> Discretization:
        require_communicators()  # Each new mesh and space takes some of MPI's limited supply.
        setup = LevelSetup(self.meshes[index], index, self.built[-1].setup if self.built else None)
        with unequal_partial_integrals(setup.level_mesh.group):
            model = checked_model(self._model, setup)
        self._declare_inputs(model, setup)
        require_spaces_on_level(model, setup)
        require_same_on_all_ranks(model, setup)
        formulation = Formulation(model, setup)
        check_dependencies(formulation)
        if self.built:
            check_refinement(self.built[-1].formulation, formulation)
        start = formulation.controls.present_values()
        limits = self._bounds.limits(formulation.controls, setup)
        return self._discretize(formulation, start if limits is None else np.clip(start, *limits))

    def _declare_inputs(self, model: Model, setup: LevelSetup) -> None:
        if setup.index > 0:
            self._inputs.declare(setup.index, setup.laws, times_of(model))
            return
        meshes = self.meshes
        self._inputs = RandomInputs(
            setup.laws,
            lambda level: meshes[level].vertex_points,
            meshes.spacing,
            box=meshes.box,
            evaluate=setup.sources.values_at,
            inside=meshes[0].domain_contains,
            groups=meshes.group,
            times=times_of(model),
        )

    def _discretize(self, formulation: Formulation, start: Array) -> Discretization:
        coarser = self.built[-1] if self.built else None
        medians = self._inputs.medians(formulation.setup.index)
        bounded = {control.name for control in formulation.controls if self._bounds.of(control) is not None}
        return Discretization(formulation, medians, start, bounded, coarser)
