"""The cost of a model without an evolution, and its adjoint."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.pool import Realizations


class SteadySolver:
    """Solves the equation once, from `guess`. `TimeStepper` is its counterpart in time."""

    def __init__(self, model: Model, equation: Equation, cost: Functional, guess: Array) -> None:
        self._state, self._control = model.state, model.control
        self._equation, self._cost, self._guess = equation, cost, guess

    def solve(self, batch: Realizations, given: Values) -> Solution:
        """Solve for the state. `given` holds the control and the random inputs."""
        states = self._equation.solve(batch, given, self._guess)
        values = {**given, self._state: states}

        def derivatives(sources: Array | None) -> Array:
            source = self._cost.derivative(self._state, values)
            if sources is not None:
                source = source + sources
            through_state = self._equation.pull_back(batch, values, source).by_control
            total = through_state + self._cost.derivative(self._control, values)
            return np.broadcast_to(total, (batch.count, len(given[self._control])))

        return Solution(np.broadcast_to(self._cost(values), batch.count), derivatives, states)
