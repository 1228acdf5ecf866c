"""The variables of several time steps at once, so that one call assembles a form for them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.fem.assembly.assemblers import Assembler, Values


class Window(Values):
    """`Values` in which whatever changes from step to step has the shape (steps, realizations or 1, dofs).

    A result has that first axis too, unless it is the same in all `steps`. `go_to` sets the time of a step.
    """

    def __init__(self, values: Values, steps: range, go_to: Callable[[int], None]) -> None:
        super().__init__(values)
        self.steps, self._go_to = steps, go_to

    def __or__(self, more: Mapping[fem.Function, Array]) -> Window:  # type: ignore[override]
        return Window({**self, **more}, self.steps, self._go_to)

    def each_step(self) -> Iterator[Values]:
        """The variables of each step in turn. This also sets the time."""
        values, changing = dict(self), [(key, array) for key, array in self.items() if array.ndim == 3]
        for index, step in enumerate(self.steps):
            self._go_to(step)
            for key, array in changing:
                values[key] = array[index]
            yield values

    def step_by_step(self, function: Callable[[Values], Array | float]) -> Array:
        """The results of a call for each step."""
        return np.array([function(values) for values in self.each_step()])

    def at_once(self, assemble: Assembler) -> Array:
        """Assemble a form that does not hold the time, with a row for each step and realization."""
        arrays = {key: self[key] for key in assemble.variables}
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
        for key, array in arrays.items():
            if array.ndim > 1:
                arrays[key] = np.broadcast_to(array, (*shape, array.shape[-1])).reshape(-1, array.shape[-1])
        rows = assemble(arrays)
        return rows.reshape(*shape, -1) if len(rows) > 1 else rows
