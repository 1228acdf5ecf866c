"""Deterministic functions of the controls, with their derivatives: the penalty, a budget, a volume."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.maxima import DEFAULT_WIDTH, BatchMaxima, maxima_of
from fem_robust.fem.assembly.quantities import Quantity, ScalarForms
from fem_robust.fem.assembly.snapshot import array_of
from fem_robust.fem.controls.curvature import Curvature, semidefinite
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.simulation import Simulation
from fem_robust.fem.spaces.products import block_diagonal


class Evaluated(NamedTuple):
    """A value with its partial derivatives, and the value without the smoothing of maxima."""

    value: float
    derivatives: Array
    unsmoothed: float


class ControlQuantity:
    """The function q(u) = steady(u) + the integral over time of running(u, t).

    Both terms may hold the states of stages that depend on nothing random.
    """

    def __init__(
        self, formulation: Formulation, simulation: Simulation, steady: ScalarForms, running: ScalarForms
    ) -> None:
        self._simulation, self._timeline = simulation, simulation.timeline
        self._controls = formulation.controls
        controlled, compiler = formulation.controlled, simulation.compiler
        self.steady = Quantity(steady, controlled, compiler)
        self.running = Quantity(running, controlled, compiler)
        self._maxima = maxima_of(steady, controlled, compiler) | maxima_of(running, controlled, compiler)
        self.terminals = self.steady.terminals | self.running.terminals
        time_dependent = self.terminals & {*compiler.timed, *self._controls.scheduled}
        late = any(maximum.steps.start for maximum in self._maxima.values())
        self._steps = range(self._timeline.steps + 1 if time_dependent or late else 1)
        self._time_weights = self._timeline.quadrature_weights(self.running)
        if compiler.timed.isdisjoint(self.running.terminals):
            # running(u_m, t_n) is then independent of n, so sum w[n][m] over n and evaluate one batch.
            weights: dict[int, float] = {}
            for step, weight in (item for instant in self._time_weights for item in instant.items()):
                weights[step] = weights.get(step, 0.0) + weight
            self._time_weights = [weights]

    @classmethod
    def of_constraint(cls, formulation: Formulation, simulation: Simulation, name: str) -> ControlQuantity:
        """A constraint's quantity, which is integrated over time if it holds a schedule outside a maximum."""
        scalar, zero = formulation.constraints[name], ScalarForms({}, None)
        if scalar.terminals_outside_maxima.intersection(formulation.controls.scheduled):
            return cls(formulation, simulation, steady=zero, running=scalar)
        return cls(formulation, simulation, steady=scalar, running=zero)

    def __call__(self, control: Array, width: float = DEFAULT_WIDTH) -> Evaluated:
        """Evaluate at a control. Each maximum is smoothed over `width` standard deviations."""

        def instants() -> Iterator[tuple[int, Values]]:
            for step in self._steps:
                self._timeline.go_to(step)
                yield step, values | self._controls.at(control, step)

        with self._simulation.evaluating():
            values = self._simulation.solve_deterministic(control, self.terminals)
            maxima = BatchMaxima(self._maxima, instants, width)
            value, partials, by_control = self._sum(control, values | maxima.smooth)
            unsmoothed = self._sum(control, values | maxima.unsmoothed)[0] if maxima.unsmoothed else value
            dq_dM = maxima.pop_derivatives(partials)
            for step, step_values in instants() if dq_dM else ():
                step_partials = Partials()
                maxima.add_partials(dq_dM, step, step_values, step_partials)
                self._controls.move_partials(step_partials, step, by_control)
                partials.add(step_partials)
            derivatives = by_control[0] + self._simulation.pull_back_deterministic(values, partials)
        return Evaluated(value, derivatives, unsmoothed)

    def _sum(self, control: Array, values: Values) -> tuple[float, Partials, Array]:
        """q, its partials by all variables but the schedules, and dq/d(schedules) as a (1, size) row."""
        self._timeline.go_to(self._timeline.steps)
        value = float(self.steady(values)[0])
        partials = self.steady.partials(values)
        by_control = np.zeros((1, len(control)))
        for instant, weights in enumerate(self._time_weights):
            if weights:
                self._timeline.go_to(instant)
                value += self._add_steps(control, values, weights, partials, by_control)
        return value, partials, by_control

    def _add_steps(
        self, vector: Array, values: Values, weights: dict[int, float], partials: Partials, by_control: Array
    ) -> float:
        """sum_m weights[m] running(u_m). Its derivatives are added to `partials` and `by_control`."""
        schedules = [control for control in self._controls if control.scheduled]
        pieces = {c: np.array([self._controls.piece(c, step) for step in weights]) for c in schedules}
        values = values | {control.function: control.rows(vector)[pieces[control]] for control in schedules}
        for control in schedules:
            if control.previous is not None:
                shifted = np.vstack([array_of(control.previous.given), control.rows(vector)])
                values[control.previous.function] = shifted[pieces[control]]
        column = np.array(list(weights.values()))[:, None]
        by_step = Partials()
        by_step.add(self.running.partials(values), column)
        for control in schedules:
            for lag, function in enumerate(control.functions):
                if function in by_step:
                    rows, exists = by_step.pop(function), pieces[control] >= lag
                    np.add.at(control.rows(by_control[0]), pieces[control][exists] - lag, rows[exists])
        partials.add({function: rows.sum(axis=0, keepdims=True) for function, rows in by_step.items()})
        return float(np.sum(column[:, 0] * self.running(values)))


