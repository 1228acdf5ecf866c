"""A UFL integrand as a *program*: a list of NumPy operations on its scalar components.

Compiled kernels have their quadrature points built in. These operations take arrays instead, with an axis
for the points and one for the batch, so a sensor can be anywhere and nothing is compiled.
"""

from __future__ import annotations

import functools
import importlib
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from fem_robust.arrays import Array
from fem_robust.errors import InputError


def _special(name: str) -> Callable[..., Array]:
    """A function of `scipy.special`, which is slow to import and so is imported when called."""
    return lambda *operands: getattr(importlib.import_module("scipy.special"), name)(*operands)


_FUNCTIONS: dict[type[Expr], Callable[..., Array]] = {
    **{classes.Sum: operator.add, classes.Product: operator.mul, classes.Division: np.divide},
    **{classes.Power: np.power, classes.Abs: np.abs, classes.Sqrt: np.sqrt},
    **{classes.Exp: np.exp, classes.Ln: np.log, classes.Erf: _special("erf")},
    **{classes.Sin: np.sin, classes.Cos: np.cos, classes.Tan: np.tan},
    **{classes.Sinh: np.sinh, classes.Cosh: np.cosh, classes.Tanh: np.tanh},
    **{classes.Asin: np.arcsin, classes.Acos: np.arccos, classes.Atan: np.arctan, classes.Atan2: np.arctan2},
    **{classes.BesselJ: _special("jv"), classes.BesselY: _special("yv")},
    **{classes.BesselI: _special("iv"), classes.BesselK: _special("kv")},
    **{classes.MinValue: np.minimum, classes.MaxValue: np.maximum, classes.Conditional: np.where},
    **{classes.EQ: np.equal, classes.NE: np.not_equal, classes.LT: np.less, classes.GT: np.greater},
    **{classes.LE: np.less_equal, classes.GE: np.greater_equal, classes.NotCondition: np.logical_not},
    **{classes.AndCondition: np.logical_and, classes.OrCondition: np.logical_or},
}
# For real numbers, these nodes equal their first operand.
_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)


class Leaf(NamedTuple):
    """A component of a function, an argument or a geometric quantity, differentiated along reference axes."""

    terminal: Expr
    component: tuple[int, ...]
    derivatives: tuple[int, ...]


class Parameter(NamedTuple):
    """A number or an entry of a constant, whose value `Program.parameter` gives."""

    number: int


class Operation(NamedTuple):
    """A function of the results of earlier steps, which `operands` lists by index."""

    function: Callable[..., Array]
    operands: tuple[int, ...]


Step = Leaf | Parameter | Operation
Bindings = dict[classes.Index, int]


class Program:
    """The `steps` that evaluate a scalar expression; the last gives the result.

    Expressions that differ only in numbers and constants have equal steps.
    """

    def __init__(self, expression: Expr) -> None:
        self.steps: list[Step] = []
        self._parameters: list[tuple[Array, tuple[int, ...]]] = []
        self._visited: dict[Hashable, int] = {}
        self._indices: dict[Step, int] = {}
        self._visit(_lowered(expression), (), {})

    def parameter(self, step: Leaf | Parameter) -> Array:
        """The present value of a parameter: a constant may have changed since the program was made."""
        assert isinstance(step, Parameter)
        array, index = self._parameters[step.number]
        return array[index]

    def parameters(self) -> list[float]:
        return [array.item(*index) for array, index in self._parameters]

    def number(self) -> float:
        """The present value of an expression in numbers and constants alone."""
        results: dict[int, Array] = {}
        run(self.steps, range(len(self.steps)), self.parameter, results)
        return float(results[len(self.steps) - 1])

    def _visit(self, node: Expr, component: tuple[int, ...], bound: Bindings) -> int:
        """The index of the step that gives a component of a node, with its free indices `bound` to values."""
        free = frozenset(pair for pair in bound.items() if pair[0].count() in node.ufl_free_indices)
        key = node, component, free
        if key not in self._visited:
            self._visited[key] = self._translate(node, component, bound)
        return self._visited[key]

    def _translate(self, node: Expr, component: tuple[int, ...], bound: Bindings) -> int:
        operands = node.ufl_operands
        if isinstance(node, classes.Indexed):
            fixed = tuple(bound[i] if isinstance(i, classes.Index) else int(i) for i in operands[1])
            return self._visit(operands[0], fixed, bound)
        if isinstance(node, classes.ComponentTensor):
            return self._visit(operands[0], (), bound | dict(zip(operands[1], component, strict=True)))
        if isinstance(node, classes.ListTensor):
            return self._visit(operands[component[0]], component[1:], bound)
        if isinstance(node, classes.IndexSum):
            summand, index = operands[0], node.index()
            terms = [self._visit(summand, component, bound | {index: i}) for i in range(node.dimension())]
            return functools.reduce(lambda *pair: self._add(Operation(operator.add, pair)), terms)
        if isinstance(node, _TRANSPARENT):
            return self._visit(operands[0], component, bound)
        if type(node) in _FUNCTIONS:
            steps = tuple(self._visit(part, component if part.ufl_shape else (), bound) for part in operands)
            return self._add(Operation(_FUNCTIONS[type(node)], steps))
        return self._add(self._terminal(node, component))

    def _terminal(self, node: Expr, component: tuple[int, ...]) -> Leaf | Parameter:
        if isinstance(node, classes.Constant):
            return self._new_parameter(node.value, component)
        if isinstance(node, classes.Identity):
            return self._new_parameter(np.eye(node.ufl_shape[0]), component)
        if isinstance(node, classes.RealValue | classes.Zero):
            return self._new_parameter(np.array(float(node)), ())
        # Each gradient adds one index, its axis, to the end of the component.
        split = len(component)
        while isinstance(node, classes.ReferenceGrad | classes.ReferenceValue):
            if isinstance(node, classes.ReferenceGrad):
                split -= 1
            (node,) = node.ufl_operands
        if not isinstance(node, classes.FormArgument | classes.GeometricQuantity):
            raise unsupported(node)
        return Leaf(node, component[:split], tuple(sorted(component[split:])))

    def _new_parameter(self, array: Array, index: tuple[int, ...]) -> Parameter:
        self._parameters.append((array, index))
        return Parameter(len(self._parameters) - 1)

    def _add(self, step: Step) -> int:
        if step not in self._indices:
            self._indices[step] = len(self.steps)
            self.steps.append(step)
        return self._indices[step]


