"""A user's model, rewritten for the solvers, with the dependencies between its parts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.interpolants import InterpolantForms
from fem_robust.fem.assembly.quantities import ScalarForms
from fem_robust.fem.controls.absolute import AbsoluteTerms
from fem_robust.fem.controls.vector import ControlVector
from fem_robust.fem.deformation.displacement import Displacement, stages_by_mesh
from fem_robust.fem.deformation.pullback import is_unmapped
from fem_robust.fem.modeling import contents
from fem_robust.fem.modeling import model as models
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.modeling.extensions import displacement_space
from fem_robust.fem.modeling.integrals import is_field
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import (
    GivenValue,
    Model,
    MovedFunction,
    Stage,
)
from fem_robust.fem.reduced.rewriting import Rewriter, replaced
from fem_robust.fem.spaces.embedding import Embedding
from fem_robust.fem.spaces.expression_nodes import is_continuous


class Formulation:
    """The rewritten model of one level.

    Attributes:
        model: The model as the user gave it.
        time: The constant for the time; `None` for a steady model.
        stages: All equations in the order of solving: those on the fixed mesh, the displacements, the other
            stages, and last the main equation.
        labels: What messages call each of those, by its state.
        displacement, median_displacement: With a deformation, its interpolant, and that at median inputs.
        medians: The functions that stand for the medians of the random inputs in that, by name.
        pushed_forward: With a deformation, each Piola-mapped state as a nodal function on the moved mesh.
        states: The state of each of those equations, and with an evolution the previous state.
        main_states: The state of the main equation, and with an evolution the previous state.
        adjoints: For the state of each equation, the function that stands for its adjoint.
        initial: The initial value; 0 without an evolution.
        cost, penalty, running_cost, running_penalty: The terms of the objective, without the L1 terms.
        l1, running_l1: The L1 terms of the two penalties, with their `abs` removed.
        kinked: Whether a penalty has an `abs` that is not such an L1 term.
        constraints: The quantity of each constraint, by name.
        random_constraints: The part of `constraints` that depends on the main state or on a random input.
        outputs: The forms of each output, by name.
        output_spaces: The space of each output that is a field.
        variables: The functions whose values change between assemblies.
        controlled: The controls, and the states that depend on them.
        random: The random inputs, and the states that depend on them.
    """

    def __init__(self, model: Model, setup: LevelSetup) -> None:
        self.model, self.setup = model, setup
        self.controls = ControlVector(model, setup.mesh)
        self.time = None if model.evolution is None else model.evolution.time
        if model.evolution is not None and self.time is None:
            self.time = fem.Constant(setup.mesh, 0.0)
        self.main_states = contents.states_of(model)[len(model.stages) :]
        fixed, (needed, others) = Rewriter(model, setup, self.controls), stages_by_mesh(model)
        self.initial: GivenValue = 0.0
        self.medians: dict[str, fem.Function] = {}
        self.stages = [fixed.stage(stage) for stage in needed]
        self.displacement, self.median_displacement = self._add_displacements(fixed)
        moved, inputs = fixed.on(self.displacement), list(setup.inputs.values())
        self.stages += [*map(moved.stage, others), moved.stage(model)]
        self.labels = {stage.state: "The deformation" for stage in self.stages[:-1]}
        self.labels |= {stage.state: f"stages[{index}]" for index, stage in enumerate(model.stages)}
        self.states = [*self.labels, *self.main_states]
        if model.evolution is not None:
            self.initial = moved.given(model.evolution.initial, model.state.function_space)
        self.controlled = self._with_dependents(self.controls.functions)
        self._add_objective(moved, moved.on(self.median_displacement))
        self.constraints: dict[str, ScalarForms] = {}
        for name, constraint in model.constraints.items():
            with error_prefix(f"The constraint {name!r}"):
                self.constraints[name] = moved.scalar_forms(constraint.quantity)
        self.outputs: dict[str, ScalarForms | InterpolantForms] = {}
        for name, output in model.outputs.items():
            with error_prefix(f"The output {name!r}"):
                self.outputs[name] = (
                    moved.field_forms(output) if is_field(output) else moved.scalar_forms(output)
                )
        self.output_spaces = {
            name: f.space for name, f in self.outputs.items() if isinstance(f, InterpolantForms)
        }
        self.pushed_forward = {
            state: moved.interpolant(state, Embedding(state.function_space).space)
            for state in (*(stage.state for stage in others), model.state)
            if self.displacement is not None and not is_unmapped(state.ufl_element())
        }
        self.adjoints = {stage.state: fem.Function(stage.state.function_space) for stage in self.stages}
        self.variables = [*self.states, *self.controls.functions, *self.adjoints.values(), *inputs]
        self.variables += [symbol for scalar in self._all_scalars for symbol in scalar.placeholders]
        self.random = self._with_dependents(inputs)
        varying = {*self.random, *self.main_states}
        self.random_constraints: dict[str, ScalarForms] = {}
        for name, scalar in self.constraints.items():
            if symbolic.terminals(*scalar.forms) & varying:
                self.random_constraints[name] = scalar

    @property
    def has_maxima(self) -> bool:
        return any(scalar.maxima for scalar in self._scalars)

    @cached_property
    def l1_controls(self) -> set[str]:
        """The names of the controls that have an L1 term."""
        used = symbolic.terminals(*self.l1.forms, *self.running_l1.forms)
        return {control.name for control in self.controls if control.function in used}

    @property
    def forms(self) -> list[ufl.Form]:
        """The forms of all residuals, costs, penalties, constraints and outputs."""
        scalars = [form for scalar in self._all_scalars for form in scalar.forms if form is not None]
        return [*(stage.residual for stage in self.stages), *scalars]

    @property
    def prescribed(self) -> list[GivenValue]:
        """The initial value, and the Dirichlet values except those that DOLFINx evaluates."""
        return [value for stage in self.stages for value in self.prescribed_in(stage)]

    def prescribed_in(self, stage: Stage) -> list[GivenValue]:
        """The Dirichlet values of one equation, and for the main equation the initial value."""
        return [*models.given_values(stage.bcs), *([self.initial] if stage is self.stages[-1] else [])]

    def dependencies(self, stage: Stage) -> set[fem.Function | fem.Constant]:
        """The functions and constants that the state of a stage depends on directly."""
        return symbolic.terminals(stage.residual, *self.prescribed_in(stage)) - {stage.state}

    def inputs_of(self, state: fem.Function) -> list[fem.Function]:
        """The random inputs that reach a state."""
        return [f for f in self.setup.inputs.values() if state in set(self._with_dependents([f]))]

    def is_quadratic(self) -> bool:
        """Whether the states are affine in the controls, and all costs and constraints are quadratic."""
        nonlinear: set[fem.Function] = set()
        for stage in self.stages:
            inherits = self.dependencies(stage) & nonlinear
            if stage.state in self.controlled and (inherits or not self._is_affine(stage)):
                nonlinear.add(stage.state)
        used = symbolic.terminals(*(form for scalar in self._scalars for form in scalar.forms))
        if nonlinear & {self.model.state, *used}:
            return False
        return all(scalar.is_quadratic(self.controlled) for scalar in self._scalars)

    def _is_affine(self, stage: Stage) -> bool:
        if any(isinstance(g, MovedFunction) for g in self.prescribed_in(stage)):
            return False
        expressions = [expand_derivatives(g) for g in self.prescribed_in(stage) if isinstance(g, Expr)]
        return all(symbolic.degree(part, self.controlled) <= 1 for part in (stage.residual, *expressions))

    @property
    def _scalars(self) -> list[ScalarForms]:
        penalties = self.penalty, self.running_penalty, self.l1, self.running_l1
        return [self.cost, self.running_cost, *penalties, *self.constraints.values()]

    @property
    def _all_scalars(self) -> list[ScalarForms]:
        """The `_scalars` of the optimization, and those of the outputs."""
        scalars = self._scalars
        for output in self.outputs.values():
            scalars += (
                [output] if isinstance(output, ScalarForms) else [c.scalar for _, c in output.components]
            )
        return scalars

    def _with_dependents(self, sources: Iterable[fem.Function]) -> list[fem.Function]:
        reached = list(sources)
        for stage in self.stages:
            if self.dependencies(stage).intersection(reached):
                reached.append(stage.state)
        if self.model.evolution is not None and self.model.state in set(reached):
            reached.append(self.model.evolution.previous)
        return reached

    def _add_objective(self, moved: Rewriter, at_medians: Rewriter) -> None:
        model, varying = self.model, [*self.states, *self.setup.inputs.values()]
        running_cost, running_penalty = models.running_terms(model)
        self.cost, self.running_cost = map(moved.scalar_forms, (model.cost, running_cost))
        terms = AbsoluteTerms(self.controls, varying, exact=self.displacement not in set(self.controlled))
        self.l1, self.penalty = map(at_medians.scalar_forms, terms.split(model.penalty))
        self.running_l1, self.running_penalty = map(at_medians.scalar_forms, terms.split(running_penalty))
        self.kinked = terms.kinked

    def _add_displacements(self, fixed: Rewriter) -> tuple[fem.Function | None, fem.Function | None]:
        """Add the deformation's stage. If that is random, repeat it and its random stages for the medians."""
        if self.model.deformation is None:
            return None, None
        deformation = replaced(self.model.deformation, fixed.placeholders)
        if not is_continuous(expand_derivatives(deformation)):
            raise InputError(
                "The deformation must be continuous: it cannot hold a gradient, a normal or a DG function."
            )

        def add(expression: Expr) -> fem.Function:
            space = displacement_space(self.setup)
            state = fem.Function(space)
            residual = expand_derivatives(ufl.inner(state - expression, ufl.TestFunction(space)) * ufl.dx)
            self.stages.append(Displacement(state, residual, forms=fixed.interpolant(expression, space)))
            return state

        displacement = add(deformation)
        if displacement not in set(random := self._with_dependents(self.setup.inputs.values())):
            return displacement, displacement
        twins = {function: fem.Function(function.function_space) for function in random}
        self.medians = {name: twins[function] for name, function in self.setup.inputs.items()}
        for stage in [stage for stage in self.stages[:-1] if stage.state in twins]:
            twins[stage.state].x.array[:] = stage.state.x.array
            bcs = [
                bc if isinstance(bc, fem.DirichletBC) else replace(bc, value=replaced(bc.value, twins))
                for bc in stage.bcs
            ]
            self.stages.append(
                Stage(twins[stage.state], replaced(stage.residual, twins), bcs, stage.petsc_options)
            )
        return displacement, add(replaced(deformation, twins))
