"""Values g(w) that are prescribed for dofs of the state, as Dirichlet data or as initial values.

The variables w are functions such as controls and random inputs. `by` lists those to differentiate by.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, each_realization
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.jit import compile_expression
from fem_robust.fem.assembly.reuse.parts import StepCache
from fem_robust.fem.modeling.integrals import is_zero
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.fem.modeling.model import GivenValue, MovedFunction
from fem_robust.fem.spaces.interpolation import Interpolation, numbers_at
from fem_robust.fem.spaces.nodes import Component, Nodes, components, nodal_components
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.meshing.incidence import containing_entities, csr_from_rows
from fem_robust.parallel.index_map import IndexMap
from fem_robust.parallel.rank_group import SERIAL

# A central difference over this fraction of the mesh's extent balances rounding and truncation.
_STEP = 1e-6


class NodalValues:
    """Values g(w) for some dofs, which may depend on the variables w.

    Attributes:
        dofs: The dofs, in the order of the values.
        sources: The functions that `pull_back` differentiates by.
    """

    def __init__(self, dofs: Indices, sources: Iterable[fem.Function] = ()) -> None:
        self.dofs, self.sources = dofs, set(sources)

    def __call__(self, values: Values) -> Array:
        """g(w), as one row or one for each realization."""
        raise NotImplementedError

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        """The chain rule dq/dw = (dg/dw)^T dq/dg for each w in `sources`, with a row for each realization."""
        raise NotImplementedError


class ConstantValues(NodalValues):
    def __init__(self, dofs: Indices, numbers: Array) -> None:
        super().__init__(dofs)
        self._numbers = numbers

    def __call__(self, values: Values) -> Array:
        return self._numbers


class LinearValues(NodalValues):
    """g = matrix @ function."""

    def __init__(
        self, dofs: Indices, matrix: sp.csr_array, function: fem.Function, by: Collection[fem.Function]
    ) -> None:
        super().__init__(dofs, {function}.intersection(by))
        self._matrix, self._function = matrix, function
        self._transpose = sp.csr_array(matrix.T)

    def __call__(self, values: Values) -> Array:
        rows = values.get(self._function, self._function.x.array)
        return (self._matrix @ rows.T).T

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        return Partials({self._function: (self._transpose @ dq_dg.T).T})


class ExpressionValues(NodalValues):
    """A UFL expression, which DOLFINx evaluates at the nodes for each realization in turn."""

    def __init__(
        self,
        parts: list[Component],
        nodes: list[Nodes],
        expression: Expr,
        compiler: FormCompiler,
        by: Collection[fem.Function],
    ) -> None:
        used = symbolic.terminals(expression)
        derivatives = {function: _derivative(expression, function) for function in by if function in used}
        derivatives = {function: dg for function, dg in derivatives.items() if not is_zero(dg)}
        super().__init__(np.concatenate([n.dofs for n in nodes]), derivatives)
        self._mesh = compiler.setup.mesh
        self._cache: StepCache[Array] = StepCache(compiler, compiler.depends_on_time(expression))
        self._variables = [function for function in compiler.variables if function in used]
        # DOLFINx gives a table (cells, points, components). `_entries` are the dofs' flat indices in it.
        points, point = _reference_points(parts, nodes)
        self._cells, self._cell_of = np.unique(np.concatenate([n.cells for n in nodes]), return_inverse=True)
        component = np.repeat(np.arange(len(parts)), [len(n.dofs) for n in nodes])
        self._entries = (self._cell_of * len(points) + point) * len(parts) + component
        self._value = compile_expression(expression, points)
        self._derivatives = {function: compile_expression(dg, points) for function, dg in derivatives.items()}
        self._constant_matrices = {
            function: self._matrices(function, {f: f.x.array.copy() for f in self._variables})
            for function, dg in derivatives.items()
            if not symbolic.terminals(dg) & {*compiler.variables, *compiler.timed}
        }

    def __call__(self, values: Values) -> Array:
        if self._variables:
            return self._evaluated(values)
        return self._cache.get(lambda: self._evaluated(values), 8 * len(self.dofs))

    def _evaluated(self, values: Values) -> Array:
        return np.array([table.ravel()[self._entries] for table in self._tables(self._value, values)])

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        partials = Partials()
        for function in self._derivatives:
            matrices = self._constant_matrices.get(function) or self._matrices(function, values)
            if len(matrices) == 1:
                partials[function] = (matrices[0] @ dq_dg.T).T
            else:
                rows = np.broadcast_to(dq_dg, (len(matrices), dq_dg.shape[1]))
                partials[function] = np.array([m @ row for m, row in zip(matrices, rows, strict=True)])
        return partials

    def _matrices(self, function: fem.Function, values: Values) -> list[sp.csc_array]:
        """(dg/dw)^T for the function w, for each realization or for all."""
        columns = unrolled(function.function_space)[self._cells[self._cell_of]]
        return [
            csr_from_rows(
                columns, table.reshape(-1, columns.shape[1])[self._entries], len(function.x.array)
            ).T
            for table in self._tables(self._derivatives[function], values)
        ]

    def _tables(self, expression: fem.Expression, values: Values) -> list[Array]:
        return [expression.eval(self._mesh, self._cells) for _ in each_realization(self._variables, values)]


class MovedValues(NodalValues):
    """A Python function at the moved points x + W d of each component, with central differences."""

    def __init__(
        self,
        name: str,
        dofs: Indices,
        value: MovedFunction,
        weights: list[sp.csr_array],
        mesh: LevelMesh,
        by: Collection[fem.Function],
    ) -> None:
        super().__init__(dofs, {value.displacement}.intersection(by))
        self._name, self._value, self._vertices = name, value, mesh.vertex_points
        vertices = np.empty(len(mesh.arrays.points), np.int64)
        vertices[mesh.vertex_space.dofmap.list] = mesh.entities(mesh.dimension)
        self._weights = sp.vstack(weights, format="csr")[:, vertices]
        self._components = np.repeat(np.arange(len(weights)), [part.shape[0] for part in weights])
        self._width, self._step = len(weights), _STEP * mesh.group.max(np.ptp(self._vertices, axis=0).max())

    def __call__(self, values: Values) -> Array:
        return np.array([self._at(points) for points in self._points(values)])

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        steps = self._step * np.eye(self._vertices.shape[1])
        slopes = np.array([[self._at(x + h) - self._at(x - h) for h in steps] for x in self._points(values)])
        terms = slopes.swapaxes(1, 2) * dq_dg[..., None] / (2 * self._step)
        return Partials(
            {self._value.displacement: np.array([(self._weights.T @ term).ravel() for term in terms])}
        )

    def _points(self, values: Values) -> list[Array]:
        rows = values[self._value.displacement].reshape(-1, *self._vertices.shape)
        return [self._weights @ (self._vertices + row) for row in rows]

    def _at(self, points: Array) -> Array:
        return numbers_at(self._name, self._value, points, self._width)[
            self._components, np.arange(len(points))
        ]


class MomentValues(NodalValues):
    """g = matrix @ (values at points), for elements whose dofs are moments."""

    def __init__(self, dofs: Indices, matrix: sp.csr_array, at_points: NodalValues) -> None:
        super().__init__(dofs, at_points.sources)
        self._matrix, self._at_points = matrix, at_points

    def __call__(self, values: Values) -> Array:
        return (self._matrix @ self._at_points(values).T).T

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        return self._at_points.pull_back(values, (self._matrix.T @ dq_dg.T).T)


class DistributedValues(NodalValues):
    """Consistent values from each rank's `local` ones. The lowest rank that has a dof supplies its value."""

    def __init__(self, local: NodalValues, index_map: IndexMap) -> None:
        group = index_map.group
        suppliers = np.full(index_map.size, group.size)
        suppliers[local.dofs] = group.rank
        suppliers = index_map.accumulated(suppliers, np.minimum)
        super().__init__(np.flatnonzero(suppliers < group.size), local.sources)
        self._local, self._index_map = local, index_map.subset(self.dofs)
        self._supplied = np.flatnonzero(suppliers[local.dofs] == group.rank)
        self._targets = np.searchsorted(self.dofs, local.dofs[self._supplied])

    def __call__(self, values: Values) -> Array:
        local = self._local(values)
        rows = np.zeros((*local.shape[:-1], len(self.dofs)))
        rows[..., self._targets] = local[..., self._supplied]
        return self._index_map.accumulated(rows)

    def pull_back(self, values: Values, dq_dg: Array) -> Partials:
        local = np.zeros((len(dq_dg), len(self._local.dofs)))
        local[:, self._supplied] = self._index_map.accumulated(dq_dg)[:, self._targets]
        return self._local.pull_back(values, local)


