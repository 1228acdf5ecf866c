"""The steps of a level: their times, and the rule that integrates over them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Set

from dolfinx import fem

from fem_robust.fem.assembly.quantities import Quantity
from fem_robust.fem.controls.vector import ControlVector
from fem_robust.fem.modeling.model import Evolution, step_length


class Timeline:
    """Sets the user's time constant. A model without an evolution has no steps.

    Attributes:
        steps: Their number.
        length: That of each.
    """

    def __init__(self, evolution: Evolution | None, controls: ControlVector) -> None:
        self._controls = controls
        self._time = None if evolution is None else evolution.time
        self._previous = None if evolution is None else evolution.previous
        self.steps = 0 if evolution is None else evolution.steps
        self.length = 0.0 if evolution is None else float(step_length(evolution))

    def go_to(self, step: int) -> None:
        """Set the time to the end of a step."""
        if self._time is not None:
            self._time.value = step * self.length

    @contextlib.contextmanager
    def at_end(self) -> Iterator[None]:
        """Go to the final time, and afterwards give the constant the user's value back."""
        saved = None if self._time is None else self._time.value.copy()
        try:
            self.go_to(self.steps)
            yield
        finally:
            if self._time is not None:
                self._time.value = saved

    def rule(self, quantity: Quantity) -> list[dict[int, float]]:
        """How to integrate a quantity over time.

        It is the trapezoidal rule on each step, with that step's controls. A quantity that holds the
        previous state is the mean over its step already.

        Returns:
            For time 0 and the end of each step, the steps whose controls it is taken with, and their weights.
        """
        steps, half, terminals = self.steps, self.length / 2, quantity.terminals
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
        controls = self._controls
        held = [control for control in controls if control.function in terminals]
        return any(controls.piece(control, step) != controls.piece(control, step + 1) for control in held)
