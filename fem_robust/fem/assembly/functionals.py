"""Costs and penalties, with their partial derivatives."""

from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, assembler, vector
from fem_robust.fem.assembly.compiler import Forms


class Functional:
    """A prepared form without arguments, or `None` for zero, and its derivatives by some functions."""

    def __init__(self, form: Any, by: list[Any], forms: Forms) -> None:
        self.form = form
        self._value = None if form is None else assembler(form, forms)
        self._derivatives = {function: vector(symbolic.derivative(form, function), forms) for function in by}
        variables = self._value.variables if self._value else []
        # For a quadratic, the trapezoidal rule from zero is exact, and far cheaper than the kernel.
        self._origin: tuple[Any, float, Array] | None = None
        if forms.tuned and len(variables) == 1 and variables[0] in by and self._value is not None:
            function, slope = variables[0], self._derivatives[variables[0]]
            if (
                slope is not None
                and symbolic.degree(form, variables) <= 2
                and forms.time not in symbolic.terminals(form)
            ):
                zero = {function: np.zeros_like(function.x.array)}
                self._origin = function, self._value(zero)[0, 0], slope(zero)

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        if self._value is None:
            return np.zeros(1)
        if self._origin is not None:
            function, value, slope = self._origin
            terms = (slope + self.derivative(function, values)) * values[function]
            result = value + terms.sum(axis=1) / 2
            # Unless the state has an offset against which the value cancels, as a temperature in kelvin may.
            if np.abs(terms[0]).sum() <= 1e3 * np.abs(result).min():
                return result
        return self._value(values)[:, 0]

    def derivative(self, function: Any, values: Values) -> Any:
        """The partial derivatives by one of the functions, as rows, or 0."""
        assemble = self._derivatives[function]
        return 0.0 if assemble is None else assemble(values)
