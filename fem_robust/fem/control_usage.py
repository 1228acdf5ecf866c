"""Which entries of a Dirichlet control are read, and which have an effect. Its transfers rest on both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.adapter import Array, Solution
from fem_robust.errors import SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.dofmaps import Mask
from fem_robust.fem.spaces.nodal_values import NodalValues
from fem_robust.meshing.arrays import Indices

# A derivative that is this far below the largest one is rounding.
_NO_EFFECT = 1e-11


@dataclass(frozen=True)
class ControlUsage:
    """Probes a level at a control near the start.

    Attributes:
        control: The control.
        typical: The values of the variables at the start, with median inputs.
        given: The Dirichlet values and the initial value.
        free: The state's degrees of freedom without a condition.
        state_size: The number of all.
    """

    control: fem.Function
    typical: Values
    given: list[NodalValues]
    free: Indices
    state_size: int

    def read(self) -> Mask:
        """The control's entries that are read for degrees of freedom with a Dirichlet condition."""
        control = self._generic_control()
        values = self.typical | {self.control: control}
        read = np.zeros(len(control), bool)
        for part in self.given:
            if part.control_degree:
                fixed = np.isin(part.dofs, self.free, invert=True)
                derivative = part.pull_back(values, fixed[None].astype(float))[0]
                read |= np.abs(derivative) > 0
        return read

    def idle(self, solve: Callable[[Array], Solution], penalty: ufl.Form | None) -> Mask:
        """Those of the entries read that have no effect after all, and that no penalty ties to the rest.

        `solve` takes a control, and solves with median inputs.
        """
        read = self.read()
        if not read.any() or symbolic.with_gradients(penalty):
            return np.zeros_like(read)
        sources = np.zeros((1, self.state_size))
        sources[:, self.free] = 1
        try:
            solution = solve(self._generic_control())
            effects = np.abs([solution.derivatives(None)[0], solution.derivatives(sources)[0]])
        except SolveError:
            return np.zeros_like(read)
        return read & np.all(effects <= _NO_EFFECT * effects.max(axis=1, keepdims=True), axis=0)

    def _generic_control(self) -> Array:
        """A control near the start at which nothing vanishes by chance."""
        start = self.typical[self.control]
        return start + np.random.default_rng(0).uniform(1e-3, 2e-3, len(start))
