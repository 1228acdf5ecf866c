"""Integrals as UFL scalars, so that a cost may be any function of them, and what counts as a cost."""

from __future__ import annotations

from typing import Any

import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_robust.errors import InputError


class IntegralValue(ufl.Constant):
    """To UFL, a number that is not known yet. It stands for the value of `form`."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form.integrals()[0].ufl_domain())
        self.form = form


def integral(form: ufl.Form) -> Expr:
    """The value of a functional as a UFL scalar, as in `(integral(y * dx) - 1) ** 2`.

    It may stand in a cost or a penalty, also inside the integrand of another form there.
    """
    if is_zero(form) and form is not None:
        return ufl.zero()
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError("integral takes an expression times a measure such as dx, without a test function.")
    return IntegralValue(form)


def is_zero(form: object) -> bool:
    """Whether a form is absent, as is one that UFL simplified away."""
    if isinstance(form, ufl.Form):
        return form.empty()
    if isinstance(form, int | float):
        return form == 0
    return form is None or isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero)


def integrals_in(target: object) -> list[IntegralValue]:
    """The integrals that a form or an expression holds itself, in the order in which they were made."""
    if not isinstance(target, ufl.Form | Expr):
        return []
    found = [item for item in extract_type(target, ufl.Constant) if isinstance(item, IntegralValue)]
    return sorted(found, key=ufl.Constant.count)


def refuse_integrals(name: str, target: object) -> None:
    """Refuse a form or a value that holds an integral."""
    if integrals_in(target):
        raise InputError(
            f"{name} holds an `integral`, which only costs and penalties may. For an integral of earlier "
            "states or controls, solve a Stage for a function of a real element."
        )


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


def _varies_in_space(scalar: Expr) -> bool:
    if extract_type(scalar, (ufl.classes.GeometricQuantity, ufl.Argument)):
        return True
    return not all(function.ufl_element().is_real for function in extract_type(scalar, ufl.Coefficient))


def require_form(name: str, form: Any, rank: int) -> None:
    """Refuse what is not a form with `rank` test functions in each term."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a UFL form: an expression times a measure such as dx.")
    if any(len(ufl.algorithms.extract_arguments(integral)) != rank for integral in form.integrals()):
        wanted = (
            "the test function, and the state in place of a trial function" if rank else "no test function"
        )
        raise InputError(f"Each term of the {name} must hold {wanted}.")
