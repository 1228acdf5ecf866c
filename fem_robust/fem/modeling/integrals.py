"""`integral` and `maximum`, which turn forms into UFL scalars, and the checks of what may serve as a cost."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_robust.errors import InputError
from fem_robust.fem.modeling.meshes import Region


class IntegralValue(ufl.Constant):
    """A placeholder for the value of `form`. UFL treats it as a constant."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form.integrals()[0].ufl_domain())
        self.form = form


class MaximumValue(IntegralValue):
    """A placeholder for the maximum of `expression`. Its `form` serves only to list the coefficients."""

    def __init__(
        self, expression: Expr, region: Region | ufl.Measure | None, during: tuple[float, float] | None
    ) -> None:
        super().__init__(expression * ufl.dx(ufl.domain.extract_domains(expression)[0]))
        self.expression, self.region, self.during = expression, region, during


def maximum(
    expression: Expr,
    region: Region | ufl.Measure | None = None,
    *,
    during: tuple[float, float] | None = None,
) -> Expr:
    """The largest nodal value of an expression, as a UFL scalar for a cost or a constraint.

    With an `Evolution`, the maximum runs over the initial value and all time steps too.

    Args:
        expression: A scalar UFL expression, which may hold gradients and `integral`s.
        region: Cells or boundary facets, by name, tag or function of `x`; or a measure such as
            `level.ds(2)` or `level.dP(points)`. By default, the whole mesh.
        during: `(first, last)` takes only the times in that closed interval.

    Raises:
        InputError: If the expression is not a scalar, or holds a test function or another `maximum`.
    """
    if not isinstance(expression, Expr) or extract_type(expression, ufl.Argument):
        raise InputError("maximum takes a UFL expression, without a measure and without a test function.")
    if not ufl.checks.is_true_ufl_scalar(expression):
        raise InputError(
            f"maximum takes a scalar, not the shape {expression.ufl_shape}. Take a component or a norm."
        )
    refuse_maxima("The expression of a maximum", expression)
    if during is not None:
        pair = list(during) if isinstance(during, list | tuple | np.ndarray) else []
        if len(pair) != 2 or not all(isinstance(time, Real) for time in pair) or not pair[0] <= pair[1]:
            raise InputError(f"maximum: during must be two times (first, last) in order, not {during!r}.")
    return MaximumValue(expression, region, during) if ufl.domain.extract_domains(expression) else expression


def integral(form: ufl.Form) -> Expr:
    """The value of a functional as a UFL scalar, as in `(integral(y * dx) - 1) ** 2`.

    The scalar may stand in a cost, a penalty or a constraint, also inside the integrand of another form.

    Args:
        form: An expression times a measure.

    Raises:
        InputError: If `form` is not a UFL form, or holds a test function.
    """
    if is_zero(form) and form is not None:
        return ufl.zero()
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError("integral takes an expression times a measure such as dx, without a test function.")
    return IntegralValue(form)


def is_zero(form: object) -> bool:
    """Whether a form is `None`, zero, or has been simplified away by UFL."""
    if isinstance(form, ufl.Form):
        return form.empty()
    if isinstance(form, int | float):
        return form == 0
    return form is None or isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero)


def integrals_in(target: object) -> list[IntegralValue]:
    """The outermost integrals and maxima in a form or an expression, in the order of their creation."""
    if not isinstance(target, ufl.Form | Expr):
        return []
    found = [item for item in extract_type(target, ufl.Constant) if isinstance(item, IntegralValue)]
    return sorted(found, key=ufl.Constant.count)


def refuse_integrals(name: str, target: object) -> None:
    if integrals_in(target):
        raise InputError(
            f"{name} holds an `integral` or a `maximum`, as only costs, penalties and constraints may. For "
            "an integral of earlier states or controls, solve a Stage for a function of a real element."
        )


def refuse_maxima(name: str, target: object) -> None:
    for value in integrals_in(target):
        if isinstance(value, MaximumValue):
            raise InputError(
                f"{name} cannot hold a `maximum`. Put it into the model's `cost` or into a constraint, "
                "where it is taken over all steps and reported without smoothing."
            )
        refuse_maxima(name, value.form)


def require_scalar(name: str, scalar: Any, *, optional: bool = True) -> None:
    """Refuse what is neither a functional nor a scalar of integrals and numbers."""
    if optional and is_zero(scalar):
        return
    if not isinstance(scalar, Expr) or is_zero(scalar):
        require_form(name, scalar, 0)
    elif not ufl.checks.is_true_ufl_scalar(scalar):
        raise InputError(f"{name} must be a scalar, but it has the shape {scalar.ufl_shape}.")
    elif _varies_in_space(scalar):
        raise InputError(
            f"{name} must be a UFL form, or a scalar of integrals and numbers, but it varies in space. "
            "Multiply each field by a measure such as dx, and wrap that in `integral` to compute with it."
        )


def is_field(output: object) -> bool:
    """Whether an output is a field, as opposed to a number."""
    return isinstance(output, Expr) and _varies_in_space(output)


def require_output(name: str, output: Any) -> None:
    """Refuse what is neither a number, as a cost is, nor an expression in space."""
    if not isinstance(output, ufl.Form | Expr) or is_zero(output):
        raise InputError(
            f"{name} must be a UFL form or expression that is not zero, not {output!r}. A number from "
            "fem.assemble_scalar is fixed when the model is built: give the form itself."
        )
    if extract_type(output, ufl.Argument):
        raise InputError(f"{name} holds a test or trial function. Write it with the state.")
    if isinstance(output, Expr) and (output.ufl_free_indices or isinstance(output, ufl.classes.Condition)):
        raise InputError(f"{name} has a free index, or is a condition. Use ufl.as_tensor or ufl.conditional.")
    if isinstance(output, Expr) and output.ufl_shape and not is_field(output):
        raise InputError(f"{name} holds several numbers. Give each an output of its own.")
    if is_field(output):
        refuse_maxima(f"{name}, a field,", output)


def text_of(scalar: ufl.Form | Expr) -> str:
    """A text that is equal for two scalars that are written alike."""
    text = repr(scalar)
    for value in integrals_in(scalar):
        where = (value.region, value.during) if isinstance(value, MaximumValue) else ()
        text = text.replace(repr(value), f"{text_of(value.form)}{where!r}")
    return text


def _varies_in_space(scalar: Expr) -> bool:
    fields = [item for item in extract_type(scalar, ufl.Coefficient) if not item.ufl_element().is_real]
    return bool(fields or extract_type(scalar, (ufl.classes.GeometricQuantity, ufl.Argument)))


def require_form(name: str, form: Any, rank: int) -> None:
    """Refuse what is not a form with `rank` test functions in each term."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a UFL form: an expression times a measure such as dx.")
    if any(len(ufl.algorithms.extract_arguments(integral)) != rank for integral in form.integrals()):
        what = "the test function, and the state in place of a trial function" if rank else "no test function"
        raise InputError(f"Each term of the {name} must hold {what}.")
