"""An adapter as the estimators see it: up to some level, with its results checked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_robust.adapter import Adapter, Array, Solution, size_of
from fem_robust.errors import InputError, SolveError
from fem_robust.estimation.spaces import control_spaces
from fem_robust.parallel.ranks import Team
from fem_robust.risk import Risk


@dataclass
class Meter:
    """The work done so far by all ranks on each level, in the adapter's unit."""

    levels: list[float] = field(default_factory=list)

    @property
    def work(self) -> float:
        """That of all levels."""
        return sum(self.levels)

    def add(self, level: int, work: float) -> None:
        """Count some work."""
        self.levels += [0.0] * (level + 1 - len(self.levels))
        self.levels[level] += float(work)


class Context:
    """What all estimates share while the finest level stays the same."""

    def __init__(self, adapter: Adapter, top: int, team: Team, meter: Meter | None = None) -> None:
        self.adapter, self.top, self.team, self.meter = adapter, top, team, meter or Meter()
        self.spaces = control_spaces(adapter, top)
        self.random = any(adapter.dimension(level) for level in range(top + 1))
        self.risk = Risk.parse(adapter.risk)
        self._state_spaces: list[Any] = [adapter.state_space(level) for level in range(top + 1)]
        self.states = self._state_spaces[0] is not None
        if self.risk.state_weight and not (self.states and self.state_mass(0) is not None):
            raise InputError("StateVariance needs an adapter whose state_space has a mass matrix.")
        self.solve_work = [float(adapter.work(level)) for level in range(top + 1)]
        if not all(0 < work < np.inf for work in self.solve_work):
            raise InputError(f"The adapter's work must be positive on each level, not {self.solve_work}.")
        self.pair_work = np.add(self.solve_work, [0.0, *self.solve_work[:-1]])

    def controls(self, level: int, control: Array) -> list[Array]:
        """A control of `level`, restricted to levels 0 up to `level`."""
        controls = [control]
        for space in self.spaces[level:0:-1]:
            controls.insert(0, space.restrict_control(controls[0]))
        return controls

    def state_mass(self, level: int) -> Any:
        """The mass matrix of the states."""
        return self._state_spaces[level].mass

    def state_prolongation(self, level: int) -> Any:
        """The prolongation of the states from `level - 1`."""
        return self._state_spaces[level].prolongation

    def state_size(self, level: int) -> int:
        """The length of a state."""
        return size_of(self._state_spaces[level])

    def solve(self, level: int, control: Array, inputs: Any, count: int) -> Solution:
        """The adapter's `solve`, with every result checked."""

        def checked(name: str, shape: tuple[int, ...], values: Any) -> Array:
            if np.shape(values) != shape:
                raise InputError(f"The adapter's {name} have the shape {np.shape(values)}, not {shape}.")
            if not np.isfinite(values).all():
                raise SolveError(f"The {name} on level {level} hold NaN or infinity.")
            return np.asarray(values)

        solution = self.adapter.solve(level, control, inputs)
        return Solution(
            checked("costs", (count,), solution.costs),
            lambda sources: checked("derivatives", (count, control.size), solution.derivatives(sources)),
            checked("states", (count, self.state_size(level)), solution.states) if self.states else None,
        )

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The penalty and its L2 gradient."""
        value, derivative = self.adapter.penalty(level, control)
        if not (np.isfinite(value) and np.isfinite(derivative).all()):
            raise SolveError(f"The penalty on level {level} is NaN or infinite.")
        return float(value), self.spaces[level].riesz(derivative)
