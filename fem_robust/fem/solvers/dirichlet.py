"""The Dirichlet conditions of a model: the degrees of freedom that they fix, and their values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem import internals
from fem_robust.fem.assembly.assemblers import Rows, Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask, space_size
from fem_robust.fem.modeling.model import Dirichlet, Model
from fem_robust.fem.spaces.nodal_values import LinearValues, NodalValues, nodal_values
from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.refinement import weighted


class _DolfinxValues(NodalValues):
    """A DOLFINx condition, asked anew each time since its value may be the time."""

    def __init__(self, condition: fem.DirichletBC, size: int) -> None:
        super().__init__(condition.dof_indices()[0])
        self._condition, self._scratch = condition, np.zeros(size)

    def __call__(self, values: Values) -> Array:
        self._condition.set(self._scratch)
        return self._scratch[self.dofs]


@dataclass(frozen=True)
class _Controlled:
    """A condition whose values depend on the control.

    Attributes:
        places: Where its degrees of freedom stand among all fixed ones.
        holds: A mask of those that no later condition overrides.
    """

    condition: NodalValues
    places: Indices
    holds: Mask


class DirichletConditions:
    """A model's `bcs`. Where they overlap the last one holds, and only that one passes on a derivative.

    Attributes:
        parts: The values of each condition.
        fixed: The degrees of freedom that have one, in rising order.
        controlled: Whether the control reaches any of those.
    """

    def __init__(self, model: Model, compiler: FormCompiler) -> None:
        self.parts = [_values_of(bc, model, compiler) for bc in model.bcs]
        owners = np.full(len(model.state.x.array), -1)
        for index, part in enumerate(self.parts):
            owners[part.dofs] = index
        self.fixed = np.flatnonzero(owners >= 0)
        self._controlled = [
            _Controlled(part, np.searchsorted(self.fixed, part.dofs), owners[part.dofs] == index)
            for index, part in enumerate(self.parts)
            if part.control_degree
        ]
        self.controlled = any(entry.holds.any() for entry in self._controlled)

    def apply(self, values: Values, states: Array) -> None:
        """Set the fixed degrees of freedom in each row of `states`."""
        for part in self.parts:
            states[:, part.dofs] = part(values)

    def pull_back(self, values: Values, reaction: Array) -> Rows:
        """The derivatives of `reaction[i] @ states[i, fixed]` by the control."""
        total: Rows = 0.0
        for entry in self._controlled:
            total = total + entry.condition.pull_back(values, reaction[:, entry.places] * entry.holds)
        return total


def _values_of(bc: Dirichlet | fem.DirichletBC, model: Model, compiler: FormCompiler) -> NodalValues:
    if not isinstance(bc, Dirichlet | fem.DirichletBC):
        raise InputError(f"bcs must hold conditions from level.dirichlet or fem.dirichletbc, not {bc!r}.")
    space = bc.space if isinstance(bc, Dirichlet) else bc.function_space
    if not internals.is_part(space, model.state.function_space):
        raise InputError(
            "bcs holds a condition that is not on the space of the state, or on a subspace of it."
        )
    if isinstance(bc, Dirichlet):
        return nodal_values("The Dirichlet value", bc.space, bc.value, bc.dofs, compiler, model.control)
    condition = _DolfinxValues(bc, space_size(model.state.function_space))
    for variable in compiler.variables:
        if internals.is_value_of(variable, bc):
            return LinearValues(condition.dofs, _selection(condition, variable), variable, model.control)
    return condition


def _selection(condition: _DolfinxValues, variable: fem.Function) -> sp.csr_array:
    """The entries of a variable that a condition copies. Letting it hold its own indices shows which."""
    saved = variable.x.array.copy()
    variable.x.array[:] = np.arange(len(saved))
    columns = condition({}).astype(np.int64)[:, None]
    variable.x.array[:] = saved
    return weighted(columns, np.ones(columns.shape), len(saved))
