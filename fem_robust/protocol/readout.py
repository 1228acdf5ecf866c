"""What can be read from an adapter's realizations without an adjoint: the cost, constraints and outputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.protocol.adapter import Adapter
from fem_robust.space import Space, size_of

COST, STATE = "cost", "state"
# The name of the displacement among the fields of a realization.
DEFORMATION = "mesh displacement"
# The space of a plain number.
NUMBER = Space(sp.eye_array(1, format="csr"), sp.eye_array(1, format="csr"))


def time_shape(times: Array | None) -> tuple[int, ...]:
    """The leading shape of a history over these `times`, which is empty if there are none."""
    return () if times is None else times.shape


class Quantity(NamedTuple):
    """What each realization has on one level: a vector of `space`, at each of the `times` if any."""

    space: Space
    times: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of times, and of entries at each."""
        return 1 if self.times is None else len(self.times), size_of(self.space)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]


class Readout:
    """The quantities of an adapter by name, at one control. By default: the cost, constraints and state.

    Attributes:
        outputs: The names of the model's outputs.
        has_control, has_cost: Whether the problem has a control, and a cost or a penalty.
    """

    outputs: Sequence[str] = ()
    has_control = has_cost = True

    def __init__(self, adapter: Adapter) -> None:
        self.adapter, self.constraints = adapter, adapter.declared_constraints()
        self._deterministic: dict[tuple[str, int], float] = {}

    def numbers(self) -> list[str]:
        """The names of the cost, the constraints, and the outputs that are numbers."""
        for name in self.constraints.keys() & {COST, STATE}:
            raise InputError(f"The constraint {name!r} has the name of the model's {name}. Rename it.")
        outputs = [name for name in self.outputs if self.quantity(0, name).space is NUMBER]
        return list(dict.fromkeys([*[COST] * self.has_cost, *self.constraints, *outputs]))

    def require_number(self, name: object) -> None:
        """Refuse an argument `of` that is not among the `numbers`."""
        if name not in self.numbers():
            kind = "is a field" if name in (STATE, *self.outputs) else "is not in the model"
            known = ", ".join(map(repr, self.numbers())) or "none; add one to its `outputs`"
            raise InputError(f"of={name!r} {kind}. The model's numbers are: {known}.")

    def times(self, level: int) -> Array | None:
        """The times of a history; `None` for a steady problem."""
        return None

    def quantity(self, level: int, name: str) -> Quantity:
        """The space and the times of a quantity. `STATE` is `Solution.states`."""
        space = self.adapter.state_space(level) if name == STATE else NUMBER
        assert space is not None
        return Quantity(space)

    def read(self, level: int, control: Array, batch: object, names: Sequence[str]) -> dict[str, Array]:
        """Solve a batch. Returns each unsmoothed quantity, with a row for each realization or for all."""
        fixed = {name: self.constraints[name].quantity for name in names if self.is_deterministic(name)}
        for name, quantity in fixed.items():
            if (name, level) not in self._deterministic:
                value, _, *unsmoothed = quantity(level, control)
                self._deterministic[name, level] = np.asarray(unsmoothed or value).item()
        solved = self._solve(level, control, batch, [name for name in names if name not in fixed])
        return solved | {name: np.full((1, 1), self._deterministic[name, level]) for name in fixed}

    def is_deterministic(self, name: str) -> bool:
        """Whether a quantity is a constraint on the control alone."""
        is_constraint = name in self.constraints and name not in (STATE, *self.outputs)
        return is_constraint and self.constraints[name].quantity is not None

    def _solve(self, level: int, control: Array, batch: object, names: Sequence[str]) -> dict[str, Array]:
        solution, rows = self.adapter.solve(level, control, batch), {}
        for name in names:
            if name == STATE:
                rows[name] = np.asarray(solution.states)
            else:
                part = solution if name == COST else solution.quantities[name]
                unsmoothed = getattr(part, "unsmoothed", None)
                rows[name] = np.reshape(part.costs if unsmoothed is None else unsmoothed, (-1, 1))
        return rows

    def input_columns(self, level: int) -> dict[str, Indices]:
        """For each random input, which of this rank's normal numbers it depends on. By default one each."""
        return {str(column): np.array([column]) for column in range(self.adapter.dimension(level))}

    def input_shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        """The shape of each random input that is not a field. That of a process begins with its times."""
        return {}

    def input_values(self, level: int, batch: object) -> dict[str, Array]:
        """Those inputs in a batch, with a flat row for each realization."""
        return {}

    def inputs_at(self, level: int, normals: Array) -> dict[str, Array]:
        """The inputs that are not fields, in their shapes, for one vector of normal numbers."""
        return {name: normals[columns[0]] for name, columns in self.input_columns(level).items()}


@functools.singledispatch
def readout_of(adapter: Adapter) -> Readout:
    """The readout of an adapter. A class of adapters may register its own."""
    return Readout(adapter)