class Penalty:
    """A model's `penalty`, plus its `running_penalty` integrated over time.

    The L1 terms have the form w . |u|. The optimizer treats max(w, 0) . |u| itself, from `l1_weights`, so a
    call leaves that out. A call includes min(w, 0) . |u|, which is concave and has no minimum at its kink.
    """

    def __init__(self, formulation: Formulation, simulation: Simulation) -> None:
        self._formulation, self._simulation = formulation, simulation
        self._controls, self._timeline = formulation.controls, simulation.timeline
        quantity = partial(ControlQuantity, formulation, simulation)
        self._smooth = quantity(formulation.penalty, formulation.running_penalty)
        # Without their `abs` the L1 terms are linear, so their derivatives are the weights.
        linear = quantity(formulation.l1, formulation.running_l1)
        index_map = self._controls.index_map
        weights = index_map.ghosts_zeroed(index_map.accumulated(linear(np.zeros(index_map.size)).derivatives))
        self.l1_weights, self._negative_weights = np.maximum(weights, 0), np.minimum(weights, 0)
        self._constant_hessian: sp.csr_array | None = None

    def __call__(self, control: Array) -> tuple[float, Array]:
        value, derivatives, _ = self._smooth(control)
        if not self._formulation.l1_controls:
            return value, derivatives
        slopes = self._negative_weights * np.sign(control)
        return value + self._controls.index_map.group.sum(float(slopes @ control)), derivatives + slopes

    def hessian(self, control: Array) -> sp.csr_array | None:
        """A semidefinite approximation of the Hessian; `None` if no gradient or rate is penalized."""
        curvatures = [part for parts in self._curvatures.values() for part in parts]
        if not any(part.has_gradient_terms for part in curvatures):
            return None
        if self._constant_hessian is not None:
            return self._constant_hessian
        with self._simulation.evaluating():
            values = self._simulation.solve_deterministic(control, self._smooth.terminals)
            matrix = block_diagonal([self._block(part, control, values) for part in self._controls])
        if all(part.constant for part in curvatures):
            self._constant_hessian = matrix
        return matrix

    @cached_property
    def _curvatures(self) -> dict[Control, list[Curvature]]:
        """For each control, that of the penalty, and those of the running penalty by its `functions`."""
        formulation, compiler = self._formulation, self._simulation.compiler
        running = partial(Curvature, formulation.running_penalty, self._smooth.running)
        return {
            control: [
                Curvature(formulation.penalty, self._smooth.steady, control.function, compiler),
                *(
                    running(f, compiler, control.previous and control.previous.function)
                    for f in control.functions
                ),
            ]
            for control in self._controls
        }

    def _block(self, control: Control, vector: Array, values: Values) -> sp.csr_array:
        """The diagonal block of a control. The running penalty of each piece is taken at its middle step.

        A term in the previous piece is taken as f(u_m - u_(m-1)), so its cross derivative is -f''.
        """
        steady, *running = self._curvatures[control]
        steps = self._timeline.steps // control.pieces
        own, rates = [], []
        for piece in range(control.pieces):
            middle = piece * steps + (steps + 1) // 2
            self._timeline.go_to(middle)
            now = values | self._controls.at(vector, middle)
            by_piece, *by_previous = (steps * self._timeline.length * part(now) for part in running)
            own.append(steady(now) + by_piece)
            rates += by_previous
        if not rates:
            return block_diagonal(own)
        shift = sp.eye_array(control.pieces * control.size, k=-control.size)
        cross = block_diagonal(rates) @ shift
        return semidefinite(sp.csr_array(block_diagonal(own) + shift.T @ cross - cross - cross.T))
