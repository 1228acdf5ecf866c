"""Functionals, with their partial derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Rows, Values, assembler, vector_assembler
from fem_robust.fem.assembly.compiler import FormCompiler

# The terms of a quadratic's expansion may exceed its value by this factor before their rounding shows.
_MOST_CANCELLATION = 1e3
# The same for those that cancel within its slope, as they do on any fine mesh if it holds gradients.
_MOST_HIDDEN_CANCELLATION = 1e7
# So far from zero, the slope at zero is lost in rounding.
_FAR = 2.0**400


class Partials(dict[fem.Function, Array]):
    """The derivatives of a number for each realization by some functions: a row for each, or one for all."""

    def add(self, more: dict[fem.Function, Array], weight: Rows | None = None) -> None:
        """Add further derivatives, times a number or a column."""
        for function, rows in more.items():
            term = rows if weight is None else weight * rows
            self[function] = self[function] + term if function in self else term


class Derivatives:
    """The derivatives of a prepared form without arguments by those functions in `by` that it depends on."""

    def __init__(self, form: ufl.Form | None, by: list[fem.Function], compiler: FormCompiler) -> None:
        assemblers = {
            function: vector_assembler(symbolic.derivative(form, function), compiler) for function in by
        }
        self.assemblers = {function: found for function, found in assemblers.items() if found is not None}

    def __call__(self, values: Values) -> Partials:
        """Assemble them all."""
        return Partials({function: assemble(values) for function, assemble in self.assemblers.items()})


@dataclass(frozen=True)
class _Origin:
    """A quadratic where its only variable is zero: value, slope, and the size of each row of its Hessian."""

    variable: fem.Function
    value: float
    slope: Array
    curvature: Array


class Functional:
    """A prepared form without arguments, or `None` for zero, and its `partials` by some functions."""

    def __init__(self, form: ufl.Form | None, by: list[fem.Function], compiler: FormCompiler) -> None:
        self._value = None if form is None else assembler(form, compiler)
        self.partials = Derivatives(form, by, compiler)
        self._origin = self._quadratic_origin(form, compiler) if compiler.tuned else None

    def _quadratic_origin(self, form: ufl.Form | None, compiler: FormCompiler) -> _Origin | None:
        if self._value is None or len(self._value.variables) != 1:
            return None
        (variable,) = self._value.variables
        slope = self.partials.assemblers.get(variable)
        if slope is None or symbolic.degree(form, [variable]) > 2 or compiler.depends_on_time(form):
            return None
        zero = {variable: np.zeros_like(variable.x.array)}
        far = np.where(np.random.default_rng(0).uniform(size=len(variable.x.array)) < 0.5, -_FAR, _FAR)
        curvature = np.abs(slope({variable: far})[0]) / _FAR
        return _Origin(variable, self._value(zero)[0, 0], slope(zero), curvature)

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        if self._value is None:
            return np.zeros(1)
        origin = self._origin
        if origin is not None:
            # For a quadratic, the trapezoidal rule from zero is exact, and far cheaper than the kernel.
            terms = (origin.slope + self.partials(values)[origin.variable]) * values[origin.variable]
            result = origin.value + terms.sum(axis=1) / 2
            # Unless the state has an offset against which the value cancels, as a temperature in kelvin may.
            seen = (np.abs(terms).sum(axis=1) + abs(origin.value)) / _MOST_CANCELLATION
            hidden = values[origin.variable] ** 2 @ origin.curvature / _MOST_HIDDEN_CANCELLATION
            if np.all(seen + hidden <= np.abs(result)):
                return result
        return self._value(values)[:, 0]
