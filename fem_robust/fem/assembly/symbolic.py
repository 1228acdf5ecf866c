"""What can be read from a UFL form, or derived from it, without compiling it."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_post_traversal

from fem_robust.errors import InputError
from fem_robust.fem.modeling.level import Domains, Level

_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor),
    *(classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real),
)


def prepared(form: Any, level: Level) -> Any:
    """A user's form with its regions resolved and its quadrature fixed; `None` for an absent one.

    Derivatives inherit the quadrature, which makes them the exact derivatives of the assembled form.
    """
    if not isinstance(form, ufl.Form):
        return None
    integrals = [_resolved(integral, level) for integral in expand_derivatives(form).integrals()]
    degrees: dict[Any, int] = defaultdict(int)
    keys = [(i.ufl_domain(), i.integral_type(), i.subdomain_id(), repr(i.metadata())) for i in integrals]
    for key, integral in zip(keys, integrals, strict=True):
        # As in FFCx, the volume element of a cell that is not affine adds to the degree.
        of_geometry = np.max(compute_integrand_scaling_factor(integral)[1])
        degrees[key] = max(
            degrees[key], estimate_total_polynomial_degree(integral.integrand()) + int(of_geometry)
        )
    fixed = [
        integral.reconstruct(metadata={"quadrature_degree": degrees[key], **integral.metadata()})
        for key, integral in zip(keys, integrals, strict=True)
    ]
    return ufl.Form(fixed) if fixed else None


def _resolved(integral: Any, level: Level) -> Any:
    kind, tags, number = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
    domain = integral.ufl_domain()
    if domain != level.mesh.ufl_domain():
        if not any(domain == mesh.ufl_domain() for mesh in level._meshes):
            raise InputError("A form is defined on another mesh than level.mesh. Build it inside the model.")
        return integral
    if kind not in level._domains:
        return integral
    if number != "everywhere" and not isinstance(tags, Domains):
        if not (tags is None or hasattr(tags, "find")):
            number = level._domains[kind].number(dict(tags)[number])
        else:
            number = level._number(kind, level._region(kind, number, tags))
    return integral.reconstruct(subdomain_id=number, subdomain_data=level._domains[kind])


def derivative(form: Any, function: Any) -> Any:
    """The derivative of a form by a function, or `None` if that is zero."""
    if form is None or function not in form.coefficients():
        return None
    return nonzero(ufl.derivative(form, function))


def nonzero(form: Any) -> Any:
    """A form with its derivatives worked out, or `None` if nothing is left."""
    form = expand_derivatives(form)
    return form if isinstance(form, ufl.Form) and not form.empty() else None


def terminals(target: Any) -> set[Any]:
    """The functions and constants in a form or an expression."""
    if isinstance(target, ufl.Form):
        return {*target.coefficients(), *target.constants()}
    if isinstance(target, ufl.core.expr.Expr):
        return {
            node for node in unique_post_traversal(target) if isinstance(node, ufl.Coefficient | ufl.Constant)
        }
    return set()


def holding(form: Any, function: Any) -> list[Any]:
    """The integrals of a prepared form in which a function appears."""
    return [i for i in (() if form is None else form.integrals()) if function in terminals(i.integrand())]


def with_gradients(form: Any) -> list[Any]:
    """The integrals of a prepared form that hold a spatial derivative."""
    return [
        i
        for i in (() if form is None else form.integrals())
        if ufl.algorithms.analysis.has_type(i, classes.Grad)
    ]


def degree(target: Any, variables: Collection[Any]) -> float:
    """The joint polynomial degree of a prepared form or an expression in `variables`; infinite if none."""
    if target is None:
        return 0
    if isinstance(target, ufl.Form):
        return max(degree(integral.integrand(), variables) for integral in target.integrals())
    degrees: dict[Any, float] = {}
    for node in unique_post_traversal(target):
        if isinstance(node, ufl.Coefficient | ufl.Constant):
            degrees[node] = int(any(node is variable for variable in variables))
        else:
            degrees[node] = _degree(node, [degrees[operand] for operand in node.ufl_operands])
    return degrees[target]


def _degree(node: Any, operands: list[float]) -> float:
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
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return exponent * operands[0]
    return math.inf
