"""The residual of a level with its Dirichlet conditions: one solve, or one time step, and its adjoint."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Rows, Values, vector_assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.solvers.dirichlet import DirichletConditions
from fem_robust.fem.solvers.jacobian import CoarserLevel, Jacobian
from fem_robust.fem.solvers.newton import Newton
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.systems import LinearSystem


@dataclass(frozen=True)
class Sensitivities:
    """The derivatives of a number for each realization, through one solve."""

    by_control: Rows
    by_previous: Rows


class Equation:
    """`residual(state) = 0` on the free degrees of freedom, for a batch.

    Args:
        model: The user's model.
        residual: Its prepared residual.
        adjoint: The function that stands for the adjoint in derived forms.
        compiler: That of the level.
        typical: The values of the variables at the start, with median inputs.
        coarser: The level below, for multigrid.

    Attributes:
        conditions: The Dirichlet conditions.
        jacobian: The derivative of the residual by the state.
        linear: Whether the residual is affine in the state.
        controlled: Whether the state depends on the control.
    """

    def __init__(
        self,
        model: Model,
        residual: ufl.Form,
        adjoint: fem.Function,
        compiler: FormCompiler,
        typical: Values,
        coarser: CoarserLevel | None,
    ) -> None:
        self._state, self._adjoint = model.state, adjoint
        self._size = len(model.state.x.array)
        self.conditions = DirichletConditions(model, compiler)
        jacobian = symbolic.derivative(residual, model.state)
        if jacobian is None:
            raise InputError("The operator is singular: the residual's derivative by the state is zero.")
        fixed = self.conditions.fixed
        self.jacobian = Jacobian(
            jacobian, compiler, fixed, typical, model.state, model.petsc_options, coarser
        )
        self.linear = symbolic.degree(residual, [model.state]) <= 1
        self._residual = vector_assembler(
            _at_zero(residual, model.state) if self.linear else residual, compiler
        )
        self._newton = None
        if self._residual is not None and not self.linear:
            self._newton = Newton(self._residual, self.jacobian, model.state)
        lagrangian = ufl.replace(residual, {residual.arguments()[0]: adjoint})
        self._by_control = vector_assembler(symbolic.derivative(lagrangian, model.control), compiler)
        self._by_previous = None
        if model.evolution is not None:
            by_previous = symbolic.derivative(lagrangian, model.evolution.previous)
            self._by_previous = vector_assembler(by_previous, compiler)
        self.controlled = self._by_control is not None or self.conditions.controlled

    def solve(self, batch: Realizations, values: Values, guess: Array) -> Array:
        """The state of each realization. Newton's method starts from `guess`."""
        states = np.empty((batch.count, self._size))
        self.conditions.apply(values, states)
        free = self.jacobian.free
        if not len(free):
            return states
        prescribed = states[:, self.conditions.fixed]
        if self._newton is not None:
            return self._newton.solve(batch, values, guess, prescribed)
        states[:, free] = self._solve_linear(batch, values, prescribed)
        return states

    def _solve_linear(self, batch: Realizations, values: Values, prescribed: Array) -> Array:
        system, free = self.jacobian.loaded(batch, values), self.jacobian.free
        rhs = np.zeros((1, len(free))) if self._residual is None else -self._residual(values)[:, free]
        if prescribed.any():
            rhs = rhs - self.jacobian.coupling.lift(system.coupling, prescribed)
        return system.solve(rhs)

    def pull_back(self, batch: Realizations, values: Values, source: Rows) -> Sensitivities:
        """The derivatives of `source[i] @ state[i]`, by one adjoint solve."""
        adjoints = np.zeros((batch.count, self._size))
        sources = np.broadcast_to(source, adjoints.shape)
        free = self.jacobian.free
        system = None
        if len(free):
            system = self.jacobian.loaded(batch, values)
            adjoints[:, free] = system.solve(-sources[:, free], transpose=True)
        by_control = self._through_conditions(values, sources, system, adjoints)
        values = {**values, self._adjoint: adjoints}
        if self._by_control is not None:
            by_control = by_control + self._by_control(values)
        by_previous = 0.0 if self._by_previous is None else self._by_previous(values)
        return Sensitivities(by_control, by_previous)

    def _through_conditions(
        self, values: Values, sources: Array, system: LinearSystem | None, adjoints: Array
    ) -> Rows:
        """The part of the derivatives by the control that passes through the Dirichlet values."""
        if not self.conditions.controlled:
            return 0.0
        reaction = sources[:, self.conditions.fixed]
        if system is not None:
            reaction = reaction + self.jacobian.coupling.reaction(
                system.coupling, adjoints[:, self.jacobian.free]
            )
        return self.conditions.pull_back(values, reaction)


def _at_zero(form: ufl.Form, function: fem.Function) -> ufl.Form | None:
    return symbolic.nonzero(ufl.replace(form, {function: ufl.zero(function.ufl_shape)}))
