"""The layout of the optimizer's flat vector, which holds all of a model's controls on one level.

A *schedule* is a control that is piecewise constant in time, on *pieces* of equal duration.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import basix.ufl
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.snapshot import array_of
from fem_robust.fem.modeling.contents import duration
from fem_robust.fem.modeling.extensions import Shape
from fem_robust.fem.modeling.model import (
    Model,
    Schedule,
    control_label,
    controls_of,
    declared_controls,
    previous_pieces,
)
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.parallel.index_map import IndexMap, joined


class PreviousPiece(NamedTuple):
    """A schedule's `previous`: the user's object, and the function that the compiled forms use."""

    given: fem.Function | fem.Constant
    function: fem.Function


@dataclass(frozen=True, eq=False)
class Control:
    """One control on one level. Its entries in the vector are those of its pieces, one after the other."""

    name: str  # The key in the model's dict of controls; empty if there is no dict.
    given: fem.Function | fem.Constant  # The user's object.
    function: (
        fem.Function
    )  # In the compiled forms: `given`, or a constant's `real_function`, or a shape's force.
    offset: int  # The first entry in the vector.
    pieces: int  # 1 unless the control is a schedule.
    duration: float | None  # The time that a schedule spans; `None` for any other control.
    previous: PreviousPiece | None = None

    @property
    def functions(self) -> list[fem.Function]:
        """`function`, and the one for the previous piece if there is one."""
        return [self.function] if self.previous is None else [self.function, self.previous.function]

    @cached_property
    def shown(self) -> Control:
        """The control as users give and get it, which for a shape is its displacement."""
        return replace(self, function=self.given) if isinstance(self.given, Shape) else self

    @property
    def label(self) -> str:
        return control_label(self.name)

    @property
    def constant(self) -> bool:
        """Whether the control is a `fem.Constant`. It may still vary in time, as a schedule."""
        return isinstance(self.given, fem.Constant)

    @property
    def scheduled(self) -> bool:
        return self.duration is not None

    @cached_property
    def size(self) -> int:
        """The number of entries of one piece."""
        return space_size(self.function.function_space)

    @cached_property
    def index_map(self) -> IndexMap:
        """The index map of one piece."""
        return index_map_of_space(self.function.function_space)

    @property
    def entries(self) -> slice:
        """The entries of all pieces in the flat vector."""
        return slice(self.offset, self.offset + self.pieces * self.size)

    def rows(self, vector: Array) -> Array:
        """A view of the control's part of a flat vector, with a row for each piece."""
        return vector[self.entries].reshape(self.pieces, self.size)

    def blocks(self) -> dict[str, Indices]:
        """The control's entries by name, with a separate block for each subspace of a mixed control."""
        space = self.function.function_space
        name = self.name or "control"
        entries = np.arange(self.offset, self.entries.stop).reshape(self.pieces, self.size)
        if not space.ufl_element().is_mixed:
            return {name: entries.ravel()}
        parts = [np.unique(unrolled(space.sub(i))) for i in range(space.num_sub_spaces)]
        return {f"{name}[{i}]": entries[:, part].ravel() for i, part in enumerate(parts)}


