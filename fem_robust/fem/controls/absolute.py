"""Split the L1 terms `weight * abs(u)` off a penalty, so that the optimizer can treat them exactly.

Here u is a component of a control of degree 0 or 1. The weight must be *fixed*: free of the controls, the
states and the random inputs.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from fem_robust.fem.assembly import symbolic
from fem_robust.fem.controls.vector import ControlVector
from fem_robust.fem.modeling.integrals import IntegralValue, integral, integrals_in, is_zero
from fem_robust.fem.modeling.model import Scalar
from fem_robust.fem.spaces.products import is_lowest_order


class Split(NamedTuple):
    """A scalar or an integrand, as the sum of its L1 terms and the `rest`."""

    linear: Scalar | None  # The L1 terms without their `abs`, so that the derivatives by u are the weights.
    rest: Scalar | None


class AbsoluteTerms:
    """Splits penalties. The `varying` functions are the states and the random inputs.

    Unless `exact`, no `abs` is an L1 term, as where the control moves the mesh and so the weights.

    Attributes:
        kinked: Whether a penalty so far has a term `weight * abs(...)` that varies but is no L1 term.
    """

    def __init__(self, controls: ControlVector, varying: Collection[fem.Function], exact: bool) -> None:
        self._varying = {*varying, *controls.stand_ins}
        # Between its nodes, a function of higher degree may have another sign than at them.
        self._nodal = {
            control.given
            for control in controls
            if exact and is_lowest_order(control.function.function_space)
        }
        self.kinked = False

    def split(self, scalar: Scalar | None) -> Split:
        """Split a penalty. Without an L1 term, the rest is the penalty itself."""
        if is_zero(scalar):
            return Split(None, scalar)
        if isinstance(scalar, ufl.Form):
            return self._split_form(scalar)
        return self._split_scalar(scalar, outermost=True)

    def _split_form(self, form: ufl.Form) -> Split:
        linear, rest = [], []
        for term in form.integrals():
            parts = Split(ufl.zero(), term.integrand())
            if term.integral_type() in ("cell", "exterior_facet"):
                parts = self._split_scalar(term.integrand(), outermost=False)
            if not is_zero(parts.linear):
                linear.append(term.reconstruct(parts.linear))
            if not is_zero(parts.rest):
                rest.append(term.reconstruct(parts.rest))
        return Split(ufl.Form(linear), ufl.Form(rest) if linear else form)

    def _split_scalar(self, node: Expr, outermost: bool) -> Split:
        """Split an expression. Its integrals are split too if it is `outermost`, outside all integrands."""
        operands = node.ufl_operands
        parts = None
        if isinstance(node, classes.Sum):
            summands = [self._split_scalar(operand, outermost) for operand in operands]
            parts = Split(*map(sum, zip(*summands, strict=True)))
        elif (factored := self._factored(node)) is not None:
            factor, operand = factored
            parts = Split(*(factor * part for part in self._split_scalar(operand, outermost)))
        elif isinstance(node, IntegralValue) and outermost:
            parts = Split(*map(integral, self._split_form(node.form)))
        elif isinstance(node, classes.Abs):
            parts = Split(self._without_abs(operands[0]), ufl.zero())
            self.kinked |= is_zero(parts.linear) and not self._is_fixed(node)
        elif isinstance(node, classes.Indexed) and isinstance(operands[0], classes.Abs):
            component = classes.Indexed(operands[0].ufl_operands[0], operands[1])  # abs(u)[i] is abs(u[i]).
            parts = Split(self._without_abs(component), ufl.zero())
        return Split(ufl.zero(), node) if parts is None or is_zero(parts.linear) else parts

    def _without_abs(self, node: Expr) -> Expr:
        """|c| u if `node` is c u, for a fixed c and a component u of a control; zero for anything else."""
        if (factored := self._factored(node)) is not None:
            return abs(factored[0]) * self._without_abs(factored[1])
        function = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
        return node if function in self._nodal and not node.ufl_free_indices else ufl.zero()

    def _factored(self, node: Expr) -> tuple[Expr, Expr] | None:
        """The pair (c, rest) if `node` is a product or quotient c * rest with a fixed c."""
        if not isinstance(node, classes.Product | classes.Division) or node.ufl_free_indices:
            return None
        first, second = node.ufl_operands
        if isinstance(node, classes.Division):
            return (1 / second, first) if self._is_fixed(second) else None
        if self._is_fixed(first):
            return first, second
        return (second, first) if self._is_fixed(second) else None

    def _is_fixed(self, node: Expr) -> bool:
        return not (symbolic.terminals(node) & self._varying or integrals_in(node))
