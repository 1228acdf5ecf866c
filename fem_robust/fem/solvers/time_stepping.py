"""Time stepping and its exact discrete adjoint, with checkpoints where the trajectory exceeds its memory.

For the control u, the states follow from y_0(u) and F_n(y_n, y_(n-1), u) = 0, for n = 1, ..., N. The
derivative of a quantity Q(y_0, ..., y_N, u) comes from a recursion backwards in time, with p_(N+1) = 0:

    g_n = dQ/dy_n + (dF_(n+1)/dy_n)^T p_(n+1),    (dF_n/dy_n)^T p_n = -g_n,

    the total derivative = dQ/du + sum_n (dF_n/du)^T p_n + (dy_0/du)^T g_0.

`equation.py` solves each step and its adjoint, and adds the terms of the Dirichlet values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.quantities import Quantity
from fem_robust.fem.assembly.windows import Window
from fem_robust.fem.controls.timeline import Timeline
from fem_robust.fem.controls.vector import ControlVector
from fem_robust.fem.modeling.model import Evolution
from fem_robust.fem.solvers.dirichlet import DirichletConditions
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.starts import Predictor
from fem_robust.fem.spaces.nodal_values import NodalValues

# Maps n and y_(n-1) to y_n.
Advance = Callable[[int, Array], Array]
# Maps n, y_(n-1) and y_n to all variables of step n, and sets the time.
Variables = Callable[[int, Array, Array], Values]
# A time step, as (n, y_(n-1), y_n).
Step = tuple[int, Array, Array]
# Given n and that step's variables, it adds a quantity's derivatives by those variables to the partials.
StepSource = Callable[[int, Values, Partials], None]


class Trajectory(NamedTuple):
    """A batch that has been marched to the final time."""

    values: Values  # The variables of the last step.
    costs: Array  # The running cost of each realization, integrated over time.
    first: Array  # The initial states.
    backwards: Callable[[], Iterator[Step]]
    windows: Callable[[], Iterator[Window]] | None = None  # The same steps, if a `WindowStepper` took them.


def sweep(advance: Advance, start: int, stop: int, state: Array, slots: int) -> dict[int, Array]:
    """Step from `start` to `stop`. Return the states at both ends and at evenly spaced checkpoints, by step.

    If `slots` states cannot hold all steps, half the slots stay free for `backwards` to fill the gaps with.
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
    """The steps of a `sweep` from the last to the first. Those between checkpoints are computed again."""
    steps = sorted(stored)
    for start, stop in zip(steps[-2::-1], steps[:0:-1], strict=True):
        if stop == start + 1:
            yield stop, stored[start], stored[stop]
        else:
            free = slots - len(steps)
            yield from backwards(advance, sweep(advance, start, stop, stored[start], free), free)