def dependents(steps: Sequence[Step], is_source: Callable[[Leaf], bool]) -> list[int]:
    """The indices of some leaves, and of the operations that depend on those."""
    found: dict[int, None] = {}
    for index, step in enumerate(steps):
        is_leaf = isinstance(step, Leaf) and is_source(step)
        if is_leaf or (isinstance(step, Operation) and not found.keys().isdisjoint(step.operands)):
            found[index] = None
    return list(found)


def run(
    steps: Sequence[Step],
    indices: Iterable[int],
    value_of: Callable[[Leaf | Parameter], Array],
    results: dict[int, Array],
) -> None:
    """Add the `results` of some steps. As in a kernel, what is undefined becomes NaN without a warning."""
    with np.errstate(all="ignore"):
        for index in indices:
            if isinstance(step := steps[index], Operation):
                results[index] = step.function(*(results[operand] for operand in step.operands))
            else:
                results[index] = value_of(step)


def transposed(
    steps: Sequence[Step], linear: Collection[int], results: dict[int, Array], weights: Array
) -> Iterator[tuple[Leaf, Array]]:
    """The factor on each leaf in `weights` times a program whose steps `linear` are linear in those leaves.

    This is reverse-mode differentiation. It needs the `results` of all other steps.
    """
    factors = {len(steps) - 1: weights}
    for index in sorted(linear, reverse=True):
        step, factor = steps[index], factors.pop(index)
        if isinstance(step, Leaf):
            yield step, factor
            continue
        assert isinstance(step, Operation)
        for place, operand in enumerate(step.operands):
            if operand not in linear:
                continue
            term = factor
            if step.function is not operator.add:  # A product, a quotient, or a branch of a conditional.
                others = [results.get(other, 0.0) for other in step.operands]
                with np.errstate(all="ignore"):
                    term = step.function(*others[:place], factor, *others[place + 1 :])
                # A norm, such as the von Mises stress, has no derivative at zero. Zero is a subgradient.
                term = term if np.isfinite(term.sum()) else np.where(np.isfinite(term), term, 0)
            factors[operand] = factors[operand] + term if operand in factors else term


def unsupported(node: Expr) -> InputError:
    name = type(node).__name__
    return InputError(f"dP: an integrand holds {name}, which has no value at a point in a cell.")


def _lowered(expression: Expr) -> Expr:
    """Rewrite an expression on the reference cell, by the passes that UFL runs for a form compiler."""
    expression = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    if not extract_type(expression, (classes.Grad, classes.GeometricQuantity)):
        return expression
    for _ in range(2):
        expression = apply_derivatives(apply_geometry_lowering(expression, (classes.Jacobian,)))
    return expression
