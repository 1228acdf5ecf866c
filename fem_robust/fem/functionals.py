"""Costs and penalties, with their partial derivatives."""

from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.fem import symbolic
from fem_robust.fem.assembly import Values, assembler, vector
from fem_robust.fem.forms import Forms


class Functional:
    """A prepared form without arguments, or `None` for zero, and its derivatives by some functions."""

    def __init__(self, form: Any, by: list[Any], forms: Forms) -> None:
        self.form = form
        self._value = None if form is None else assembler(form, forms)
        self._derivatives = {function: vector(symbolic.derivative(form, function), forms) for function in by}
        variables = self._value.variables if self._value else []
        # For a quadratic, the trapezoidal rule between two functions is exact and far cheaper than a kernel.
        self._quadratic_in = None
        if (
            forms.tuned
            and len(variables) == 1
            and variables[0] in by
            and symbolic.degree(form, variables) == 2
        ):
            self._quadratic_in = variables[0]

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        if self._value is None:
            return np.zeros(1)
        function = self._quadratic_in
        if function is None or values[function].ndim == 1 or len(values[function]) < 4:
            return self._value(values)[:, 0]
        rows, slopes = values[function], self.derivative(function, values)
        return (
            self._value({function: rows[0]})[0]
            + np.einsum("ij,ij->i", slopes + slopes[0], rows - rows[0]) / 2
        )

    def derivative(self, function: Any, values: Values) -> Any:
        """The partial derivatives by one of the functions, as rows, or 0."""
        assemble = self._derivatives[function]
        return 0.0 if assemble is None else assemble(values)
