"""A scalar for each realization, such as a cost: a functional, or a function of integrals and maxima.

In q = F(w, I_1, ..., I_n), each integral I_k = F_k(w, I_1, ..., I_k-1) is replaced by a *placeholder*, a
function of a real element. Then F and the F_k are plain functionals, and the chain rule gives dq/dw.
Each maximum has a placeholder too; see `maxima.py`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Functional, Partials


class MaximumForms(NamedTuple):
    """The maximum of an expression over nodes and time steps.

    Attributes:
        scalar: The forms of the expression, as an integral over the nodes.
        weights: The fraction of the region that each node represents.
        steps: The time steps that count; 0 is the start.
        is_change: Whether the expression holds a schedule's previous piece.
    """

    scalar: ScalarForms
    weights: Array
    steps: range
    is_change: bool = False


class ScalarForms(NamedTuple):
    """The prepared forms of a scalar. A form that is zero is `None`.

    Attributes:
        inner: Each F_k, by its placeholder.
        outer: F.
        maxima: The pairs (placeholder, maximum).
    """

    inner: dict[fem.Function, ufl.Form | None]
    outer: ufl.Form | None
    maxima: tuple[tuple[fem.Function, MaximumForms], ...] = ()

    @property
    def forms(self) -> list[ufl.Form | None]:
        """All forms, in the order of their evaluation."""
        of_maxima = [form for _, maximum in self.maxima for form in maximum.scalar.forms]
        return [*of_maxima, *self.inner.values(), self.outer]

    @property
    def placeholders(self) -> list[fem.Function]:
        """The placeholders of all integrals and maxima."""
        of_maxima = [f for key, maximum in self.maxima for f in (key, *maximum.scalar.placeholders)]
        return [*self.inner, *of_maxima]

    @property
    def terminals_outside_maxima(self) -> set[fem.Function | fem.Constant]:
        """The functions and constants outside the maxima."""
        return symbolic.terminals(*self.inner.values(), self.outer)

    def is_quadratic(self, unknowns: Collection[fem.Function]) -> bool:
        """Whether the scalar is a polynomial of at most second degree in `unknowns`."""
        # A placeholder for an integral of degree p counts as its own p-th power.
        powers: dict[fem.Function, ufl.core.expr.Expr] = {}

        def degree(form: ufl.Form | None) -> float:
            raised = ufl.replace(form, powers) if powers and form is not None else form
            return symbolic.degree(raised, [*unknowns, *powers])

        for placeholder, form in self.inner.items():
            if p := degree(form):
                powers[placeholder] = placeholder ** int(min(p, 3))
        return not self.maxima and degree(self.outer) <= 2


class Quantity:
    """A compiled `ScalarForms`, with its derivatives by the functions in `by` and by its maxima.

    The caller supplies the values of the maxima. On a distributed level, the methods are collective.

    Attributes:
        terminals: The functions and constants in the forms.
        absent: Whether the scalar is zero because the model has no such term.
    """

    def __init__(self, scalar: ScalarForms, by: Sequence[fem.Function], compiler: FormCompiler) -> None:
        self.terminals = symbolic.terminals(*scalar.forms)
        self.absent = scalar.outer is None
        self._group = compiler.group
        self._inner: dict[fem.Function, Functional] = {}
        varying = [*by, *(placeholder for placeholder, _ in scalar.maxima)]
        for placeholder, form in scalar.inner.items():
            self._inner[placeholder] = Functional(form, varying, compiler)
            if self._inner[placeholder].partials.assemblers:
                varying = [*varying, placeholder]
        self._outer = Functional(scalar.outer, varying, compiler)

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        local = self._outer(self.with_integrals(values))
        return local if self.absent else self._group.sum(local)

    def with_integrals(self, values: Values) -> Values:
        """`values`, and those of the I_k."""
        for placeholder, functional in self._inner.items():
            values = values | {placeholder: self._group.sum(functional(values))[..., None]}
        return values

    def partials(self, values: Values) -> Partials:
        """The derivatives dq/dw."""
        values = self.with_integrals(values)
        return self.through_integrals(values, self._outer.partials(values))

    def through_integrals(self, values: Values, partials: Partials) -> Partials:
        """Add dq/dI_k dI_k/dw to `partials`, and remove the dq/dI_k. `values` must include the I_k."""
        self._chain_rule(values, partials)
        for placeholder in self._inner:
            partials.pop(placeholder, None)
        return partials

    def all_partials(self, values: Values) -> Partials:
        """The derivatives dq/dw and dq/dI_k. `values` must include the I_k."""
        return self._chain_rule(values, self._outer.partials(values))

    def _chain_rule(self, values: Values, partials: Partials) -> Partials:
        for placeholder, functional in reversed(self._inner.items()):
            if placeholder in partials:
                partials[placeholder] = self._group.sum(partials[placeholder])
                partials.add(functional.partials(values), partials[placeholder])
        return partials
