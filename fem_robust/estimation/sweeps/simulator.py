"""An adapter's solves, checked, and in the form that the estimators use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.adapter import Adapter, Array, Space, size_of
from fem_robust.errors import InputError, SolveError

if TYPE_CHECKING:
    from fem_robust.adapter import Matrix

COST = 0


@dataclass(frozen=True)
class Response:
    """A batch of realizations, solved at one control. Arrays have one row for each.

    Attributes:
        quantities: One column for each quantity of a realization. The first is the cost.
        derivatives: Given the number of a quantity, its partial derivatives by the control. Given sources
            too, those of `quantity[i] + sources[i] @ states[i]`.
        states: The states, if the adapter has any.
    """

    quantities: Array
    derivatives: Callable[[int, Array | None], Array]
    states: Array | None

    @property
    def costs(self) -> Array:
        """The first quantity."""
        return self.quantities[:, COST]


class Simulator:
    """The one place that calls an adapter's `solve` and `penalty`."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter
        self._state_spaces: dict[int, Space | None] = {}

    @property
    def has_states(self) -> bool:
        """Whether the adapter gives states."""
        return self._state_space(0) is not None

    def state_space(self, level: int) -> Space:
        """That of an adapter with states."""
        space = self._state_space(level)
        if space is None:
            raise InputError(f"The adapter has a state_space on level 0, but none on level {level}.")
        return space

    def _state_space(self, level: int) -> Space | None:
        if level not in self._state_spaces:
            self._state_spaces[level] = self.adapter.state_space(level)
        return self._state_spaces[level]

    def weigh_states(self, level: int, states: Array) -> Array:
        """The mass matrix times each row."""
        return (self._matrix(level, "mass") @ states.T).T

    def prolong_states(self, level: int, columns: Array) -> Array:
        """Bring each column from `level - 1` to `level`."""
        return self._matrix(level, "prolongation") @ columns

    def _matrix(self, level: int, name: str) -> Matrix:
        matrix = getattr(self.state_space(level), name)
        if matrix is None:
            raise InputError(f"The adapter's state_space has no {name} on level {level}.")
        return matrix

    def state_size(self, level: int) -> int:
        """The length of a state; 0 if there are none."""
        return size_of(self.state_space(level)) if self.has_states else 0

    def solve(self, level: int, control: Array, inputs: object, count: int) -> Response:
        """Solve `count` realizations."""

        def checked(name: str, shape: tuple[int, ...], values: ArrayLike | None) -> Array:
            array = np.asarray(values)
            if array.shape != shape:
                raise InputError(f"The adapter's {name} have the shape {array.shape}, not {shape}.")
            if not np.isfinite(array).all():
                raise SolveError(f"The {name} on level {level} hold NaN or infinity.")
            return array

        def derivatives(quantity: int, sources: Array | None) -> Array:
            return checked("derivatives", (count, control.size), solution.derivatives(sources))

        solution = self.adapter.solve(level, control, inputs)
        costs = checked("costs", (count,), solution.costs)
        shape = count, self.state_size(level)
        states = checked("states", shape, solution.states) if self.has_states else None
        return Response(costs[:, None], derivatives, states)

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The penalty and its partial derivatives."""
        value, derivative = self.adapter.penalty(level, control)
        if not (np.isfinite(value) and np.isfinite(derivative).all()):
            raise SolveError(f"The penalty on level {level} is NaN or infinite.")
        return float(value), derivative
