"""Time stepping and its exact discrete adjoint, within a cap on the stored trajectory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.adapter import Array, Solution
from fem_robust.fem.assembly.assemblers import Rows, Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.modeling.model import Evolution, Model, states_of, step_length
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.spaces.nodal_values import nodal_values

Advance = Callable[[int, Array], Array]


class Step(NamedTuple):
    """A time step, counted from 1, with the states before and after it."""

    number: int
    previous: Array
    state: Array


class _Partials(NamedTuple):
    """The derivatives of the cost that one step adds."""

    by_state: Rows
    by_previous: Rows
    by_control: Rows


def sweep(advance: Advance, start: int, stop: int, state: Array, slots: int) -> dict[int, Array]:
    """Step from `start` to `stop`. Returns both ends, and evenly spaced states between them.

    If `slots` cannot hold them all, half the slots stay free for `backwards` to fill the gaps with.
    """
    length = stop - start
    stride = 1 if length <= slots else math.ceil(length / max(2, slots // 2))
    stored = {start: state}
    for step in range(start + 1, stop + 1):
        state = advance(step, state)
        if (step - start) % stride == 0 or step == stop:
            stored[step] = state
    return stored


def backwards(advance: Advance, stored: dict[int, Array], slots: int) -> Iterator[Step]:
    """Each step of a sweep from the last to the first."""
    steps = sorted(stored)
    for start, stop in zip(steps[-2::-1], steps[:0:-1], strict=True):
        if stop == start + 1:
            yield Step(stop, stored[start], stored[stop])
        else:
            free = slots - len(steps)
            yield from backwards(advance, sweep(advance, start, stop, stored[start], free), free)


class TimeStepper:
    """Solves a model that has an evolution.

    Attributes:
        initial: The initial value.
        steered: Whether the initial value depends on the control.
    """

    def __init__(
        self,
        model: Model,
        equation: Equation,
        cost: Functional,
        running_cost: ufl.Form | None,
        compiler: FormCompiler,
    ) -> None:
        assert model.evolution is not None
        self._evolution: Evolution = model.evolution
        self._state, self._previous, self._control = model.state, model.evolution.previous, model.control
        self._equation, self._cost = equation, cost
        space, value = model.state.function_space, model.evolution.initial
        self.initial = nodal_values("Evolution: initial", space, value, None, compiler, model.control)
        self._running = Functional(running_cost, [*states_of(model), model.control], compiler)
        self._weights = _time_weights(model.evolution, running_cost)
        # A control must not gain a boundary value for half a step by breaking the conditions at the start.
        self.steered = bool(self.initial.control_degree)
        self._held = [part for part in equation.conditions.parts if self.steered and not part.control_degree]
        held_dofs = np.concatenate([[], *(part.dofs for part in self._held)])
        self._passes = np.isin(self.initial.dofs, held_dofs, invert=True)

    def solve(self, batch: Realizations, given: Values) -> Solution:
        """March to the final time. `given` holds the control and the random inputs."""
        steps = self._evolution.steps
        first = np.empty((batch.count, len(self._state.x.array)))
        for part in (self.initial, *self._held):
            first[:, part.dofs] = part(self._at(0, given, first, first))
        costs = np.zeros(batch.count) + self._weights[0] * self._running(self._at(0, given, first, first))

        def advance(step: int, previous: Array) -> Array:
            return self._equation.solve(batch, self._at(step, given, previous, previous), previous)

        def advance_and_add(step: int, previous: Array) -> Array:
            state = advance(step, previous)
            values = self._at(step, given, previous, state)
            running = self._weights[step] * self._running(values)
            final = self._cost(values) if step == steps else 0
            costs[:] += running + final
            return state

        slots = int(self._evolution.memory // first.nbytes)
        stored = sweep(advance_and_add, 0, steps, first, slots)

        def derivatives(sources: Array | None) -> Array:
            return self._adjoint(batch, given, backwards(advance, stored, slots), first, sources)

        return Solution(costs, derivatives, stored[steps])

    def _adjoint(
        self, batch: Realizations, given: Values, steps: Iterator[Step], first: Array, sources: Array | None
    ) -> Array:
        total = np.zeros((batch.count, len(given[self._control])))
        source: Rows = 0.0 if sources is None else sources
        for step, previous, state in steps:
            values = self._at(step, given, previous, state)
            direct = self._partials(step, values)
            through_step = self._equation.pull_back(batch, values, source + direct.by_state)
            source = through_step.by_previous + direct.by_previous
            total += through_step.by_control + direct.by_control
        values = self._at(0, given, first, first)
        direct = self._partials(0, values)
        if self.steered:
            at_start = np.broadcast_to(source + direct.by_state, first.shape)
            total += self.initial.pull_back(values, at_start[:, self.initial.dofs] * self._passes)
        return total + direct.by_control

    def _partials(self, step: int, values: Values) -> _Partials:
        def by(function: fem.Function) -> Rows:
            running = self._weights[step] * self._running.derivative(function, values)
            final = self._cost.derivative(function, values) if step == self._evolution.steps else 0
            return running + final

        return _Partials(by(self._state), by(self._previous), by(self._control))

    def _at(self, step: int, given: Values, previous: Array, state: Array) -> Values:
        """The variables of a step. This also sets the time."""
        if self._evolution.time is not None:
            self._evolution.time.value = step * step_length(self._evolution)
        return {**given, self._previous: previous, self._state: state}


def _time_weights(evolution: Evolution, running_cost: ufl.Form | None) -> Array:
    """The trapezoidal rule, or one weight for each step if the running cost holds the previous state."""
    weights = np.full(evolution.steps + 1, float(step_length(evolution)))
    if running_cost is not None and evolution.previous in running_cost.coefficients():
        weights[0] = 0
    else:
        weights[[0, -1]] /= 2
    return weights
