"""Values that are prescribed for degrees of freedom of the state: Dirichlet data and initial values."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.fem.assembly.jit import compile_expression
from fem_robust.fem.modeling.level import Dirichlet
from fem_robust.fem.spaces.interpolation import numbers_at
from fem_robust.fem.spaces.nodes import components
from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.refinement import containing, weighted


class Prescribed:
    """Fixed numbers for some degrees of freedom. Subclasses let them depend on the variables.

    Attributes:
        dofs: The degrees of freedom, in the order of the values.
        control_degree: The polynomial degree of the values in the control.
    """

    control_degree: float = 0

    def __init__(self, dofs: Indices, numbers: Array | None = None) -> None:
        self.dofs, self._numbers = dofs, numbers

    def __call__(self, values: Values) -> Array:
        """The values, as one row or one for each realization."""
        assert self._numbers is not None
        return self._numbers

    def pull_back(self, values: Values, source: Array) -> Array:
        """The derivatives of `source[i] @ self(values)[i]` by the control, if `control_degree` is not 0."""
        raise NotImplementedError


class _Linear(Prescribed):
    """A sparse matrix times a function."""

    def __init__(self, dofs: Indices, matrix: sp.csr_array, function: Any, control: Any) -> None:
        super().__init__(dofs)
        self._matrix, self._function = matrix, function
        self._transpose = sp.csr_array(matrix.T)
        self.control_degree = int(function is control)

    def __call__(self, values: Values) -> Array:
        return (self._matrix @ values.get(self._function, self._function.x.array).T).T

    def pull_back(self, values: Values, source: Array) -> Array:
        return (self._transpose @ source.T).T


class _Plain(Prescribed):
    """A DOLFINx condition, asked anew each time since its value may be the time."""

    def __init__(self, condition: Any, size: int) -> None:
        super().__init__(condition.dof_indices()[0])
        self._condition, self._scratch = condition, np.zeros(size)

    def __call__(self, values: Values) -> Array:
        self._condition.set(self._scratch)
        return self._scratch[self.dofs]


class _Evaluated(Prescribed):
    """A UFL expression, evaluated at the nodes for each realization in turn."""

    def __init__(
        self, parts: list[Any], nodes: list[Any], expression: Any, forms: Forms, control: Any
    ) -> None:
        super().__init__(np.concatenate([dofs for dofs, _, _ in nodes]))
        self._mesh, self._control = forms.level.mesh, control
        self._variables = [
            function for function in forms.variables if function in symbolic.terminals(expression)
        ]
        self._cells, slots = np.unique(np.concatenate([cells for _, cells, _ in nodes]), return_inverse=True)
        points, indices = np.unique(
            np.concatenate([p.element.points for p in parts]), axis=0, return_inverse=True
        )
        tables = np.split(indices, np.cumsum([len(part.element.points) for part in parts])[:-1])
        point = np.concatenate([table[places] for table, (_, _, places) in zip(tables, nodes, strict=True)])
        component = np.repeat(np.arange(len(parts)), [len(dofs) for dofs, _, _ in nodes])
        self._entries = (slots * len(points) + point) * len(parts) + component
        self._value = compile_expression(expression, points)
        self.control_degree = symbolic.degree(expression, [control])
        if self.control_degree:
            direction = ufl.TestFunction(control.function_space)
            self._slope = compile_expression(
                expand_derivatives(ufl.derivative(expression, control, direction)), points
            )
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

    def _each(self, expression: Any, values: Values) -> list[Array]:
        arrays = [np.atleast_2d(values[function]) for function in self._variables]
        tables = []
        for sample in range(max(map(len, arrays), default=1)):
            for function, rows in zip(self._variables, arrays, strict=True):
                function.x.array[:] = rows[sample % len(rows)]
            tables.append(expression.eval(self._mesh, self._cells))
        return tables


def prescribe(
    name: str, space: Any, value: Any, wanted: Indices | None, forms: Forms, control: Any
) -> Prescribed:
    """Interpolate a user's `value` at the `wanted` degrees of freedom of a space, or at all."""
    parts, points = components(space, "state"), forms.level._mesh.arrays.points
    nodes = [part.nodes(wanted) for part in parts]
    dofs = np.concatenate([own for own, _, _ in nodes])
    weights = [
        part.weights(cells, places, len(points))
        for part, (_, cells, places) in zip(parts, nodes, strict=True)
    ]
    if not isinstance(value, ufl.core.expr.Expr):
        columns = [numbers_at(name, value, w @ points, len(parts))[i] for i, w in enumerate(weights)]
        return Prescribed(dofs, np.concatenate(columns))
    if int(np.prod(value.ufl_shape)) != len(parts) and not isinstance(value, ufl.classes.Zero):
        raise InputError(
            f"{name} has the shape {value.ufl_shape}, but its space has {len(parts)} components."
        )
    value = expand_derivatives(value)
    if isinstance(value, fem.Function) and any(
        value.function_space.mesh is mesh for mesh in forms.level._meshes
    ):
        blocks = []
        for source, (_, cells, _), weight in zip(
            components(value.function_space, name), nodes, weights, strict=True
        ):
            if value.function_space.mesh is not space.mesh:
                cells = containing(weight, source.vertices)
            if cells.min(initial=0) < 0:
                raise InputError(
                    f"{name} lives on a boundary_space that does not cover its region. Set `on`."
                )
            blocks.append(source.evaluation(cells, weight, len(value.x.array)))
        return _Linear(dofs, sp.vstack(blocks, format="csr"), value, control)
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(
            f"{name} must be an expression on level.mesh, or a boundary_space function by itself."
        )
    if isinstance(value, ufl.classes.Zero):
        return Prescribed(dofs, np.zeros(len(dofs)))
    return _Evaluated(parts, nodes, value, forms, control)


def _is_part(space: Any, whole: Any) -> bool:
    """Whether a C++ space is `whole`, a subspace of it, or a second space that numbers its entries alike."""
    if whole.contains(space):
        return True
    alike = space.mesh is whole.mesh and space.element.signature == whole.element.signature
    return alike and not space.component() and np.array_equal(space.dofmap.map(), whole.dofmap.map())


def condition(bc: Any, state: Any, forms: Forms, control: Any) -> Prescribed:
    """One entry of a model's `bcs`."""
    if not isinstance(bc, Dirichlet | fem.DirichletBC):
        raise InputError(f"bcs must hold conditions from level.dirichlet or fem.dirichletbc, not {bc!r}.")
    space = bc.space._cpp_object if isinstance(bc, Dirichlet) else bc.function_space
    if not _is_part(space, state.function_space._cpp_object):
        raise InputError(
            "bcs holds a condition that is not on the space of the state, or on a subspace of it."
        )
    if isinstance(bc, Dirichlet):
        return prescribe("The Dirichlet value", bc.space, bc.value, bc.dofs, forms, control)
    plain = _Plain(bc, space_size(state.function_space))
    variable = next((function for function in forms.variables if function._cpp_object is bc.g), None)
    if variable is None:
        return plain
    # The condition copies entries of a variable. Letting that hold its own indices shows which.
    saved = variable.x.array.copy()
    variable.x.array[:] = np.arange(len(saved))
    columns = plain({}).astype(np.int64)[:, None]
    variable.x.array[:] = saved
    return _Linear(plain.dofs, weighted(columns, np.ones(columns.shape), len(saved)), variable, control)
