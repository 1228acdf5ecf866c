"""What can be read from a UFL form, or derived from it, without compiling it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import GivenValue, MovedFunction

# These nodes are linear in their operands.
_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real),
)


def prepared(form: ufl.Form | None, setup: LevelSetup) -> ufl.Form | None:
    """A user's form with its regions resolved and its quadrature fixed; `None` for an absent form.

    Derivatives inherit the quadrature, which makes them the exact derivatives of the assembled form. A degree
    that the user wrote is marked by adding a `quadrature_rule`, so that `reuse.quadrature` leaves it alone.
    """
    if not isinstance(form, ufl.Form):
        return None
    integrals = [setup.with_numbered_domain(integral) for integral in expand_derivatives(form).integrals()]
    # As in FFCx, the integrals of one measure all take the highest of their estimated degrees.
    degrees: dict[Hashable, int] = defaultdict(int)
    keys = [(i.ufl_domain(), i.integral_type(), i.subdomain_id(), repr(i.metadata())) for i in integrals]
    for key, integral in zip(keys, integrals, strict=True):
        degrees[key] = max(degrees[key], _quadrature_degree(integral))
    fixed = []
    for key, integral in zip(keys, integrals, strict=True):
        written = "quadrature_degree" in integral.metadata()
        default = {"quadrature_rule": "default"} if written else {"quadrature_degree": degrees[key]}
        fixed.append(integral.reconstruct(metadata=default | integral.metadata()))
    return ufl.Form(fixed) if fixed else None


def _quadrature_degree(integral: ufl.Integral) -> int:
    # As in FFCx, the volume element of a cell that is not affine adds to the degree.
    of_geometry = np.max(compute_integrand_scaling_factor(integral)[1])
    return estimate_total_polynomial_degree(integral.integrand()) + int(of_geometry)


def derivative(form: ufl.Form | None, function: fem.Function) -> ufl.Form | None:
    """The derivative of a form by a function, or `None` if that is zero."""
    if form is None or function not in form.coefficients():
        return None
    return nonzero(ufl.derivative(form, function))


def nonzero(form: ufl.BaseForm) -> ufl.Form | None:
    """A form with its derivatives expanded, or `None` if it is zero."""
    form = expand_derivatives(form)
    return form if isinstance(form, ufl.Form) and not form.empty() else None


def at_zero(form: ufl.Form, functions: Collection[fem.Function]) -> ufl.Form | None:
    """A form with zero in place of some functions, or `None` if that makes it zero."""
    return nonzero(ufl.replace(form, {function: ufl.zero(function.ufl_shape) for function in functions}))


def terminals(*targets: ufl.Form | GivenValue | None) -> set[fem.Function | fem.Constant]:
    """The functions and constants in some forms or expressions. Numbers and Python functions have none."""
    found: set[fem.Function | fem.Constant] = set()
    for target in targets:
        if isinstance(target, ufl.Form):
            found.update(target.coefficients(), target.constants())
        elif isinstance(target, Expr):
            nodes = unique_post_traversal(target)
            found.update(node for node in nodes if isinstance(node, ufl.Coefficient | ufl.Constant))
        elif isinstance(target, MovedFunction):
            found.add(target.displacement)
    return found


def integrals_with(form: ufl.Form | None, function: fem.Function) -> list[ufl.Integral]:
    """The integrals of a prepared form in which a function appears."""
    integrals = () if form is None else form.integrals()
    return [integral for integral in integrals if function in terminals(integral.integrand())]


def integrals_with_gradients(form: ufl.Form | None) -> list[ufl.Integral]:
    """The integrals of a prepared form that hold a spatial derivative."""
    integrals = () if form is None else form.integrals()
    return [integral for integral in integrals if ufl.algorithms.analysis.has_type(integral, classes.Grad)]


def degree(target: ufl.Form | Expr | None, variables: Collection[fem.Function]) -> float:
    """The total degree of a prepared form or an expression in `variables`; infinite if not polynomial."""
    if target is None:
        return 0
    if isinstance(target, ufl.Form):
        return max(degree(integral.integrand(), variables) for integral in target.integrals())
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(target):
        if isinstance(node, ufl.Coefficient | ufl.Constant):
            degrees[node] = int(any(node is variable for variable in variables))
        else:
            degrees[node] = combined_degree(node, [degrees[operand] for operand in node.ufl_operands])
    return degrees[target]


def combined_degree(node: Expr, operands: Sequence[float]) -> float:
    """The polynomial degree of a node, given the degrees of its operands."""
    if not any(operands):
        return 0
    if isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, classes.Conditional) and not operands[0]:
        return max(operands)
    if exponent := integer_exponent(node):
        return exponent * operands[0]
    return math.inf


def integer_exponent(node: Expr) -> int:
    """The exponent of a node that is a positive integer power, and else 0."""
    if not (isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue)):
        return 0
    exponent = float(node.ufl_operands[1])
    return int(exponent) if exponent > 0 and exponent.is_integer() else 0
