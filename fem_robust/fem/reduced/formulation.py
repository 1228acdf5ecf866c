"""A user's model, rewritten for the solvers, with the dependencies between its parts.

Each `integral`, each `maximum` and each control that is a `fem.Constant` is replaced by a *placeholder*: a
function of a real element, by which UFL can differentiate. Every form is then *prepared*: its regions are
resolved and its quadrature is fixed. A cost, a penalty or a constraint F(I_1, ..., I_n) becomes a
`ScalarForms`, with an inner form for each integral I_k and the outer form F.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from fem_robust.errors import InputError
from fem_robust.fem import internals
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.interpolants import InterpolantForms
from fem_robust.fem.assembly.quantities import MaximumForms, ScalarForms
from fem_robust.fem.controls.absolute import AbsoluteTerms
from fem_robust.fem.controls.vector import ControlVector, real_function
from fem_robust.fem.deformation.displacement import Displacement, stages_by_mesh
from fem_robust.fem.deformation.pullback import PullBack, is_unmapped
from fem_robust.fem.modeling import model as models
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.modeling.extensions import displacement_space
from fem_robust.fem.modeling.integrals import MaximumValue, integrals_in, is_field, is_zero
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import (
    Condition,
    Dirichlet,
    GivenValue,
    Model,
    MovedFunction,
    Stage,
    VariableDirichletBC,
)
from fem_robust.fem.spaces.embedding import Embedding
from fem_robust.fem.spaces.expression_nodes import component_nodes, field_space, is_continuous, maximum_nodes
from fem_robust.fields.time_axis import SAME_TIME

_Placeholders = dict[fem.Constant, fem.Function]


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
        self.main_states = models.states_of(model)[len(model.stages) :]
        self._placeholders = {
            k: new for k, new in self.controls.stand_ins.items() if isinstance(k, fem.Constant)
        }
        self.labels = {stage.state: f"stages[{index}]" for index, stage in enumerate(model.stages)}
        self.initial: GivenValue = 0.0
        self.medians: dict[str, fem.Function] = {}
        self.displacement: fem.Function | None = None
        self.median_displacement: fem.Function | None = None
        self._moved: PullBack | None = None
        on_fixed_mesh, others = stages_by_mesh(model)
        self.stages = [self._stage(stage) for stage in on_fixed_mesh]
        if model.deformation is not None:
            self._add_displacements(_replaced(model.deformation, self._placeholders))
        self.stages += [*map(self._stage, others), self._stage(model)]
        self.states = [*(stage.state for stage in self.stages[:-1]), *self.main_states]
        self.labels = dict.fromkeys(self.states[: -len(self.main_states)], "The deformation") | self.labels
        if model.evolution is not None:
            self.initial = self._given(model.evolution.initial, model.state.function_space)
        self.controlled = self._with_dependents(self.controls.functions)
        running_cost, running_penalty = models.running_terms(model)
        self.cost = self._scalar_forms(model.cost)
        self.running_cost = self._scalar_forms(running_cost)
        inputs = list(setup.inputs.values())
        terms = AbsoluteTerms(
            self.controls, [*self.states, *inputs], exact=self.displacement not in set(self.controlled)
        )
        with self._on(self.median_displacement):
            self.l1, self.penalty = map(self._scalar_forms, terms.split(model.penalty))
            self.running_l1, self.running_penalty = map(self._scalar_forms, terms.split(running_penalty))
        self.kinked = terms.kinked
        self.constraints: dict[str, ScalarForms] = {}
        for name, constraint in model.constraints.items():
            with error_prefix(f"The constraint {name!r}"):
                self.constraints[name] = self._scalar_forms(constraint.quantity)
        self.outputs: dict[str, ScalarForms | InterpolantForms] = {}
        for name, output in model.outputs.items():
            with error_prefix(f"The output {name!r}"):
                self.outputs[name] = (
                    self._field_forms(output) if is_field(output) else self._scalar_forms(output)
                )
        self.output_spaces = {
            name: f.space for name, f in self.outputs.items() if isinstance(f, InterpolantForms)
        }
        self.pushed_forward = {
            state: self._interpolant(state, Embedding(state.function_space).space)
            for state in (*(stage.state for stage in others), model.state)
            if self._moved and not is_unmapped(state.ufl_element())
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

    @contextlib.contextmanager
    def _on(self, displacement: fem.Function | None) -> Iterator[None]:
        """Within the context, forms are meant on the mesh that this displacement moves."""
        before, self._moved = self._moved, None if displacement is None else PullBack(displacement)
        yield
        self._moved = before

    def _add_displacements(self, deformation: Expr) -> None:
        """Add its stage. If it is random, repeat it and its random stages for the medians."""
        if not is_continuous(expand_derivatives(deformation)):
            raise InputError(
                "The deformation must be continuous: it cannot hold a gradient, a normal or a DG function."
            )
        self.displacement = self.median_displacement = self._add_displacement(deformation)
        if self.displacement in set(random := self._with_dependents(self.setup.inputs.values())):
            twins = {function: fem.Function(function.function_space) for function in random}
            self.medians = {name: twins[function] for name, function in self.setup.inputs.items()}
            for stage in [stage for stage in self.stages[:-1] if stage.state in twins]:
                twins[stage.state].x.array[:] = stage.state.x.array
                bcs = [
                    replace(bc, value=_replaced(bc.value, twins))
                    if not isinstance(bc, fem.DirichletBC)
                    else bc
                    for bc in stage.bcs
                ]
                self.stages.append(
                    Stage(twins[stage.state], _replaced(stage.residual, twins), bcs, stage.petsc_options)
                )
            self.median_displacement = self._add_displacement(_replaced(deformation, twins))
        self._moved = PullBack(self.displacement)

    def _add_displacement(self, deformation: Expr) -> fem.Function:
        space = displacement_space(self.setup)
        state = fem.Function(space)
        residual = ufl.inner(state - deformation, ufl.TestFunction(space)) * ufl.dx
        self.stages.append(
            Displacement(state, expand_derivatives(residual), forms=self._interpolant(deformation, space))
        )
        return state

    def _given(self, value: GivenValue, space: fem.FunctionSpace) -> GivenValue:
        """A Dirichlet or initial value, as it is to be interpolated on the fixed mesh."""
        value, element = _replaced(value, self._placeholders), space.ufl_element()
        if self._moved is None:
            return value
        if models.is_python_function(value):
            if not is_unmapped(element):
                raise InputError(
                    "With a deformation, the Dirichlet or initial value of a Piola-mapped element cannot "
                    "be a Python function. Write it in UFL."
                )
            return MovedFunction(value, self._moved.displacement)
        if isinstance(value, Expr):
            value = self._moved.of_expression(value)
        elif is_unmapped(element) or not np.any(numbers := np.array(value, float)):
            return value
        else:
            value = ufl.as_tensor(np.broadcast_to(numbers, space.value_shape).tolist())
        return self._moved.on_fixed_mesh(value, element)

    def _stage(self, equation: Stage | Model) -> Stage:
        residual = self._prepared(equation.residual, self._placeholders)
        bcs = [self._condition(bc) for bc in equation.bcs]
        return Stage(equation.state, residual, bcs, equation.petsc_options)

    def _condition(self, bc: Condition) -> Condition:
        """Insert the placeholders, and mark a `fem.DirichletBC` whose value is a variable."""
        if isinstance(bc, Dirichlet):
            return replace(bc, value=self._given(bc.value, bc.space))
        for source in (*self.controls.stand_ins, *self.states, *self.setup.inputs.values()):
            if internals.is_value_of(source, bc):
                return VariableDirichletBC(bc, source, self._placeholders.get(source, source))
        return bc

    def _scalar_forms(self, scalar: models.Scalar | None) -> ScalarForms:
        inner: dict[fem.Function, ufl.Form | None] = {}
        maxima: dict[fem.Function, MaximumForms] = {}
        placeholders = dict(self._placeholders)

        def prepared(target: models.Scalar) -> ufl.Form | None:
            for value in integrals_in(target):
                if value in placeholders:
                    continue
                symbol = placeholders[value] = real_function(self.setup.mesh)
                if isinstance(value, MaximumValue):
                    maxima[symbol] = self._maximum_forms(value)
                else:
                    inner[symbol] = prepared(value.form)
            if isinstance(target, Expr):
                with self._on(None):
                    return self._prepared(self._as_form(_replaced(target, placeholders)), {})
            return self._prepared(target, placeholders)

        outer = None if is_zero(scalar) else prepared(scalar)
        return ScalarForms(inner, outer, tuple(maxima.items()))

    def _maximum_forms(self, value: MaximumValue) -> MaximumForms:
        with error_prefix("maximum"):
            points, weights = maximum_nodes(value.expression, value.region, self.setup)
            scalar = self._scalar_forms(value.expression * self.setup.measures.of_located(points))
            if scalar.outer is None:
                raise InputError("Its expression is zero everywhere.")
            earlier = {control.previous.function for control in self.controls if control.previous}
            is_change = not earlier.isdisjoint(scalar.terminals_outside_maxima)
            return MaximumForms(scalar, weights, self._steps_of(scalar, value.during), is_change)

    def _field_forms(self, expression: Expr) -> InterpolantForms:
        if extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise InputError(
                "A field has values in the cells, and no facet's normal. Integrate it with level.ds."
            )
        forms = self._interpolant(expression, field_space(expression, self.setup.level_mesh))
        if not forms.components:
            raise InputError("It is zero everywhere, as a derivative beyond the element's degree is.")
        return forms

    def _interpolant(self, expression: Expr, space: fem.FunctionSpace) -> InterpolantForms:
        entries = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        components = []
        for entry, (dofs, points) in zip(entries, component_nodes(space, self.setup.level_mesh), strict=True):
            scalar = self._scalar_forms(entry * self.setup.measures.of_located(points))
            if scalar.outer is not None:
                components.append((dofs, MaximumForms(scalar, np.empty(0), range(0))))
        return InterpolantForms(space, components)

    def _steps_of(self, scalar: ScalarForms, during: tuple[float, float] | None) -> range:
        """The steps of a maximum. An expression that holds the previous state has no value at the start."""
        times = models.times_of(self.model)
        if times is None:
            if during is not None:
                raise InputError("`during` needs a model with an evolution.")
            return range(1)
        first, last = during or (times[0], times[-1])
        slack = SAME_TIME * (times[-1] - times[0])
        counts = (first - slack <= times) & (times <= last + slack)
        counts[0] &= self.main_states[-1] not in scalar.terminals_outside_maxima
        if not counts.any():
            raise InputError(
                f"No time step ends during ({first:g}, {last:g}) on level {self.setup.index}, whose "
                f"{len(times) - 1} steps reach from {times[0]:g} to {times[-1]:g}."
            )
        return range(counts.argmax(), counts.argmax() + counts.sum())

    def _as_form(self, scalar: Expr) -> ufl.Form:
        """Write a scalar as its mean over one cell, so that it is compiled and differentiated as a form."""
        mesh = self.setup.mesh
        cells = [0] if self.setup.level_mesh.group.rank == 0 else []
        cell = self.setup.measures.of_entities("cell", np.array(cells, np.int32))
        volume = basix.cell.volume(mesh.basix_cell()) * abs(ufl.JacobianDeterminant(mesh))
        return scalar / volume * cell(degree=0)

    def _prepared(self, form: ufl.Form, placeholders: _Placeholders) -> ufl.Form | None:
        for part in form.integrals():
            on_boundary = any(part.ufl_domain() == space.mesh.ufl_domain() for space in self.setup.boundaries)
            if on_boundary and symbolic.terminals(part.integrand()).intersection(placeholders):
                raise InputError(
                    "An integral over the mesh of a boundary_space holds a fem.Constant that is a control, "
                    "or an `integral`. Integrate with level.ds(region) instead."
                )
        prepared = symbolic.prepared(_replaced(form, placeholders), self.setup)
        if prepared is not None and self._moved is not None:
            prepared = self._moved.of_form(prepared)
        if prepared is None or not prepared.integrals_by_type("interior_facet"):
            return prepared
        return map_integrand_dags(_RestrictNumbers(), prepared, only_integral_type=["interior_facet"])


class _RestrictNumbers(MultiFunction):
    """Restricts real functions to '+'. Their value needs no side, but UFL's derivative by them does."""

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, node: Expr) -> Expr:
        return node

    def coefficient(self, node: ufl.Coefficient) -> Expr:
        return node("+") if node.ufl_element().is_real else node


def _replaced(part: ufl.Form | GivenValue, placeholders: _Placeholders) -> ufl.Form | GivenValue:
    return ufl.replace(part, placeholders) if symbolic.terminals(part).intersection(placeholders) else part
