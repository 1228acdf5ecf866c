"""Rewrites the parts of a user's model for the solvers.

Each `integral`, each `maximum` and each control that is a `fem.Constant` is replaced by a *placeholder*: a
function of a real element, by which UFL can differentiate. Every form is then *prepared*: its regions are
resolved, its quadrature is fixed, and it is pulled back if the mesh moves. A cost, a penalty or a constraint
F(I_1, ..., I_n) becomes a `ScalarForms`, with an inner form for each integral I_k and the outer form F.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from fem_robust.errors import InputError
from fem_robust.fem import internals
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.interpolants import InterpolantForms
from fem_robust.fem.assembly.quantities import MaximumForms, ScalarForms
from fem_robust.fem.controls.vector import ControlVector, real_function
from fem_robust.fem.deformation.pullback import PullBack, is_unmapped
from fem_robust.fem.modeling import contents
from fem_robust.fem.modeling import model as models
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.modeling.integrals import MaximumValue, integrals_in, is_zero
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
from fem_robust.fem.spaces.expression_nodes import component_nodes, field_space, maximum_nodes
from fem_robust.fields.time_axis import SAME_TIME

_Placeholders = dict[fem.Constant, fem.Function]


class Rewriter:
    """Rewrites what is meant on the fixed mesh. `placeholders` has those of the controls."""

    def __init__(self, model: Model, setup: LevelSetup, controls: ControlVector) -> None:
        self.model, self.setup, self.controls = model, setup, controls
        self.placeholders = {k: new for k, new in controls.stand_ins.items() if isinstance(k, fem.Constant)}
        self._moved: PullBack | None = None

    def on(self, displacement: fem.Function | None) -> Rewriter:
        """A copy for what is meant on the mesh that this displacement moves, if any."""
        other = copy.copy(self)
        other._moved = None if displacement is None else PullBack(displacement)
        return other

    def given(self, value: GivenValue, space: fem.FunctionSpace) -> GivenValue:
        """A Dirichlet or initial value, as it is to be interpolated on the fixed mesh."""
        value, element = replaced(value, self.placeholders), space.ufl_element()
        if self._moved is None:
            return value
        if contents.is_python_function(value):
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

    def stage(self, equation: Stage | Model) -> Stage:
        residual = self._prepared(equation.residual, self.placeholders)
        bcs = [self._condition(bc) for bc in equation.bcs]
        return Stage(equation.state, residual, bcs, equation.petsc_options)

    def _condition(self, bc: Condition) -> Condition:
        """Insert the placeholders, and mark a `fem.DirichletBC` whose value is a variable."""
        if isinstance(bc, Dirichlet):
            return replace(bc, value=self.given(bc.value, bc.space))
        for source in (
            *self.controls.stand_ins,
            *contents.states_of(self.model),
            *self.setup.inputs.values(),
        ):
            if internals.is_value_of(source, bc):
                return VariableDirichletBC(bc, source, self.placeholders.get(source, source))
        return bc

    def scalar_forms(self, scalar: models.Scalar | None) -> ScalarForms:
        inner: dict[fem.Function, ufl.Form | None] = {}
        maxima: dict[fem.Function, MaximumForms] = {}
        placeholders = dict(self.placeholders)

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
                return self.on(None)._prepared(self._as_form(replaced(target, placeholders)), {})
            return self._prepared(target, placeholders)

        outer = None if is_zero(scalar) else prepared(scalar)
        return ScalarForms(inner, outer, tuple(maxima.items()))

    def _maximum_forms(self, value: MaximumValue) -> MaximumForms:
        with error_prefix("maximum"):
            points, weights = maximum_nodes(value.expression, value.region, self.setup)
            scalar = self.scalar_forms(value.expression * self.setup.measures.of_located(points))
            if scalar.outer is None:
                raise InputError("Its expression is zero everywhere.")
            earlier = {control.previous.function for control in self.controls if control.previous}
            is_change = not earlier.isdisjoint(scalar.terminals_outside_maxima)
            return MaximumForms(scalar, weights, self._steps_of(scalar, value.during), is_change)

    def field_forms(self, expression: Expr) -> InterpolantForms:
        if extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise InputError(
                "A field has values in the cells, and no facet's normal. Integrate it with level.ds."
            )
        forms = self.interpolant(expression, field_space(expression, self.setup.level_mesh))
        if not forms.components:
            raise InputError("It is zero everywhere, as a derivative beyond the element's degree is.")
        return forms

    def interpolant(self, expression: Expr, space: fem.FunctionSpace) -> InterpolantForms:
        entries = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        components = []
        for entry, (dofs, points) in zip(entries, component_nodes(space, self.setup.level_mesh), strict=True):
            scalar = self.scalar_forms(entry * self.setup.measures.of_located(points))
            if scalar.outer is not None:
                components.append((dofs, MaximumForms(scalar, np.empty(0), range(0))))
        return InterpolantForms(space, components)

    def _steps_of(self, scalar: ScalarForms, during: tuple[float, float] | None) -> range:
        """The steps of a maximum. An expression that holds the previous state has no value at the start."""
        times = contents.times_of(self.model)
        if times is None:
            if during is not None:
                raise InputError("`during` needs a model with an evolution.")
            return range(1)
        first, last = during or (times[0], times[-1])
        slack = SAME_TIME * (times[-1] - times[0])
        counts = (first - slack <= times) & (times <= last + slack)
        counts[0] &= contents.states_of(self.model)[-1] not in scalar.terminals_outside_maxima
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
        prepared = symbolic.prepared(replaced(form, placeholders), self.setup)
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


def replaced(part: ufl.Form | GivenValue, placeholders: _Placeholders) -> ufl.Form | GivenValue:
    return ufl.replace(part, placeholders) if symbolic.terminals(part).intersection(placeholders) else part
