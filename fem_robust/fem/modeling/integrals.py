"""Integrals as UFL scalars, so that a cost may be any function of them."""

from __future__ import annotations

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
