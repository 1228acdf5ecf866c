"""Rewrite what is meant on the moved mesh x + d(x) on the fixed one, with F = I + grad d and J = det F.

grad v becomes (grad v) F^-1, dx becomes J dx, and n ds becomes J F^-T n ds (Nanson's formula). A function
keeps its degrees of freedom, so one that is Piola-mapped is mapped by F once more.
"""

from __future__ import annotations

import functools

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes, pullback
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from fem_robust.errors import InputError
from fem_robust.fem.modeling.measures import POINTS

# UFL writes all other geometry, such as a cell's diameter, in terms of these and of the reference cell.
_KEPT = classes.SpatialCoordinate, classes.FacetNormal, classes.FacetArea, classes.Jacobian


class PullBack(MultiFunction):
    """The rewriting for the `displacement` d, which is of first order as the mesh is."""

    def __init__(self, displacement: fem.Function) -> None:
        super().__init__()
        self.displacement, self._mesh = displacement, displacement.function_space.mesh
        self._F = ufl.Identity(len(displacement)) + ufl.grad(displacement)
        self._J, self._inverse = ufl.det(self._F), ufl.inv(self._F)
        self._area_vector = self._J * ufl.dot(ufl.FacetNormal(self._mesh), self._inverse)
        self._stretch = ufl.sqrt(ufl.inner(self._area_vector, self._area_vector))
        self._between_cells = False

    def of_form(self, form: ufl.Form) -> ufl.Form:
        """Pull back a prepared form. Each integral keeps its quadrature."""
        factors = {
            "cell": self._J,
            "exterior_facet": self._stretch,
            "interior_facet": self._stretch("+"),
            POINTS: 1,
        }
        integrals = []
        for integral in form.integrals():
            kind = integral.integral_type()
            if integral.ufl_domain() != self._mesh.ufl_domain():
                raise _refusal("an integral over the mesh of a boundary_space", "Use level.ds(region).")
            if kind not in factors:
                raise _refusal(f"an integral of the type {kind!r}", "Use dx, ds, dS or level.dP.")
            self._between_cells = kind == "interior_facet"
            integrals.append(integral.reconstruct(factors[kind] * self.of_expression(integral.integrand())))
        self._between_cells = False
        return expand_derivatives(ufl.Form(integrals))

    def of_expression(self, expression: Expr) -> Expr:
        return map_expr_dag(self, apply_geometry_lowering(expand_derivatives(expression), _KEPT))

    def on_fixed_mesh(self, value: Expr, element: ufl.AbstractFiniteElement) -> Expr:
        """The value on the fixed mesh of a function of `element` that has this `value` on the moved one."""
        return self._mapped(value, element, self._inverse, self._F, 1 / self._J)

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Expr) -> Expr:
        return node

    def grad(self, node: Expr, operand: Expr) -> Expr:
        if any(domain != self._mesh.ufl_domain() for domain in ufl.domain.extract_domains(node)):
            raise _refusal("the gradient of a function of a boundary_space", "Take a function on level.mesh.")
        return ufl.dot(ufl.grad(operand), self._inverse)

    def form_argument(self, node: classes.FormArgument) -> Expr:
        return self._mapped(node, node.ufl_element(), self._F, self._inverse, self._J)

    def spatial_coordinate(self, node: Expr) -> Expr:
        return node + self.displacement

    def facet_normal(self, node: Expr) -> Expr:
        return self._area_vector / self._stretch

    def facet_area(self, node: Expr) -> Expr:
        return (node * self._stretch)("+") if self._between_cells else node * self._stretch

    def restricted(self, node: Expr, operand: Expr) -> Expr:
        """A facet's area is the same on both sides, and `facet_area` has chosen one."""
        is_area = isinstance(node.ufl_operands[0], classes.FacetArea)
        return operand if is_area else self.reuse_if_untouched(node, operand)

    def jacobian(self, node: Expr) -> Expr:
        return ufl.dot(self._F, node)

    def cell_edge_vectors(self, node: Expr) -> Expr:
        if not self._mesh.ufl_cell().is_simplex:
            return self.cell_vertices(node)
        return ufl.dot(node, self._F.T)

    facet_edge_vectors = cell_edge_vectors

    def cell_vertices(self, node: Expr) -> Expr:
        raise _refusal(
            "the diameter or an edge length of a cell that is no simplex", "Give the size as a number."
        )

    def geometric_quantity(self, node: Expr) -> Expr:
        if type(node).__name__.startswith(("Reference", "CellFacet")):
            return node
        raise _refusal(type(node).__name__, "Write the form without it.")

    def _mapped(
        self, value: Expr, element: ufl.AbstractFiniteElement, F: Expr, inverse: Expr, J: Expr
    ) -> Expr:
        """Apply the Piola map of an element for the Jacobian F."""
        kind = element.pullback
        if is_unmapped(element):
            return value
        if isinstance(kind, pullback.MixedPullback):
            entries: list[Expr] = []
            for part in element.sub_elements:
                shape = part.pullback.physical_value_shape(part, self._mesh.ufl_domain())
                flat = np.array([value[len(entries) + i] for i in range(int(np.prod(shape)))], object)
                given = ufl.as_tensor(flat.reshape(shape).tolist()) if shape else flat[0]
                mapped = self._mapped(given, part, F, inverse, J)
                entries += [mapped[index] if index else mapped for index in np.ndindex(shape)]
            return ufl.as_vector(entries)
        contravariant, covariant = F.T / J, inverse
        right, left = {
            pullback.L2Piola: (None, None),
            pullback.ContravariantPiola: (contravariant, None),
            pullback.CovariantPiola: (covariant, None),
            pullback.DoubleContravariantPiola: (contravariant, contravariant),
            pullback.DoubleCovariantPiola: (covariant, covariant),
            pullback.CovariantContravariantPiola: (contravariant, covariant),
        }[type(kind)]
        factors = [*([] if left is None else [left.T]), value, right]
        return value / J if right is None else functools.reduce(ufl.dot, factors)


def is_unmapped(element: ufl.AbstractFiniteElement) -> bool:
    """Whether no part of an element is Piola-mapped."""
    return (
        all(map(is_unmapped, element.sub_elements)) if element.sub_elements else element.pullback.is_identity
    )


def _refusal(what: str, remedy: str) -> InputError:
    return InputError(f"A model with a deformation cannot hold {what}, which cannot be pulled back. {remedy}")
