"""The time steps of a level, and the quadrature rule in time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Set

import numpy as np
from dolfinx import fem

from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.quantities import Quantity
from fem_robust.fem.controls.vector import ControlVector
from fem_robust.fem.modeling.contents import times_of
from fem_robust.fem.modeling.model import Model, step_length


class Timeline:
    """Sets what changes with the time, over `steps` steps of one `length`. A steady model has 0 steps.

    Attributes:
        times: The start t_0, and the end t_n of each step n; `None` for a steady model.
    """

    def __init__(self, model: Model, controls: ControlVector, compiler: FormCompiler) -> None:
        evolution = model.evolution
        self._controls, self._compiler, self._processes = controls, compiler, compiler.setup.processes
        self._previous = None if evolution is None else evolution.previous
        self.steps = 0 if evolution is None else evolution.steps
        self.length = 0.0 if evolution is None else float(step_length(evolution))
        self.times = times_of(model)

    def go_to(self, step: int) -> None:
        """Set the time to t_n, and read the records there."""
        if self.times is not None:
            self._compiler.set_time(self.times.item(step))

    def processes(self, inputs: Values, step: int) -> Values:
        """The value at t_n of each process among the `inputs`, which hold its values at all times."""
        paths = {process: inputs[process] for process in self._processes if process in inputs}
        return {
            key: path.reshape(*path.shape[:-1], self.steps + 1, -1)[..., step, :]
            for key, path in paths.items()
        }

    def processes_over(self, inputs: Values, steps: range) -> Values:
        """`processes` for a `Window` of steps."""
        paths = {process: np.atleast_2d(inputs[process]) for process in self._processes}
        by_step = {
            key: path.reshape(len(path), self.steps + 1, -1).swapaxes(0, 1) for key, path in paths.items()
        }
        return {key: path[steps.start : steps.stop] for key, path in by_step.items()}

    def move_partials(self, partials: Partials, step: int, paths: Partials) -> None:
        """Move the derivatives by each process at t_n to `paths`, which has them at all times."""
        for process in partials.keys() & self._processes:
            rows = partials.pop(process)
            before, after = step * rows.shape[1], (self.steps - step) * rows.shape[1]
            paths.add({process: np.pad(rows, ((0, 0), (before, after)))})

    @contextlib.contextmanager
    def at_end(self) -> Iterator[None]:
        """Set the final time, and afterwards restore the values that the time and the records had."""
        with self._compiler.keeping_time():
            self.go_to(self.steps)
            yield

    def quadrature_weights(self, quantity: Quantity) -> list[dict[int, float]]:
        """The weights of the rule sum_n sum_m w[n][m] q(t_n, y_n, u_m) for the integral of q over time.

        Here u_m is the control in step m. This is the trapezoidal rule, with each step's control at both of
        its ends. A q that uses the previous state is already a mean over its step, so w[n][n] = `length`.
        """
        steps, terminals = self.steps, quantity.terminals
        half = self.length / 2
        if quantity.absent:
            return [{} for _ in range(steps + 1)]
        if self._previous in terminals:
            return [{}, *({step: self.length} for step in range(1, steps + 1))]
        between = [
            {step: half, step + 1: half} if self._jumps(terminals, step) else {step: self.length}
            for step in range(1, steps)
        ]
        return [{1: half}, *between, {steps: half}]

    def _jumps(self, terminals: Set[fem.Function | fem.Constant], step: int) -> bool:
        """Whether a control among the `terminals` passes to its next piece after `step`."""
        controls = self._controls
        used = [control for control in controls if not terminals.isdisjoint(control.functions)]
        return any(controls.piece(control, step) != controls.piece(control, step + 1) for control in used)
