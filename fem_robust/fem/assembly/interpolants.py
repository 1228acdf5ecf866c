"""The nodal interpolant of a UFL expression for a whole batch, and its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import space_size
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.maxima import Maximum
from fem_robust.fem.assembly.quantities import MaximumForms


class InterpolantForms(NamedTuple):
    """A function of a nodal `space`: for each component that is not zero, its dofs and its values there."""

    space: fem.FunctionSpace
    components: list[tuple[Indices, MaximumForms]]


class Interpolant:
    """Compiled `InterpolantForms`, with the derivatives by the functions in `by`."""

    def __init__(self, forms: InterpolantForms, by: Sequence[fem.Function], compiler: FormCompiler) -> None:
        self._size = space_size(forms.space)
        self._components = [(dofs, Maximum(part, by, compiler)) for dofs, part in forms.components]

    def __call__(self, values: Values) -> Array:
        """The dofs, with a row for each realization or one for all."""
        tables = [part.at_nodes(values) for _, part in self._components]
        rows = np.zeros((max(map(len, tables), default=1), self._size))
        for (dofs, _), table in zip(self._components, tables, strict=True):
            rows[:, dofs] = table
        return rows

    def pull_back(self, values: Values, source: Array) -> Partials:
        """The derivatives of `source[i] @ self(values)[i]`, for each realization i."""
        partials = Partials()
        for dofs, part in self._components:
            partials.add(part.pull_back(values, source[:, dofs]))
        return partials
