"""Values that are given for degrees of freedom of the state: Dirichlet data and initial values."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.fem.assembly.jit import compile_expression
from fem_robust.fem.modeling.model import GivenValue
from fem_robust.fem.spaces.interpolation import numbers_at
from fem_robust.fem.spaces.nodes import Component, Nodes, components
from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.refinement import containing, weighted


class NodalValues:
    """Values for some degrees of freedom, which may depend on the variables.

    Attributes:
        dofs: The degrees of freedom, in the order of the values.
        control_degree: The polynomial degree of the values in the control.
    """

    control_degree: float = 0

    def __init__(self, dofs: Indices) -> None:
        self.dofs = dofs

    def __call__(self, values: Values) -> Array:
        """The values, as one row or one for each realization."""
        raise NotImplementedError

    def pull_back(self, values: Values, source: Array) -> Array:
        """The derivatives of `source[i] @ self(values)[i]` by the control, if `control_degree` is not 0."""
        raise NotImplementedError


class ConstantValues(NodalValues):
    """Fixed numbers."""

    def __init__(self, dofs: Indices, numbers: Array) -> None:
        super().__init__(dofs)
        self._numbers = numbers

    def __call__(self, values: Values) -> Array:
        return self._numbers


class LinearValues(NodalValues):
    """A sparse matrix times a function."""

    def __init__(
        self, dofs: Indices, matrix: sp.csr_array, function: fem.Function, control: fem.Function
    ) -> None:
        super().__init__(dofs)
        self._matrix, self._function = matrix, function
        self._transpose = sp.csr_array(matrix.T)
        self.control_degree = int(function is control)

    def __call__(self, values: Values) -> Array:
        rows = values.get(self._function, self._function.x.array)
        return (self._matrix @ rows.T).T

    def pull_back(self, values: Values, source: Array) -> Array:
        return (self._transpose @ source.T).T


class ExpressionValues(NodalValues):
    """A UFL expression, evaluated at the nodes of each component for each realization in turn."""

    def __init__(
        self,
        parts: list[Component],
        nodes: list[Nodes],
        expression: Expr,
        compiler: FormCompiler,
        control: fem.Function,
    ) -> None:
        super().__init__(np.concatenate([own.dofs for own in nodes]))
        self._mesh, self._control = compiler.setup.mesh, control
        used = symbolic.terminals(expression)
        self._variables = [function for function in compiler.variables if function in used]
        self._cells, slots = np.unique(np.concatenate([own.cells for own in nodes]), return_inverse=True)
        points, point = _reference_points(parts, nodes)
        component = np.repeat(np.arange(len(parts)), [len(own.dofs) for own in nodes])
        self._entries = (slots * len(points) + point) * len(parts) + component
        self._value = compile_expression(expression, points)
        self.control_degree = symbolic.degree(expression, [control])
        if self.control_degree:
            slope = ufl.derivative(expression, control, ufl.TestFunction(control.function_space))
            self._slope = compile_expression(expand_derivatives(slope), points)
            self._columns = unrolled(control.function_space)[self._cells[slots]]

    def __call__(self, values: Values) -> Array:
        return np.array([table.ravel()[self._entries] for table in self._each(self._value, values)])

    def pull_back(self, values: Values, source: Array) -> Array:
        size = len(self._control.x.array)
        matrices = [
            weighted(self._columns, table.reshape(-1, self._columns.shape[1])[self._entries], size)
            for table in self._each(self._slope, values)
        ]
        if len(matrices) == 1:
            return source @ matrices[0]
        return np.array([row @ matrix for row, matrix in zip(source, matrices, strict=True)])

    def _each(self, expression: fem.Expression, values: Values) -> list[Array]:
        arrays = [np.atleast_2d(values[function]) for function in self._variables]
        tables = []
        for sample in range(max(map(len, arrays), default=1)):
            for function, rows in zip(self._variables, arrays, strict=True):
                function.x.array[:] = rows[sample % len(rows)]
            tables.append(expression.eval(self._mesh, self._cells))
        return tables


def _reference_points(parts: list[Component], nodes: list[Nodes]) -> tuple[Array, Indices]:
    """The distinct points of the components' elements, and which of them each node is."""
    listed = np.concatenate([part.element.points for part in parts])
    points, indices = np.unique(listed, axis=0, return_inverse=True)
    tables = np.split(indices, np.cumsum([len(part.element.points) for part in parts])[:-1])
    return points, np.concatenate([table[own.places] for table, own in zip(tables, nodes, strict=True)])


def nodal_values(
    name: str,
    space: fem.FunctionSpace,
    value: GivenValue,
    wanted: Indices | None,
    compiler: FormCompiler,
    control: fem.Function,
) -> NodalValues:
    """Interpolate a user's `value` at the `wanted` degrees of freedom of a space, or at all."""
    parts = components(space, "state")
    points = compiler.setup.level_mesh.arrays.points
    nodes = [part.nodes(wanted) for part in parts]
    dofs = np.concatenate([own.dofs for own in nodes])
    weights = [part.weights(own, len(points)) for part, own in zip(parts, nodes, strict=True)]
    if not isinstance(value, Expr):
        columns = [numbers_at(name, value, w @ points, len(parts))[i] for i, w in enumerate(weights)]
        return ConstantValues(dofs, np.concatenate(columns))
    if int(np.prod(value.ufl_shape)) != len(parts) and not isinstance(value, ufl.classes.Zero):
        raise InputError(
            f"{name} has the shape {value.ufl_shape}, but its space has {len(parts)} components."
        )
    expression = expand_derivatives(value)
    if isinstance(expression, fem.Function) and compiler.setup.holds(expression):
        matrix = _evaluation(name, expression.function_space, space.mesh, nodes, weights)
        return LinearValues(dofs, matrix, expression, control)
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(
            f"{name} must be an expression on level.mesh, or a boundary_space function by itself."
        )
    if isinstance(expression, ufl.classes.Zero):
        return ConstantValues(dofs, np.zeros(len(dofs)))
    return ExpressionValues(parts, nodes, expression, compiler, control)


def _evaluation(
    name: str, source: fem.FunctionSpace, mesh: Mesh, nodes: list[Nodes], weights: list[sp.csr_array]
) -> sp.csr_array:
    """The matrix that evaluates each component of a function of `source` at its `nodes` on `mesh`."""
    blocks = []
    for part, own, weight in zip(components(source, name), nodes, weights, strict=True):
        cells = own.cells if source.mesh is mesh else containing(weight, part.vertices)
        if cells.min(initial=0) < 0:
            raise InputError(f"{name} lives on a boundary_space that does not cover its region. Set `on`.")
        blocks.append(part.evaluation(cells, weight, space_size(source)))
    return sp.vstack(blocks, format="csr")
