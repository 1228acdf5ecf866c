"""`Problem`, the `Adapter` for models in UFL. `protocol/` documents the methods that it overrides."""

from __future__ import annotations

import contextlib
import copy
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly.maxima import DEFAULT_WIDTH
from fem_robust.fem.assembly.reuse.quadrature import degree_notes
from fem_robust.fem.binding import comparison
from fem_robust.fem.binding.function_view import FunctionView
from fem_robust.fem.binding.level_partitioning import LevelPartitioning
from fem_robust.fem.binding.model_readout import ModelReadout
from fem_robust.fem.binding.multilevel import MultilevelModel
from fem_robust.fem.checks.validation import require_state_in_cost
from fem_robust.fem.controls.bounds import Bounds, Pair
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.linear.distributed_spaces import distributed_space
from fem_robust.fem.modeling.hierarchy import MeshHierarchy, level_meshes, unbuilt
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.reduced.control_quantity import Evaluated
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.spaces import serialization
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.capabilities import Floors
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.core import Solution
from fem_robust.protocol.partitioning import partitioning_of
from fem_robust.protocol.readout import readout_of
from fem_robust.protocol.risk_measures import Risk, Risks
from fem_robust.protocol.view import view_of
from fem_robust.space import Space

_KINK_NOTE = (
    "The penalty has a kink: an abs of something other than a control of degree 0 or 1. That slows a run "
    "down or stalls it, and makes its gap unsure. Write sqrt(x**2 + small) in place of abs(x)."
)


