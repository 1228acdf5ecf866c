"""Time stepping and its exact discrete adjoint, within a cap on the stored trajectory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.modeling.model import Evolution, Model
from fem_robust.fem.solvers.dirichlet import Prescribed
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.jacobian import Realizations

Advance = Callable[[int, Array], Array]


def sweep(advance: Advance, start: int, stop: int, state: Array, slots: int) -> dict[int, Array]:
    """Step from `start` to `stop`. Returns both ends, and evenly spaced states between them.

    If `slots` cannot hold them all, half the slots stay free for `backwards` to fill the gaps with.
    """
    stride = 1 if stop - start <= slots else -(-(stop - start) // max(2, slots // 2))
    stored = {start: state}
    for step in range(start + 1, stop + 1):
        state = advance(step, state)
        if (step - start) % stride == 0 or step == stop:
            stored[step] = state
    return stored


def backwards(advance: Advance, stored: dict[int, Array], slots: int) -> Iterator[tuple[int, Array, Array]]:
    """Each step of a sweep from the last to the first, with the states before and after it."""
    steps = sorted(stored)
    for start, stop in zip(steps[-2::-1], steps[:0:-1], strict=True):
        if stop == start + 1:
            yield stop, stored[start], stored[stop]
        else:
            free = slots - len(steps)
            yield from backwards(advance, sweep(advance, start, stop, stored[start], free), free)


class Marcher:
    """Solves a model that has an evolution.

    Attributes:
        steered: Whether the initial value depends on the control.
    """

    def __init__(
        self,
        model: Model,
        equation: Equation,
        initial: Prescribed,
        conditions: list[Prescribed],
        cost: Functional,
        running: Functional,
    ) -> None:
        assert model.evolution is not None
        self._evolution: Evolution = model.evolution
        self._state, self._previous, self._control = model.state, model.evolution.previous, model.control
        self._equation, self._initial, self._cost, self._running = equation, initial, cost, running
        # A control must not gain a boundary value for half a step by breaking the conditions at the start.
        self.steered = bool(initial.control_degree)
        self._held = [part for part in conditions if self.steered and not part.control_degree]
        self._passes = np.isin(
            initial.dofs, np.concatenate([[], *(part.dofs for part in self._held)]), invert=True
        )
        steps = self._evolution.steps
        self._weights = np.full(steps + 1, float(self._evolution._length))
        if running.form is not None and self._previous in running.form.coefficients():
            self._weights[0] = 0
        else:
            self._weights[[0, -1]] /= 2

    def solve(self, batch: Realizations, given: Values) -> Solution:
        """March to the final time. `given` holds the control and the random inputs."""
        steps = self._evolution.steps
        first = np.empty((batch.count, len(self._state.x.array)))
        for part in (self._initial, *self._held):
            first[:, part.dofs] = part(self._at(0, given, first, first))
        costs = np.zeros(batch.count) + self._weights[0] * self._running(self._at(0, given, first, first))

        def advance(step: int, previous: Array) -> Array:
            return self._equation.solve(batch, self._at(step, given, previous, previous), previous)

        def advance_and_add(step: int, previous: Array) -> Array:
            state = advance(step, previous)
            values = self._at(step, given, previous, state)
            costs[:] += self._weights[step] * self._running(values) + (
                self._cost(values) if step == steps else 0
            )
            return state

        slots = int(self._evolution.memory // first.nbytes)
        stored = sweep(advance_and_add, 0, steps, first, slots)

        def derivatives(sources: Array | None) -> Array:
            return self._adjoint(batch, given, backwards(advance, stored, slots), first, sources)

        return Solution(costs, derivatives, stored[steps])

    def _adjoint(
        self, batch: Realizations, given: Values, steps: Iterator[Any], first: Array, sources: Array | None
    ) -> Array:
        total = np.zeros((batch.count, len(given[self._control])))
        source: Any = 0.0 if sources is None else sources
        for step, previous, state in steps:
            values = self._at(step, given, previous, state)
            by_state, by_previous, by_control = self._partials(step, values)
            through_step, source = self._equation.pull_back(batch, values, source + by_state)
            source = source + by_previous
            total += through_step + by_control
        values = self._at(0, given, first, first)
        by_state, _, by_control = self._partials(0, values)
        if self.steered:
            source = np.broadcast_to(source + by_state, first.shape)
            total += self._initial.pull_back(values, source[:, self._initial.dofs] * self._passes)
        return total + by_control

    def _partials(self, step: int, values: Values) -> list[Any]:
        """The derivatives of the cost that a step adds, by the state, the previous state and the control."""
        final = step == self._evolution.steps
        return [
            self._weights[step] * self._running.derivative(f, values)
            + (self._cost.derivative(f, values) if final else 0)
            for f in (self._state, self._previous, self._control)
        ]

    def _at(self, step: int, given: Values, previous: Array, state: Array) -> Values:
        """The variables of a step. This also sets the time."""
        if self._evolution.time is not None:
            self._evolution.time.value = step * self._evolution._length
        return {**given, self._previous: previous, self._state: state}
