"""A user's model on one level, checked, compiled and ready to solve batches."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_robust.adapter import Array, Solution
from fem_robust.errors import InputError, SolveError
from fem_robust.fem import symbolic, transfer
from fem_robust.fem.assembly import assembler
from fem_robust.fem.equation import Equation
from fem_robust.fem.forms import Forms
from fem_robust.fem.functionals import Functional
from fem_robust.fem.level import Level
from fem_robust.fem.marching import Marcher
from fem_robust.fem.model import Model
from fem_robust.fem.nodes import components
from fem_robust.fem.operators import MULTIGRID_SIZE, Realizations
from fem_robust.fem.prescribed import condition, prescribe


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

    def __init__(
        self,
        level: Level,
        model: Model,
        medians: dict[str, Array],
        start: Array,
        coarser: Discretization | None,
        tuned: bool,
    ) -> None:
        self.level, self.model, self.start = level, model, start
        state, control, evolution = model.state, model.control, model.evolution
        states = [state, evolution.previous] if evolution else [state]
        adjoint = fem.Function(state.function_space)
        variables = [*states, control, adjoint, *level._inputs.values()]
        self._forms = forms = Forms(level, variables, evolution.time if evolution else None, tuned)
        residual, cost, penalty, running = (
            symbolic.prepared(form, level)
            for form in (model.residual, model.cost, model.penalty, evolution and evolution.running_cost)
        )
        self._check(penalty, states)
        self.control_prolongation, self.state_prolongation = self._prolongations(coarser)
        self._medians = medians
        self._data = self._snapshot([residual, cost, penalty, running, *self._prescribed_values()])

        self._guess = state.x.array.copy()
        typical = {control: start, **dict.fromkeys(states, self._guess)}
        typical |= {level._inputs[name]: values[0] for name, values in medians.items()}
        conditions = [condition(bc, state, forms, control) for bc in model.bcs]
        below = (coarser.equation.operator, self.state_prolongation) if coarser else None
        self.equation: Equation = Equation(model, residual, conditions, adjoint, forms, typical, below)
        self._cost = Functional(cost, [*states, control], forms)
        self._penalty = Functional(penalty, [control], forms)
        self._marcher, prescribed = None, conditions
        if evolution:
            initial = prescribe(
                "Evolution: initial", state.function_space, evolution.initial, None, forms, control
            )
            self._marcher = Marcher(
                model, self.equation, initial, self._cost, Functional(running, [*states, control], forms)
            )
            prescribed = [*conditions, initial]
        if not (self.equation.controlled or (evolution and initial.control_degree)):
            raise InputError(
                "The control does not appear in the model: it must enter the residual, a Dirichlet value "
                "or the initial value."
            )
        if coarser is None and self.equation.linear:
            self.equation.operator.require_regular(typical)
        degrees = [symbolic.degree(form, [*states, control]) for form in (residual, cost, penalty, running)]
        self.quadratic = (
            max(degrees[0], *(p.control_degree for p in prescribed), 0) <= 1 and max(degrees) <= 2
        )

    def _check(self, penalty: Any, states: list[Any]) -> None:
        model, level = self.model, self.level
        if model.state.function_space.mesh is not level.mesh:
            raise InputError("The state must live on level.mesh. Create it inside the model function.")
        if not any(model.control.function_space.mesh is mesh for mesh in level._meshes):
            raise InputError(
                "The control space is not nested across levels: it must be built on level.mesh or by "
                "level.boundary_space, inside the model function."
            )
        if model.control in level._inputs.values() or model.state in level._inputs.values():
            raise InputError("A random input cannot be the state or the control.")
        components(model.control.function_space, "control")
        components(model.state.function_space, "state")
        used = symbolic.terminals(penalty)
        others = {
            "the state": states,
            "a random input": level._inputs.values(),
            "the time": [self._forms.time],
        }
        for what, functions in others.items():
            if used.intersection(functions):
                raise InputError(
                    f"The penalty depends on {what}, not on the control alone. Move that term to the cost."
                )
        if any(symbolic.terminals(value).intersection(states) for value in self._prescribed_values()):
            raise InputError(
                "A Dirichlet or initial value depends on the state. Put that relation in the residual."
            )

    def _prescribed_values(self) -> list[Any]:
        return [getattr(bc, "value", None) for bc in self.model.bcs] + [
            getattr(self.model.evolution, "initial", None)
        ]

    def _snapshot(self, sources: list[Any]) -> list[tuple[Array, bytes]]:
        """The arrays of the user's own constants and functions, each with its present content."""
        used = set().union(*map(symbolic.terminals, sources)) - {*self._forms.variables, self._forms.time}
        arrays = [item.value if isinstance(item, fem.Constant) else item.x.array for item in used]
        return [(array, array.tobytes()) for array in arrays]

    @property
    def stale(self) -> bool:
        """Whether the user has changed a constant or a function that was worked into the matrices."""
        return any(array.tobytes() != content for array, content in self._data)

    def _prolongations(self, coarser: Discretization | None) -> tuple[Any, Any]:
        if coarser is None:
            return None, None
        old, new, interpolation = coarser.model, self.model, self.level._mesh.interpolation
        ends = [model.evolution and model.evolution._length * model.evolution.steps for model in (old, new)]
        if not np.isclose(ends[0] or 0, ends[1] or 0, rtol=1e-9, atol=0):
            raise InputError(
                f"Evolution: step times steps must be the same on all levels, not {ends[0]} and {ends[1]}."
            )
        controls = old.control.function_space, new.control.function_space
        states = old.state.function_space, new.state.function_space
        transfer.require_nested(*controls, "control")
        of_control = of_state = transfer.prolongation(*controls, interpolation, "control")
        if not all(control is state for control, state in zip(controls, states, strict=True)):
            of_state = transfer.prolongation(*states, interpolation, "state")
        if (idle := coarser._idle()).any():
            of_control = of_control.copy()
            of_control.data[idle[of_control.indices]] = 0
        return of_control, of_state

    def _idle(self) -> Any:
        """The entries of a Dirichlet control that have no effect, as at a corner with another condition.

        They must not be prolonged. Their neighbours on the finer level do have an effect, so a coarse problem
        would see a slope there and no curvature, and run away. A penalty on the gradient ties them down.
        """
        control = self.start + np.random.default_rng(0).uniform(1e-3, 2e-3, len(self.start))
        batch = self.batch(self._medians, 1, median=False)
        idle = self.equation.dirichlet_entries({**batch.values, self.model.control: control})
        if not idle.any() or symbolic.has_gradient(self._penalty.form):
            return np.zeros_like(idle)
        try:
            solution = self.solve(control, batch)
            sources = np.zeros((1, len(self._guess)))
            sources[:, self.equation.operator.free] = 1
            effects = np.abs([solution.derivatives(None)[0], solution.derivatives(sources)[0]])
        except SolveError:
            return np.zeros_like(idle)
        return idle & np.all(effects <= 1e-11 * effects.max(axis=1, keepdims=True), axis=0)

    @cached_property
    def control_mass(self) -> sp.csr_array:
        """Lumped up to first order, which makes restriction an average that preserves bounds."""
        space = self.model.control.function_space
        if not is_nodal(space):
            return self._mass(space)
        test = ufl.TestFunction(space)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        return sp.diags_array(assembler(total * ufl.dx(space.mesh), self._forms)({})[0], format="csr")

    @cached_property
    def state_mass(self) -> sp.csr_array:
        """The mass matrix of the state."""
        return self._mass(self.model.state.function_space)

    def _mass(self, space: Any) -> sp.csr_array:
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
        return assembler(expand_derivatives(form), self._forms).matrix({})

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


def is_nodal(space: Any) -> bool:
    """Whether a function of a space lies between its nodal values, so that bounds on those bound it."""
    return all(part.element.degree <= 1 for part in components(space, "control"))
