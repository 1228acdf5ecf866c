"""A user's model on one level, checked, compiled and ready to solve batches."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.adapter import Array, Solution
from fem_robust.errors import InputError, SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.solvers.dirichlet import condition, prescribe
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.jacobian import MULTIGRID_SIZE, Realizations
from fem_robust.fem.solvers.time_stepping import Marcher
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.products import ControlProduct, mass_matrix
from fem_robust.fem.validation import check_model, check_refinement, prescribed_values, states_of


class Discretization:
    """The solvers and the matrices of one level.

    Args:
        level: The level, after the model function has seen it.
        model: What that function returned.
        medians: The median of each random input, by name.
        start: The control to start from.
        coarser: The next coarser discretization.
        tuned: If false, every form takes the plain path.

    Attributes:
        quadratic: Whether the state is affine in the control, and the costs are quadratic in both.
    """

    model: Model

    def __init__(
        self,
        level: Level,
        model: Model,
        medians: dict[str, Array],
        start: Array,
        coarser: Discretization | None,
        tuned: bool,
    ) -> None:
        check_model(model, level)
        if coarser is not None:
            check_refinement(coarser.model, model)
        self.level, self.model, self.start, self.medians = level, model, start, medians
        self._guess = model.state.x.array.copy()
        control, evolution, states = model.control, model.evolution, states_of(model)
        adjoint = fem.Function(model.state.function_space)
        variables = [*states, control, adjoint, *level._inputs.values()]
        self._forms = forms = Forms(level, variables, evolution.time if evolution else None, tuned)
        given = model.residual, model.cost, model.penalty, evolution and evolution.running_cost
        residual, cost, penalty, running = prepared = [symbolic.prepared(form, level) for form in given]
        self._data = self._snapshot([*prepared, *prescribed_values(model)])
        self.state_prolongation: Any = coarser and self._interpolation(coarser, "state")

        self._typical = {control: start, **dict.fromkeys(states, self._guess)}
        self._typical |= {level._inputs[name]: values[0] for name, values in medians.items()}
        self._prescribed = [condition(bc, model.state, forms, control) for bc in model.bcs]
        below = (coarser.equation.operator, self.state_prolongation) if coarser else None
        self.equation: Equation = Equation(
            model, residual, self._prescribed, adjoint, forms, self._typical, below
        )
        self._cost = Functional(cost, [*states, control], forms)
        self._penalty = Functional(penalty, [control], forms)
        self._marcher = self._evolution(running) if evolution else None
        steered = self._marcher is not None and self._marcher.steered
        if not (self.equation.controlled or steered):
            raise InputError(
                "The control does not appear in the model: it must enter the residual, a Dirichlet value "
                "or the initial value."
            )
        if coarser is None and self.equation.linear:
            self.equation.operator.require_regular(self._typical)

        degrees = [symbolic.degree(form, [*states, control]) for form in prepared]
        affine = max([degrees[0], *(part.control_degree for part in self._prescribed)]) <= 1
        self.quadratic = affine and max(degrees) <= 2
        acting = [i for form in (residual, cost, running) for i in symbolic.holding(form, control)]
        acting += symbolic.with_gradients(penalty)
        self.product: ControlProduct = ControlProduct(
            control, forms, acting, None if steered else self._read()
        )
        self.control_prolongation = coarser and self.product.prolongation(
            self._interpolation(coarser, "control"), coarser.product, coarser._idle()
        )

    def _evolution(self, running: Any) -> Marcher:
        model, forms = self.model, self._forms
        assert model.evolution is not None
        space, value = model.state.function_space, model.evolution.initial
        initial = prescribe("Evolution: initial", space, value, None, forms, model.control)
        conditions, self._prescribed = self._prescribed, [*self._prescribed, initial]
        functional = Functional(running, [*states_of(model), model.control], forms)
        return Marcher(model, self.equation, initial, conditions, self._cost, functional)

    def _snapshot(self, sources: list[Any]) -> list[tuple[Array, bytes]]:
        """The arrays of the user's own constants and functions, each with its present content."""
        used = set().union(*map(symbolic.terminals, sources)) - {*self._forms.variables, self._forms.time}
        arrays = [item.value if isinstance(item, fem.Constant) else item.x.array for item in used]
        return [(array, array.tobytes()) for array in arrays]

    @property
    def stale(self) -> bool:
        """Whether the user has changed a constant or a function that was worked into the matrices."""
        return any(array.tobytes() != content for array, content in self._data)

    def _interpolation(self, coarser: Discretization, role: str) -> sp.csr_array:
        pair = coarser.model, self.model
        if role == "control" and all(m.control.function_space is m.state.function_space for m in pair):
            return self.state_prolongation
        spaces = (getattr(model, role).function_space for model in pair)
        return transfer.prolongation(next(spaces), next(spaces), self.level._mesh.interpolation, role)

    def _somewhere(self) -> Array:
        """A control near the start at which nothing vanishes by chance."""
        return self.start + np.random.default_rng(0).uniform(1e-3, 2e-3, len(self.start))

    def _read(self) -> Any:
        """A mask of the control's entries that are read for degrees of freedom with a Dirichlet condition."""
        values, read = (
            self._typical | {self.model.control: self._somewhere()},
            np.zeros(len(self.start), bool),
        )
        for part in self._prescribed:
            if part.control_degree:
                fixed = np.isin(part.dofs, self.equation.operator.free, invert=True)
                read |= np.abs(part.pull_back(values, fixed[None].astype(float))[0]) > 0
        return read

    def _idle(self) -> Any:
        """Those of the entries read that have no effect after all, and that no penalty ties to the rest."""
        read = self._read()
        if not read.any() or symbolic.with_gradients(self._penalty.form):
            return np.zeros_like(read)
        sources = np.zeros((1, len(self._guess)))
        sources[:, self.equation.operator.free] = 1
        try:
            solution = self.solve(self._somewhere(), self.batch(self.medians, 1, median=False))
            effects = np.abs([solution.derivatives(None)[0], solution.derivatives(sources)[0]])
        except SolveError:
            return np.zeros_like(read)
        return read & np.all(effects <= 1e-11 * effects.max(axis=1, keepdims=True), axis=0)

    @cached_property
    def state_mass(self) -> sp.csr_array:
        """The mass matrix of the state."""
        return mass_matrix(self.model.state.function_space, self._forms)

    @property
    def work(self) -> float:
        """A model of one sample's cost: a factorization's fill grows until multigrid takes over."""
        size, dimension = len(self._guess), self.level._mesh.dimension
        operator, evolution = self.equation.operator, self.model.evolution
        factored = min(size, MULTIGRID_SIZE[dimension]) if operator.multigrid else size
        return size * factored ** (0.0, 0.3, 0.7)[dimension - 1] * (evolution.steps if evolution else 1)

    def batch(self, inputs: dict[str, Array], count: int, median: bool) -> Realizations:
        """Wrap the values of the random inputs."""
        values = {self.level._inputs[name]: array for name, array in inputs.items()}
        return Realizations(values, count, median, self.equation.operator)

    def solve(self, control: Array, batch: Realizations) -> Solution:
        """The costs of a batch, with the function that solves its adjoints."""
        model, values = self.model, {**batch.values, self.model.control: control}
        if self._marcher is not None:
            return self._marcher.solve(batch, values)
        values[model.state] = states = self.equation.solve(batch, values, self._guess)

        def derivatives(sources: Array | None) -> Array:
            source = self._cost.derivative(model.state, values)
            total = self.equation.pull_back(batch, values, source if sources is None else source + sources)[0]
            return np.broadcast_to(
                total + self._cost.derivative(model.control, values), (batch.count, len(control))
            )

        return Solution(np.broadcast_to(self._cost(values), batch.count), derivatives, states)

    def penalty(self, control: Array) -> tuple[float, Array]:
        """The penalty and its partial derivatives."""
        values = {self.model.control: control}
        derivative = np.zeros((1, len(control))) + self._penalty.derivative(self.model.control, values)
        return float(self._penalty(values)[0]), derivative[0]