class Problem(Adapter):
    """An optimal control problem: minimize `risk[cost] + penalty` of a `Model` over a hierarchy of meshes.

    Pass it to functions such as `minimize` and `evaluate`, which call its `Adapter` methods. Each level is
    built when it is first needed.

    Args:
        model: The model function, which takes a `Level` and returns its `Model`.
        meshes: The meshes of the levels.
        risk: A risk measure or a list of them; by default the mean cost is minimized.
        bounds: `(lower, upper)` for all controls, or a dict of such pairs for some, by name. A bound is a
            number, one number for each component, a function of `x`, a `fem.Function` or `None`. For a
            `Schedule` it may be a list of those, one for each piece.

    Raises:
        InputError: If an argument has the wrong type. Faults of the model show when a level is built.
    """

    _group = SERIAL
    # The members of a `DistributedAdapter`, which only the copies made by `_distributed` have.
    first_distributed: int
    local_normals: Callable[[int], Columns]

    def __init__(
        self,
        model: Callable[[Level], Model],
        meshes: MeshHierarchy,
        risk: Risks = None,
        bounds: Pair | Mapping[str, Pair | None] | None = None,
    ) -> None:
        if not callable(model):
            given = type(model).__name__
            raise InputError(f"model must be a function from a Level to a Model, not a {given}.")
        if not isinstance(meshes, MeshHierarchy):
            raise InputError(f"meshes must be a MeshHierarchy, not a {type(meshes).__name__}.")
        Risk.parse(risk)
        self._bounds = Bounds.parse(bounds)
        self._model, self._meshes = model, meshes
        self.levels, self.risk = meshes.levels, risk
        self._smoothing_width = DEFAULT_WIDTH
        self._floors: Floors = {}
        self._distributed_levels: dict[RankGroup, MultilevelModel] = {}

    @cached_property
    def _multilevel(self) -> MultilevelModel:
        return MultilevelModel(self._model, level_meshes(self._meshes), self._bounds)

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """Whether the forms make the objective quadratic in the control."""
        return self._multilevel[0].quadratic and all(built.quadratic for built in self._multilevel.built)

    def control_space(self, level: int) -> Space:
        # Every run calls this first, so take in changed data here. For a group, `_distributed` does that.
        if self._group is SERIAL:
            self._multilevel.refresh()
        if level == 0 and not Risk.parse(self.risk).state_weight:
            require_state_in_cost(self._multilevel[0].formulation)
        return self._multilevel[level].control_space

    def state_space(self, level: int) -> Space:
        states = self._multilevel[level].states
        needs_mass = level == 0 or Risk.parse(self.risk).state_weight != 0
        space = Space(states.mass if needs_mass else None, states.prolongation)
        return distributed_space(space, states.index_map)

    def dimension(self, level: int) -> int:
        return self._multilevel.inputs(level).dimension(level)

    def leading(self, level: int) -> int:
        return self._multilevel.inputs(level).leading(level)

    def realize(self, level: int, normals: Array) -> tuple[Realizations, Realizations | None]:
        count = len(normals)
        fine, coarse = self._multilevel.inputs(level).realize(level, normals)
        # Zero normals give the median problem. No random draw begins with eight zeros, so those suffice.
        median = count == 1 and not normals[0, :8].any()
        batch = self._multilevel[level].simulation.batch(fine, count, median)
        if coarse is None:
            return batch, None
        below = self._multilevel[level - 1].simulation.batch(coarse, count, median)
        below.fine_member = batch
        return batch, below

    def solve(self, level: int, control: Array, batch: Realizations) -> Solution:
        simulation = self._multilevel[level].simulation
        return simulation.solve(np.asarray(control, float), batch, self._smoothing_width, self._floors)

    def input_derivatives(
        self, level: int, control: Array, normals: Array, name: str | None
    ) -> tuple[Array, Array]:
        inputs = self._multilevel.inputs(level)
        return self._multilevel[level].input_derivatives(inputs, np.asarray(control, float), normals, name)

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        return self._multilevel[level].penalty(np.asarray(control, float))

    def l1_weights(self, level: int) -> Array | None:
        built = self._multilevel[level]
        return built.penalty.l1_weights if built.formulation.l1_controls else None

    def declared_constraints(self) -> dict[str, Constraint]:
        built = self._multilevel[0]
        declared = {name: replace(item, quantity=None) for name, item in built.model.constraints.items()}
        for name in built.deterministic_constraints:
            declared[name] = replace(declared[name], quantity=partial(self._evaluate_constraint, name))
        return declared

    def _distributed(self, group: RankGroup, first: int) -> Problem:
        """A copy whose levels from `first` on are distributed. Those levels are kept for the next run."""
        self._multilevel.refresh()
        if group not in self._distributed_levels:
            self._distributed_levels.clear()
            self._distributed_levels[group] = self._multilevel.distributed(group, first)
        levels = self._distributed_levels[group]
        levels.refresh(group)
        problem = copy.copy(self)
        problem._multilevel, problem._group, problem.first_distributed = levels, group, first
        problem.local_normals = lambda level: levels.inputs(level).local_normals(level)
        return problem

    def _weak_adapter(self) -> Callable[[], Problem]:
        """A function that returns this problem while it lives, and afterwards a copy with no level built."""
        reference = weakref.ref(self)
        blank = self._unbuilt()
        return lambda: reference() or blank._unbuilt()

    def _unbuilt(self) -> Problem:
        problem = copy.copy(self)
        problem._meshes = unbuilt(self._meshes)
        problem._distributed_levels = {}
        with contextlib.suppress(AttributeError):  # The cached property may not have been computed.
            del problem._multilevel
        return problem

    def _evaluate_constraint(self, name: str, level: int, control: Array) -> Evaluated:
        quantity = self._multilevel[level].deterministic_constraints[name]
        return quantity(np.asarray(control, float), self._smoothing_width)

    def smooth_maxima(self, width: float, floors: Floors | None = None) -> bool:
        self._smoothing_width, self._floors = width, floors or {}  # No cache depends on them.
        return self._multilevel[0].formulation.has_maxima

    def penalty_hessian(self, level: int, control: Array) -> sp.csr_array | None:
        return self._multilevel[level].penalty.hessian(np.asarray(control, float))

    def initial(self, level: int) -> Array:
        """The values that the model function left in the control, clipped to the bounds."""
        return self._multilevel[level].start.copy()

    def limits(self, level: int) -> tuple[Array, Array] | None:
        return self._multilevel.limits(level)

    def work(self, level: int) -> float:
        return self._multilevel[level].work

    def batch_size(self, level: int) -> int:
        return self._multilevel[level].batch_size

    def describe(self) -> dict[str, str]:
        """Texts that identify the mesh, the elements and the laws of the random inputs."""
        built = self._multilevel[0]
        elements = {"state": serialization.element_text(built.model.state.ufl_element())}
        for control in built.controls:
            elements[f"control {control.name}" if control.name else "control"] = _control_text(control)
        for index, stage in enumerate(built.model.stages):
            elements[f"stages[{index}]"] = serialization.element_text(stage.state.ufl_element())
        return self._multilevel.meshes.describe() | elements | self._multilevel.inputs(0).describe()

    def scenario_table(self) -> tuple[Array, Array] | None:
        return self._multilevel.inputs(0).scenarios()

    def discrepancies(self, level: int, control: Array) -> list[str]:
        return comparison.discrepancies(self, self._multilevel[level], np.asarray(control, float))

    def suspect_inputs(self) -> list[str]:
        return self._multilevel.inputs(0).sign_warnings()

    def doubts(self, level: int, control: Array, samples: int) -> list[str]:
        option_doubts = comparison.option_doubts(self, self._multilevel[level], np.asarray(control, float))
        return [*self._multilevel.inputs(0).rare_row_warnings(samples), *option_doubts]

    def notes(self) -> list[str]:
        levels = self._multilevel
        notes = levels.notes()
        if levels[0].formulation.kinked:
            notes.append(_KINK_NOTE)
        return [*notes, *degree_notes(levels.built[-1].simulation.compiler)]


def _control_text(control: Control) -> str:
    text = serialization.element_text(control.function.ufl_element())
    if control.constant:
        text = text.replace("real", "constant")
    return f"{text}, in {control.pieces} pieces on level 0" if control.scheduled else text


@view_of.register
def _function_view(problem: Problem) -> FunctionView:
    return FunctionView(problem, problem._multilevel, problem._weak_adapter)


@readout_of.register
def _model_readout(problem: Problem) -> ModelReadout:
    return ModelReadout(problem, problem._multilevel)


@partitioning_of.register
def _level_partitioning(problem: Problem) -> LevelPartitioning:
    return LevelPartitioning(problem, problem._multilevel, problem._distributed)
