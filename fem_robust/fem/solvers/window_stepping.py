"""Many steps of a small linear system, with little beside its linear algebra.

If F_n = A y_n + B y_(n-1) + f_n, with the same A and B in every step, then only the recursions

    A y_n = -f_n - B y_(n-1)    and    A^T p_n = -g_n - B^T p_(n+1)

go step by step. The f_n, the running cost, its derivatives g_n, and those by the controls are assembled for a
whole *window* of steps at once. `time_stepping.py` has the adjoint, and its checkpoints then hold windows.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.affine import apply_to_rows
from fem_robust.fem.assembly.assemblers import Assembler, Values
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.reuse.parts import reusing_assembler
from fem_robust.fem.assembly.windows import Window
from fem_robust.fem.linear.petsc_objects import repeat_on_diagonal
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.time_stepping import Step, StepSource, TimeStepper, Trajectory, backwards, sweep

# The states of a window have about so many numbers, which fit in the processor's cache.
_WINDOW_NUMBERS = 100_000
# A shorter horizon does not repay the compilation of B, and a shorter window saves little.
_LONG_HORIZON, _SHORTEST_WINDOW = 64, 8


class WindowStepper(TimeStepper):
    """A `TimeStepper` that takes windows of steps wherever the equation and the batch suit them."""

    def solve(self, batch: Realizations, control: Array, given: Values) -> Trajectory:
        steps, size = self._evolution.steps, batch.count * len(self._state.x.array)
        slots = int(self._evolution.memory // (8 * size))
        length = min(_WINDOW_NUMBERS // size, slots // _SHORTEST_WINDOW)
        if length < _SHORTEST_WINDOW or self._of_previous is None:
            return super().solve(batch, control, given)
        at = partial(self._at, batch, control, given)
        first, matrix = self._first(batch, at), self._matrix(given | self._controls.at(control, 0))
        costs = np.zeros(batch.count) + self.running_cost(control, 0, at(0, first, first))

        def window(number: int) -> Window:
            numbers = range((number - 1) * length + 1, min(number * length, steps) + 1)
            changing = self._controls.over(control, numbers) | self._timeline.processes_over(
                batch.values, numbers
            )
            return Window(given | changing, numbers, self._timeline.go_to)

        def advance(number: int, earlier: Array) -> Array:
            """The states before and after each step of a window, from those of the `earlier` window."""
            values = window(number)
            with contextlib.suppress(SolveError):
                if np.isfinite(states := self._march(batch, values, matrix, earlier[-1])).all():
                    return states
            one_by_one, rows = self._advance(batch, at), [earlier[-1]]  # That names the step which fails.
            rows.extend(one_by_one(step, rows[-1]) for step in values.steps)
            return np.array(rows)

        def solved(number: int, states: Array) -> Window:
            return window(number) | {self._previous: states[:-1], self._state: states[1:]}

        def advance_and_add(number: int, earlier: Array) -> Array:
            states = advance(number, earlier)
            for values, weights, _ in self._running_terms(control, solved(number, states)):
                costs[:] += (weights[:, None] * self._running(values)).sum(axis=0)
            return states

        def windows() -> Iterator[Window]:
            return (solved(number, states) for number, _, states in backwards(advance, stored, slots))

        def single_steps() -> Iterator[Step]:
            for values in windows():
                yield from zip(
                    values.steps[::-1], values[self._previous][::-1], values[self._state][::-1], strict=True
                )

        slots = math.ceil(slots / length)
        stored = sweep(advance_and_add, 0, math.ceil(steps / length), first[None], slots)
        return Trajectory(at(steps, *stored[max(stored)][-2:]), costs, first, single_steps, windows)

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
        equation, state, previous = self._equation, self._state, self._previous
        by_processes = not set(equation.by).isdisjoint(equation.jacobian.compiler.setup.processes)
        if trajectory.windows is None or maxima or by_processes or equation.conditions.sources:
            return super().pull_back(batch, control, trajectory, partials, total, maxima, with_running)
        self._controls.move_partials(partials, self._evolution.steps, total)
        transposed, free = self._matrix(trajectory.values).T.tocsr(), equation.jacobian.free
        for window in trajectory.windows():
            g = np.zeros((len(window.steps) + 1, *trajectory.first.shape))
            g[-1], g[-2] = partials.pop(state, 0), partials.pop(previous, 0)
            for values, weights, control_steps in (
                self._running_terms(control, window) if with_running else ()
            ):
                term = Partials()
                term.add(self._running.partials(values), weights[:, None, None])
                for function, rows in (state, g[1:]), (previous, g[:-1]):
                    if function in term:
                        rows += term.pop(function)
                self._add_up(term, control_steps, partials, total)
            solve = equation.jacobian.system_at(batch, window).repeated_solver(transpose=True)
            adjoints = np.zeros_like(g[1:])
            for n in reversed(range(len(adjoints))):
                adjoints[n][:, free] = p = solve(-g[n + 1].take(free, axis=1))
                g[n] += _times(transposed, p)
            self._add_up(equation.partials(window, adjoints, without=previous), window.steps, partials, total)
            partials[state] = g[0]
        only_start = trajectory._replace(backwards=lambda: iter(()))
        return super().pull_back(batch, control, only_start, partials, total, None, with_running)

    def _march(self, batch: Realizations, window: Window, matrix: sp.csr_array, start: Array) -> Array:
        equation, jacobian = self._equation, self._equation.jacobian
        states = np.empty((len(window.steps) + 1, *start.shape))
        states[0] = start
        for values, state in zip(window.each_step(), states[1:], strict=True):
            equation.conditions.apply(values, state)
        system = jacobian.system_at(batch, window)
        at_rest = window | {self._previous: np.zeros(start.shape[1])}
        loads = equation.right_side(system, at_rest, states[1:, :, jacobian.fixed])
        solve = system.repeated_solver(transpose=False)
        for n, load in enumerate(np.broadcast_to(loads, (len(window.steps), *loads.shape[-2:]))):
            states[n + 1][:, jacobian.free] = solve(load - _times(matrix, states[n]))
        return states

    def _running_terms(self, control: Array, window: Window) -> Iterator[tuple[Window, Array, Sequence[int]]]:
        """The terms w[n][m] q(t_n, y_n, u_m) for m = n, then n + 1: the variables, the weights and the m."""
        steps, last = window.steps, self._evolution.steps
        for shift in (0, 1):
            weights = np.array([self._time_weights[n].get(n + shift, 0.0) for n in steps])
            if weights.any():
                control_steps = [min(n + shift, last) for n in steps]
                yield (
                    window | (self._controls.over(control, control_steps) if shift else {}),
                    weights,
                    control_steps,
                )

    def _add_up(self, term: Partials, steps: Sequence[int], partials: Partials, total: Array) -> None:
        """Add a window's derivatives by the controls to `total`, and the others to `partials`."""
        scheduled = {
            function: term.pop(function) for function in self._controls.scheduled if function in term
        }
        for index, step in enumerate(steps) if scheduled else ():
            self._controls.move_partials(
                Partials({f: rows[index] for f, rows in scheduled.items()}), step, total
            )
        partials.add({function: rows.sum(axis=0) for function, rows in term.items()})

    def _matrix(self, values: Values) -> sp.csr_array:
        """The free rows of the B that a batch shares, or of its several B on the diagonal."""
        assert self._of_previous is not None
        assemble, pattern = self._of_previous
        entries = assemble(values)
        matrix = repeat_on_diagonal(pattern, len(entries))
        matrix.data[:] = entries.ravel()
        return matrix

    @cached_property
    def _of_previous(self) -> tuple[Assembler, sp.csr_array] | None:
        """The assembler of B = dF/dy_(n-1) and its pattern; `None` if windows do not suit the equation."""
        jacobian, residual = self._equation.jacobian, self._equation.residual
        compiler, states = jacobian.compiler, (self._state, self._previous)
        if self._evolution.steps < _LONG_HORIZON or compiler.group.size > 1 or not jacobian.size:
            return None
        of_state, form = (symbolic.derivative(residual, state) for state in states)
        changing = {*states, *compiler.timed, *self._controls.scheduled, *compiler.setup.processes}
        if form is None or changing & symbolic.terminals(of_state, form):
            return None
        assemble = reusing_assembler(form, compiler)
        pattern = assemble.pattern()[jacobian.free].sorted_indices()
        rows, columns = pattern.tocoo().coords
        assemble.select(jacobian.free[rows], columns)
        assemble.precompute()
        return assemble, pattern


def _times(matrix: sp.csr_array, rows: Array) -> Array:
    """The product of each realization's row with its block of the `matrix`, or with the only block."""
    return apply_to_rows(matrix, rows.reshape(-1, matrix.shape[1])).reshape(len(rows), -1)
