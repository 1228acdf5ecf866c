"""The part of the objective that depends on the controls alone."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fem_robust.adapter import Array
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.quantities import Quantity
from fem_robust.fem.controls.curvature import Curvature
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.formulation import Formulation
from fem_robust.fem.simulation import Simulation
from fem_robust.fem.spaces.products import block_diagonal


class Penalty:
    """A model's `penalty`, plus its `running_penalty` over time. Both may hold stages that are not random."""

    def __init__(self, formulation: Formulation, simulation: Simulation, compiler: FormCompiler) -> None:
        self._formulation, self._simulation, self._compiler = formulation, simulation, compiler
        self._controls, self._timeline = formulation.controls, simulation.timeline
        self._steady = Quantity(formulation.penalty, formulation.controlled, compiler)
        self._running = Quantity(formulation.running_penalty, formulation.controlled, compiler)
        self._terminals = self._steady.terminals | self._running.terminals
        self._rule = self._timeline.rule(self._running)
        if compiler.time not in self._running.terminals:
            self._rule = [_merged(self._rule)]
        self._constant_hessian: sp.csr_array | None = None

    def __call__(self, control: Array) -> tuple[float, Array]:
        """The value and its partial derivatives."""
        with np.errstate(all="ignore"), self._timeline.at_end():
            values = self._simulation.deterministic(control, self._terminals)
            value, partials = float(self._steady(values)[0]), self._steady.partials(values)
            total = np.zeros((1, len(control)))
            for instant, weights in enumerate(self._rule):
                if weights:
                    self._timeline.go_to(instant)
                    value += self._add_steps(control, values, weights, partials, total)
            return value, total[0] + self._simulation.pull_back_deterministic(values, partials)

    def _add_steps(
        self, vector: Array, values: Values, weights: dict[int, float], partials: Partials, total: Array
    ) -> float:
        """The weighted sum of the running penalty over some steps. Its derivatives join the others."""
        schedules = [control for control in self._controls if control.scheduled]
        pieces = {c: [self._controls.piece(c, step) for step in weights] for c in schedules}
        values = values | {control.function: control.rows(vector)[pieces[control]] for control in schedules}
        column = np.array(list(weights.values()))[:, None]
        by_step = Partials()
        by_step.add(self._running.partials(values), column)
        for control in schedules:
            if control.function in by_step:
                np.add.at(control.rows(total[0]), pieces[control], by_step.pop(control.function))
        partials.add({function: rows.sum(axis=0, keepdims=True) for function, rows in by_step.items()})
        return float(np.sum(column[:, 0] * self._running(values)))

    def hessian(self, control: Array) -> sp.csr_array | None:
        """A semidefinite matrix with a block for each control and piece, or `None` without gradients."""
        curvatures = [part for pair in self._curvatures.values() for part in pair]
        if not any(part.couples for part in curvatures):
            return None
        if self._constant_hessian is not None:
            return self._constant_hessian
        with np.errstate(all="ignore"), self._timeline.at_end():
            values = self._simulation.deterministic(control, self._terminals)
            blocks = [
                self._block(own, k, control, values) for own in self._controls for k in range(own.pieces)
            ]
        matrix = block_diagonal(blocks)
        if all(part.constant for part in curvatures):
            self._constant_hessian = matrix
        return matrix

    @cached_property
    def _curvatures(self) -> dict[Control, tuple[Curvature, Curvature]]:
        formulation, compiler = self._formulation, self._compiler
        return {
            control: (
                Curvature(formulation.penalty, self._steady, control.function, compiler),
                Curvature(formulation.running_penalty, self._running, control.function, compiler),
            )
            for control in self._controls
        }

    def _block(self, control: Control, piece: int, vector: Array, values: Values) -> sp.csr_array:
        """That of one piece. The running penalty is taken in its middle."""
        steady, running = self._curvatures[control]
        steps = self._timeline.steps // control.pieces
        middle = piece * steps + (steps + 1) // 2
        self._timeline.go_to(middle)
        values = values | self._controls.at(vector, middle)
        return steady(values) + steps * self._timeline.length * running(values)


def _merged(rule: list[dict[int, float]]) -> dict[int, float]:
    """The whole weight of each step. Where the time does not matter, all steps are then one batch."""
    weights: dict[int, float] = defaultdict(float)
    for instant in rule:
        for step, weight in instant.items():
            weights[step] += weight
    return weights
