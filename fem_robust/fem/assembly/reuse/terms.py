"""Split an integrand into a sum of terms g_k(t) f_k, by what each f_k depends on."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import basix
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.compiler import FormCompiler

# These nodes are linear in their first operand, and any other operand is an index.
_WRAPPERS = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted)
_ONE = classes.IntValue(1)


class Dependence(NamedTuple):
    """What an expression depends on. A degree is infinite where the dependence is not polynomial.

    Attributes:
        variable_degree: The total degree in the variables: random inputs, controls, states and adjoints.
        x_degree: The polynomial degree in the position within a cell, as if the cell were affine.
        per_sample: Whether it holds a variable other than the controls.
        spatial: Whether it holds anything but numbers and constants.
    """

    variable_degree: float = 0
    x_degree: float = 0
    per_sample: bool = False
    time_dependent: bool = False
    spatial: bool = False


class TermClass(NamedTuple):
    """The `factor` g_k(t) of a term, and the `Dependence` of f_k with `variable_degree` capped at 2."""

    factor: Expr
    variable_degree: int
    x_degree: float
    per_sample: bool
    time_dependent: bool

    @property
    def polynomial(self) -> bool:
        return self.x_degree < math.inf


Terms = dict[TermClass, Expr]


class IntegrandAnalysis:
    """Analyses the integrands of prepared forms. Without `factoring`, every g_k is 1."""

    def __init__(self, compiler: FormCompiler, *, factoring: bool = True) -> None:
        self._timed, self._factoring = compiler.timed, factoring
        self._variables, self._controls = set(compiler.variables), set(compiler.controls)
        self._simplex = compiler.setup.mesh.ufl_cell().is_simplex
        self._dependences: dict[Expr, Dependence] = {}
        self._visited: set[Expr] = set()

    def dependence(self, expression: Expr) -> Dependence:
        if expression not in self._dependences:
            for node in unique_post_traversal(expression, self._visited):
                find = self._of_operator if node.ufl_operands else self._of_terminal
                self._dependences[node] = find(node)
        return self._dependences[expression]

    def terms(self, integrand: Expr) -> Terms:
        """The f_k by their classes, so that the integrand is the sum of `kind.factor * terms[kind]`."""
        found: dict[Expr, Terms] = {}
        for node in unique_post_traversal(integrand):
            terms = self._split(node, [found[operand] for operand in node.ufl_operands])
            if terms is None or [kind.factor for kind in terms] == [_ONE]:
                terms = self._collected([(_ONE, node)])
            found[node] = terms
        return found[integrand]

    def _split(self, node: Expr, operands: list[Terms]) -> Terms | None:
        """The terms of a node from those of its operands, or `None` if the node must stay in one piece."""
        dependence = self.dependence(node)
        if dependence.variable_degree == 0 and not dependence.time_dependent:
            return None
        if dependence.time_dependent and not dependence.spatial and self._factoring and _is_scalar(node):
            return self._collected([(node, _ONE)])
        pairs = [[(kind.factor, term) for kind, term in terms.items()] for terms in operands]
        if isinstance(node, classes.Sum):
            return self._collected([*pairs[0], *pairs[1]])
        if isinstance(node, _WRAPPERS):
            return self._collected([(g, type(node)(f, *node.ufl_operands[1:])) for g, f in pairs[0]])
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return operands[0]
        if isinstance(node, classes.ListTensor):
            return self._split_list_tensor(node, operands)
        if isinstance(node, classes.Product | classes.Division) and self._distributes(node, operands):
            join = type(node)
            return self._collected([(join(g, h), join(a, b)) for g, a in pairs[0] for h, b in pairs[1]])
        if symbolic.integer_exponent(node) and len(pairs[0]) == 1:
            exponent = node.ufl_operands[1]
            return self._collected([(g if g == _ONE else g**exponent, f**exponent) for g, f in pairs[0]])
        return None

    def _distributes(self, node: Expr, operands: list[Terms]) -> bool:
        """Whether to multiply out. A sum is multiplied out only if it or its factor holds no variable.

        Otherwise terms that cancel at each point, as in a small strain, would cancel only after assembly.
        """
        first, second = map(len, operands)
        if second == 1 and first == 1:
            return True
        has_data = any(self.dependence(operand).variable_degree == 0 for operand in node.ufl_operands)
        return has_data and (second == 1 or (first == 1 and isinstance(node, classes.Product)))

    def _split_list_tensor(self, node: Expr, operands: list[Terms]) -> Terms:
        zero = classes.Zero(node.ufl_shape[1:], node.ufl_free_indices, node.ufl_index_dimensions)
        kinds = dict.fromkeys(kind for terms in operands for kind in terms)
        lists = {kind: classes.ListTensor(*(terms.get(kind, zero) for terms in operands)) for kind in kinds}
        return self._collected([(kind.factor, term) for kind, term in lists.items()])

    def _collected(self, pairs: list[tuple[Expr, Expr]]) -> Terms:
        """Add up the f of those pairs (g, f) that are of one class."""
        by_class: dict[TermClass, list[Expr]] = defaultdict(list)
        for factor, term in pairs:
            if not isinstance(term, classes.Zero):
                degree, x_degree, per_sample, time_dependent, _ = self.dependence(term)
                kind = TermClass(factor, int(min(degree, 2)), x_degree, per_sample, time_dependent)
                by_class[kind].append(term)
        return {kind: sum(terms[1:], terms[0]) for kind, terms in by_class.items()}

    def _of_terminal(self, node: Expr) -> Dependence:
        if isinstance(node, classes.FormArgument):
            varies = node in self._variables
            per_sample = varies and node not in self._controls
            x_degree = _element_degree(node.ufl_element())
            return Dependence(int(varies), x_degree, per_sample, node in self._timed, spatial=True)
        if isinstance(node, classes.GeometricQuantity):
            position = classes.SpatialCoordinate | classes.CellCoordinate | classes.FacetCoordinate
            return Dependence(x_degree=int(isinstance(node, position)), spatial=True)
        return Dependence(time_dependent=node in self._timed)

    def _of_operator(self, node: Expr) -> Dependence:
        operands = [self._dependences[operand] for operand in node.ufl_operands]
        degrees, x_degrees, per_sample, time_dependent, spatial = zip(*operands, strict=True)
        degree = symbolic.combined_degree(node, degrees)
        x_degree = symbolic.combined_degree(node, x_degrees)
        if isinstance(node, classes.Grad) and self._simplex:
            x_degree = max(x_degree - 1, 0)
        one_sided = isinstance(node, classes.Restricted)
        return Dependence(degree, x_degree, any(per_sample), any(time_dependent), one_sided or any(spatial))


def _is_scalar(node: Expr) -> bool:
    return not (isinstance(node, classes.Condition) or node.ufl_shape or node.ufl_free_indices)


def _element_degree(element: ufl.AbstractFiniteElement) -> float:
    if element.is_mixed:
        return max(map(_element_degree, element.sub_elements))
    if element.is_real:
        return 0
    if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
        return math.inf
    return element.embedded_superdegree