class ControlVector:
    """The controls of a level, in the model's order. Time steps count from 1, and step 0 is the start.

    Attributes:
        functions: The `Control.functions` of all controls.
        scheduled: The `functions` that belong to schedules.
        stand_ins: For each of the user's functions and constants, the one among `functions`.
        size: The length of the flat vector on this rank.
    """

    def __init__(self, model: Model, mesh: Mesh) -> None:
        evolution, declared = model.evolution, declared_controls(model)
        self._steps = 1 if evolution is None else evolution.steps
        self._controls: dict[str, Control] = {}
        self.size = 0
        earlier = previous_pieces(model)
        self.stand_ins = {
            given: _stand_in(given, mesh) for given in (*controls_of(model).values(), *earlier.values())
        }
        for name, given in controls_of(model).items():
            schedule = declared[name]
            pieces, span = 1, None
            if isinstance(schedule, Schedule) and evolution is not None:
                pieces = self._steps if schedule.pieces is None else schedule.pieces
                span = duration(model)
            previous = (
                PreviousPiece(earlier[name], self.stand_ins[earlier[name]]) if name in earlier else None
            )
            self._controls[name] = Control(
                name, given, self.stand_ins[given], self.size, pieces, span, previous
            )
            self.size = self._controls[name].entries.stop
        self.index_map = joined([control.index_map for control in self for _ in range(control.pieces)])
        self.functions = [function for control in self for function in control.functions]
        self.scheduled = [function for control in self if control.scheduled for function in control.functions]
        self._entries_by_step: dict[int, dict[fem.Function, slice]] = {}

    def __iter__(self) -> Iterator[Control]:
        return iter(self._controls.values())

    def __getitem__(self, name: str) -> Control:
        return self._controls[name]

    @property
    def names(self) -> list[str]:
        return list(self._controls)

    def present_values(self) -> Array:
        """The flat vector of the values that the user's functions and constants hold."""
        parts = [
            np.tile(array_of(control.given if control.constant else control.function), control.pieces)
            for control in self
        ]
        return self.index_map.ghosts_updated(np.concatenate([[], *parts]))

    def piece(self, control: Control, step: int) -> int:
        """The piece of a control that holds in a step."""
        return max(step - 1, 0) * control.pieces // self._steps

    def at(self, vector: Array, step: int) -> Values:
        """The value of each of the `functions` in a step."""
        values = {function: vector[entries] for function, entries in self._entries(step).items()}
        first = [control.previous for control in self if control.previous and not self.piece(control, step)]
        return values | {previous.function: array_of(previous.given).copy() for previous in first}

    def over(self, vector: Array, steps: Sequence[int]) -> Values:
        """`at` for a `Window` of steps."""
        each = [self.at(vector, step) for step in (steps if self.scheduled else steps[:1])]
        return each[0] | {f: np.array([values[f] for values in each])[:, None] for f in self.scheduled}

    def move_partials(self, partials: Partials, step: int, total: Array) -> None:
        """Move the derivatives by the controls of a step out of `partials`, into the rows of `total`."""
        entries = self._entries(step)
        for function in self.functions:
            if (rows := partials.pop(function, None)) is not None and function in entries:
                total[:, entries[function]] += rows

    def _entries(self, step: int) -> dict[fem.Function, slice]:
        """Where each of the `functions` lies in the vector. The piece before the first is not there."""
        if step in self._entries_by_step:
            return self._entries_by_step[step]
        entries = self._entries_by_step[step] = {}
        for control in self:
            for function, piece in zip(
                control.functions, range(self.piece(control, step), -1, -1), strict=False
            ):
                first = control.offset + piece * control.size
                entries[function] = slice(first, first + control.size)
        return entries


def _stand_in(given: fem.Function | fem.Constant, mesh: Mesh) -> fem.Function:
    if isinstance(given, Shape):
        return given.force
    return real_function(mesh, given.ufl_shape) if isinstance(given, fem.Constant) else given


def real_function(mesh: Mesh, shape: tuple[int, ...] = ()) -> fem.Function:
    """A function that is constant in space. UFL can differentiate by it, but not by a `fem.Constant`."""
    return fem.Function(fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape)))


def time_transfer(source: int, target: int) -> sp.csr_array:
    """The L2 projection from `source` equal pieces onto `target` ones, which takes the mean over each."""
    # In units of 1 / (source * target), the ends of all pieces are whole numbers.
    ends = np.union1d(np.arange(source + 1) * target, np.arange(target + 1) * source)
    rows, columns = ends[:-1] // source, ends[:-1] // target
    return sp.csr_array((np.diff(ends) / source, (rows, columns)), shape=(target, source))