def consistent_values(local: NodalValues, space: fem.FunctionSpace) -> NodalValues:
    """Make the `local` values for a state in `space` consistent across its ranks. Collective."""
    index_map = index_map_of_space(space)
    if index_map.group is SERIAL:
        return local
    result = DistributedValues(local, index_map)
    return ConstantValues(result.dofs, result({})) if isinstance(local, ConstantValues) else result


def _derivative(expression: Expr, function: fem.Function) -> Expr:
    return expand_derivatives(ufl.derivative(expression, function, ufl.TestFunction(function.function_space)))


def _reference_points(parts: list[Component], nodes: list[Nodes]) -> tuple[Array, Indices]:
    """The distinct points of the components' elements, and the index of each node among them."""
    listed = np.concatenate([part.element.points for part in parts])
    points, indices = np.unique(listed, axis=0, return_inverse=True)
    tables = np.split(indices, np.cumsum([len(part.element.points) for part in parts])[:-1])
    return points, np.concatenate([table[n.local] for table, n in zip(tables, nodes, strict=True)])


def nodal_values(
    name: str,
    space: fem.FunctionSpace,
    value: GivenValue,
    wanted: Indices | None,
    compiler: FormCompiler,
    by: Collection[fem.Function],
) -> NodalValues:
    """Interpolate a user's `value` at the `wanted` dofs, or at all, to be differentiated by `by`."""
    interpolation = Interpolation(space, wanted)
    at_points = _at_points(name, interpolation, value, compiler, by)
    if interpolation.matrix is None:
        return at_points
    return MomentValues(interpolation.dofs, interpolation.matrix, at_points)