class TimeStepper:
    """Solves an equation step by step. Call it inside `Timeline.at_end`, which restores the time.

    Attributes:
        start: Gives y_0: the `initial` value, with the Dirichlet conditions that override it.
    """

    def __init__(
        self,
        evolution: Evolution,
        equation: Equation,
        initial: NodalValues,
        running_cost: Quantity,
        controls: ControlVector,
        timeline: Timeline,
    ) -> None:
        self._evolution, self._equation, self._running = evolution, equation, running_cost
        self._state, self._previous = equation.state, evolution.previous
        self._controls, self._timeline = controls, timeline
        self._time_weights = timeline.quadrature_weights(running_cost)
        # If the initial value depends on a control, the Dirichlet conditions that do not depend on that one
        # override it. Otherwise the control could set y_0 on the boundary, which has weight dt / 2 in costs.
        controlling = initial.sources.intersection(controls.functions)
        held = [part for part in equation.conditions.parts if controlling and not part.sources & controlling]
        self.start = DirichletConditions([initial, *held], self._state.function_space)

    def solve(self, batch: Realizations, control: Array, given: Values) -> Trajectory:
        """March to the final time. `given` holds the random inputs and the states of the stages."""
        at = partial(self._at, batch, control, given)
        first, advance = self._first(batch, at), self._advance(batch, at)
        costs = np.zeros(batch.count) + self.running_cost(control, 0, at(0, first, first))
        steps, last_step = self._evolution.steps, (first, first)

        def advance_and_add(step: int, previous: Array) -> Array:
            nonlocal last_step
            last_step = previous, advance(step, previous)
            if not self._running.absent:
                costs[:] += self.running_cost(control, step, at(step, *last_step))
            return last_step[1]

        slots = int(self._evolution.memory // self._equation.group.max(float(first.nbytes)))
        stored = sweep(advance_and_add, 0, steps, first, slots)
        return Trajectory(at(steps, *last_step), costs, first, lambda: backwards(advance, stored, slots))

    def forwards(self, batch: Realizations, control: Array, given: Values) -> Iterator[tuple[int, Values]]:
        """Each step's number and variables, from 0 up to N, with no trajectory. This also sets the time."""
        at = partial(self._at, batch, control, given)
        state, advance = self._first(batch, at), self._advance(batch, at)
        yield 0, at(0, state, state)
        for step in range(1, self._evolution.steps + 1):
            previous, state = state, advance(step, state)
            yield step, at(step, previous, state)

    def running_cost(self, control: Array, step: int, values: Values) -> Array | float:
        """The term of one step in the integral of the running cost."""
        weights = self._time_weights[step].items()
        return sum(weight * self._running(values | self._controls.at(control, m)) for m, weight in weights)

    def _first(self, batch: Realizations, at: Variables) -> Array:
        first = np.empty((batch.count, len(self._state.x.array)))
        self.start.apply(at(0, first, first), first)
        return first

    def _advance(self, batch: Realizations, at: Variables) -> Advance:
        predictor = Predictor(self._equation.jacobian.fields)
        before_last = last = np.empty(0)

        def advance(step: int, previous: Array) -> Array:
            nonlocal before_last, last
            nearby = None
            # The initial value need not fit the equation, so the first step tells nothing of the second.
            if previous is last and step > 2 and not self._equation.linear:
                nearby = previous + predictor.next_change(previous - before_last)
            else:
                predictor.restart()
            values = at(step, previous, previous)
            try:
                before_last, last = previous, self._equation.solve(batch, values, previous, nearby)
            except SolveError as error:
                raise SolveError(f"{error} It was in time step {step} of {self._evolution.steps}.") from error
            return last

        return advance

    def instants(
        self, batch: Realizations, control: Array, trajectory: Trajectory
    ) -> Iterator[tuple[int, Values]]:
        """Each step's number and variables, from N down to 0. This also sets the time."""
        at, first = partial(self._at, batch, control, trajectory.values), trajectory.first
        for step, previous, state in trajectory.backwards():
            yield step, at(step, previous, state)
        yield 0, at(0, first, first)

    def pull_back(
        self,
        batch: Realizations,
        control: Array,
        trajectory: Trajectory,
        partials: Partials,
        total: Array,
        maxima: StepSource | None,
        with_running: bool,
    ) -> None:
        """Run the adjoint recursion, from the `partials` of Q by the variables of the last step.

        Q may hold `maxima` over time, and the running cost. Derivatives by the controls are added to `total`,
        and those by the states of the stages and by the inputs remain in `partials`.
        """
        paths = Partials()
        for step, values in self.instants(batch, control, trajectory):
            if maxima is not None:
                maxima(step, values, partials)
            for control_step, weight in self._time_weights[step].items() if with_running else ():
                term = Partials()
                term.add(self._running.partials(values | self._controls.at(control, control_step)), weight)
                self._controls.move_partials(term, control_step, total)
                partials.add(term)
            source = partials.pop(self._state, None)
            if source is not None and step > 0:
                partials.add(self._equation.pull_back(batch, values, source))
            elif source is not None:
                partials.add(self.start.pull_back(values, source))
            self._controls.move_partials(partials, step, total)
            self._timeline.move_partials(partials, step, paths)
            if self._previous in partials:
                partials[self._state] = partials.pop(self._previous)
        partials.update(paths)

    def _at(
        self, batch: Realizations, control: Array, given: Values, step: int, previous: Array, state: Array
    ) -> Values:
        """The variables of a step. This also sets the time."""
        self._timeline.go_to(step)
        changing = self._controls.at(control, step) | self._timeline.processes(batch.values, step)
        return {**given, **changing, self._previous: previous, self._state: state}
