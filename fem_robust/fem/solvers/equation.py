"""The residual of a level with its Dirichlet conditions: one solve, or one time step, and its adjoint."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, vector
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.solvers.dirichlet import Prescribed
from fem_robust.fem.solvers.jacobian import Operator, Realizations
from fem_robust.fem.solvers.newton import newton


class Equation:
    """`residual(state) = 0` on the free degrees of freedom, for a batch.

    Args:
        model: The user's model.
        residual: Its prepared residual.
        conditions: Its Dirichlet conditions.
        adjoint: The function that stands for the adjoint in derived forms.
        forms: The level's forms.
        typical: The values of the variables at the start, with median inputs.
        coarser: The operator of the next coarser level, and the state's prolongation from there.
    """

    def __init__(
        self,
        model: Model,
        residual: Any,
        conditions: list[Prescribed],
        adjoint: Any,
        forms: Forms,
        typical: Values,
        coarser: tuple[Operator, sp.csr_array] | None,
    ) -> None:
        self._state, self._adjoint, self._conditions = model.state, adjoint, conditions
        self._size = len(model.state.x.array)
        # Where conditions overlap, the last one holds, and only that one passes on a derivative.
        owners = np.full(self._size, -1)
        for index, condition in enumerate(conditions):
            owners[condition.dofs] = index
        self._fixed = np.flatnonzero(owners >= 0)
        self._controlled = [
            (condition, np.searchsorted(self._fixed, condition.dofs), owners[condition.dofs] == index)
            for index, condition in enumerate(conditions)
            if condition.control_degree
        ]

        jacobian = symbolic.derivative(residual, model.state)
        if jacobian is None:
            raise InputError("The operator is singular: the residual's derivative by the state is zero.")
        self.operator = Operator(
            jacobian, forms, self._fixed, typical, model.control, model.petsc_options, coarser
        )
        self.linear = symbolic.degree(residual, [model.state]) <= 1
        if self.linear:
            zero = ufl.zero(model.state.ufl_shape)
            self._residual = vector(symbolic.nonzero(ufl.replace(residual, {model.state: zero})), forms)
        else:
            self._residual = vector(residual, forms)
        lagrangian = ufl.replace(residual, {residual.arguments()[0]: adjoint})
        self._by_control = vector(symbolic.derivative(lagrangian, model.control), forms)
        previous = model.evolution.previous if model.evolution else None
        self._by_previous = (
            vector(symbolic.derivative(lagrangian, previous), forms) if model.evolution else None
        )
        self.controlled = self._by_control is not None or any(holds.any() for _, _, holds in self._controlled)

    def solve(self, batch: Realizations, values: Values, guess: Array) -> Array:
        """The state of each realization. Newton's method starts from `guess`."""
        state, free = np.empty((batch.count, self._size)), self.operator.free
        for condition in self._conditions:
            state[:, condition.dofs] = condition(values)
        if not len(free):
            return state
        if not self.linear:
            state[:, free] = self._newton(batch, values, state, np.broadcast_to(guess, state.shape)[:, free])
            return state
        system, prescribed = self.operator.loaded(batch, values), state[:, self._fixed]
        rhs = np.zeros((1, len(free))) if self._residual is None else -self._residual(values)[:, free]
        state[:, free] = system.solve(
            rhs - self.operator.lift(system, prescribed) if prescribed.any() else rhs
        )
        return state

    def _newton(self, batch: Realizations, values: Values, state: Array, guess: Array) -> Array:
        system, free, values = self.operator.system(batch), self.operator.free, {**values, self._state: state}

        def residual(x: Array) -> Array:
            assert self._residual is not None
            state[:, free] = x.reshape(guess.shape)
            return self._residual(values)[:, free]

        def load(x: Array) -> None:
            state[:, free] = x.reshape(guess.shape)
            self.operator.load(system, values)

        return newton(system, guess, residual, load)

    def pull_back(self, batch: Realizations, values: Values, source: Array) -> tuple[Any, Any]:
        """The derivatives of `source[i] @ state[i]` by the control and by the previous state; 0 for none."""
        adjoint, free = np.zeros((batch.count, self._size)), self.operator.free
        source = np.broadcast_to(source, adjoint.shape)
        by_control: Any = 0.0
        reaction = source[:, self._fixed] if self._controlled else 0.0
        if len(free):
            system = self.operator.loaded(batch, values)
            adjoint[:, free] = multipliers = system.solve(-source[:, free], transpose=True)
            if self._controlled:
                reaction = reaction + self.operator.reaction(system, multipliers)
        for condition, places, holds in self._controlled:
            by_control = by_control + condition.pull_back(values, np.asarray(reaction)[:, places] * holds)
        values = {**values, self._adjoint: adjoint}
        if self._by_control is not None:
            by_control = by_control + self._by_control(values)
        return by_control, 0.0 if self._by_previous is None else self._by_previous(values)
