"""Costs and penalties, with their partial derivatives."""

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


@dataclass(frozen=True)
class _Origin:
    """The value and the slope of a quadratic functional where its only variable is zero."""

    variable: fem.Function
    value: float
    slope: Array


class Functional:
    """A prepared form without arguments, or `None` for zero, and its derivatives by some functions."""

    def __init__(self, form: ufl.Form | None, by: list[fem.Function], compiler: FormCompiler) -> None:
        self.form = form
        self._value = None if form is None else assembler(form, compiler)
        self._derivatives = {f: vector_assembler(symbolic.derivative(form, f), compiler) for f in by}
        self._origin = self._quadratic_origin(compiler) if compiler.tuned else None

    def _quadratic_origin(self, compiler: FormCompiler) -> _Origin | None:
        if self._value is None or len(self._value.variables) != 1:
            return None
        (variable,) = self._value.variables
        slope = self._derivatives.get(variable)
        if slope is None or symbolic.degree(self.form, [variable]) > 2 or compiler.depends_on_time(self.form):
            return None
        zero = {variable: np.zeros_like(variable.x.array)}
        return _Origin(variable, self._value(zero)[0, 0], slope(zero))

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        if self._value is None:
            return np.zeros(1)
        origin = self._origin
        if origin is not None:
            # For a quadratic, the trapezoidal rule from zero is exact, and far cheaper than the kernel.
            terms = (origin.slope + self.derivative(origin.variable, values)) * values[origin.variable]
            result = origin.value + terms.sum(axis=1) / 2
            # Unless the state has an offset against which the value cancels, as a temperature in kelvin may.
            if np.abs(terms[0]).sum() <= _MOST_CANCELLATION * np.abs(result).min():
                return result
        return self._value(values)[:, 0]

    def derivative(self, function: fem.Function, values: Values) -> Rows:
        """The partial derivatives by one of the functions."""
        assemble = self._derivatives[function]
        return 0.0 if assemble is None else assemble(values)