def _at_points(
    name: str,
    interpolation: Interpolation,
    value: GivenValue,
    compiler: FormCompiler,
    by: Collection[fem.Function],
) -> NodalValues:
    """The values at the points of an interpolation, by the cheapest class that can hold them."""
    parts, nodes = interpolation.parts, interpolation.nodes
    mesh = compiler.setup.mesh
    points = compiler.setup.level_mesh.arrays.points
    dofs = np.concatenate([n.dofs for n in nodes])
    weights = [part.weights(n, len(points)) for part, n in zip(parts, nodes, strict=True)]
    if isinstance(value, MovedFunction):
        return MovedValues(name, dofs, value, weights, compiler.setup.level_mesh, by)
    if not isinstance(value, Expr):
        columns = [numbers_at(name, value, w @ points, len(parts))[i] for i, w in enumerate(weights)]
        return ConstantValues(dofs, np.concatenate(columns))
    if int(np.prod(value.ufl_shape)) != len(parts) and not isinstance(value, ufl.classes.Zero):
        raise InputError(
            f"{name} has the shape {value.ufl_shape}, but its space has {len(parts)} components."
        )
    expression = expand_derivatives(value)
    if isinstance(expression, fem.Function) and compiler.setup.holds(expression) and _is_nodal(expression):
        matrix = _evaluation(name, expression.function_space, mesh, nodes, weights)
        return LinearValues(dofs, matrix, expression, by)
    domains = ufl.domain.extract_domains(expression)
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise InputError(
            f"{name} must be an expression on level.mesh, or a boundary_space function by itself."
        )
    if isinstance(expression, ufl.classes.Zero):
        return ConstantValues(dofs, np.zeros(len(dofs)))
    if not domains and not symbolic.terminals(expression):
        numbers = [float(expression[index](())) for index in np.ndindex(expression.ufl_shape)]
        return ConstantValues(dofs, np.repeat(numbers, [len(n.dofs) for n in nodes]))
    return ExpressionValues(parts, nodes, expression, compiler, by)


def _is_nodal(function: fem.Function) -> bool:
    return all(part.nodal for part in components(function.function_space, "value"))


def _evaluation(
    name: str, source: fem.FunctionSpace, mesh: Mesh, nodes: list[Nodes], weights: list[sp.csr_array]
) -> sp.csr_array:
    """The matrix that evaluates each component of a function of `source` at its `nodes` on `mesh`."""
    blocks = []
    for part, targets, weight in zip(nodal_components(source, name), nodes, weights, strict=True):
        cells = targets.cells if source.mesh is mesh else containing_entities(weight, part.vertices)
        if cells.min(initial=0) < 0:
            raise InputError(f"{name} lives on a boundary_space that does not cover its region. Set `on`.")
        blocks.append(part.evaluation(cells, weight, space_size(source)))
    return sp.vstack(blocks, format="csr")
