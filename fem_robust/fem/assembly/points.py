"""The integrals of `level.dP`: sums over points anywhere in the mesh, by NumPy for a whole batch at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement, classes

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.assembly import pointwise
from fem_robust.fem.assembly.dofmaps import space_size, unrolled
from fem_robust.fem.assembly.orientation import orientations, transformation
from fem_robust.fem.assembly.pointwise import Leaf, Parameter, Program, Step, unsupported
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.measures import Points
from fem_robust.fem.modeling.records import Gauges
from fem_robust.fem.modeling.sources import Data


class PointKernel:
    """Evaluates point integrals whose programs have equal steps, each with its own points and parameters.

    Intermediate arrays have the axes (realization, point, test function, trial function), and broadcast.

    Attributes:
        dofs: For each argument of the form, the dofs of the cell of each point.
    """

    def __init__(
        self, parts: Sequence[tuple[Program, Points]], arguments: Sequence[ufl.Argument], mesh: Mesh
    ) -> None:
        self._mesh, self._arguments = mesh, list(arguments)
        self._programs = [program for program, _ in parts]
        self._counts = [len(points.cells) for _, points in parts]
        self._points = Points.joined(points for _, points in parts)
        self.count = len(self._points.cells)
        self.dofs = [self._dofs(argument.ufl_function_space()) for argument in arguments]
        # The values of the leaves that never change, and the matrices from dofs or readings to the points.
        self._fixed: dict[Leaf, Array] = {}
        self._matrices: dict[Leaf, sp.csr_array] = {}
        self._gauges: dict[Leaf, sp.csr_array] = {}
        self._steps = steps = self._programs[0].steps
        for step in steps:
            if isinstance(step, Leaf):
                self._tabulate(step)
        self._linear = set(pointwise.dependents(steps, lambda leaf: leaf.terminal in self._arguments))
        self._varying = pointwise.dependents(
            steps, lambda leaf: leaf not in self._fixed or leaf.terminal in self._arguments
        )
        self._folded: tuple[list[float], dict[int, Array]] | None = None

    def tensors(self, values: Mapping[fem.Function, Array]) -> Array:
        """The element tensors of all points in a row, for each realization or for all."""
        result = self._results(values, self._varying)[len(self._steps) - 1]
        widths = [*(dofs.shape[1] for dofs in self.dofs), 1, 1][:2]
        return np.broadcast_to(result, (len(result), self.count, *widths)).reshape(len(result), -1)

    def vector(self, values: Mapping[fem.Function, Array], weights: Array) -> Array:
        """Assemble a linear form with `weights` (realizations, points), without forming element tensors."""
        results = self._results(values, [index for index in self._varying if index not in self._linear])
        factors = pointwise.transposed(self._steps, self._linear, results, weights[..., None, None])
        return np.sum([(self._matrices[leaf].T @ factor[..., 0, 0].T).T for leaf, factor in factors], axis=0)

    def _results(self, values: Mapping[fem.Function, Array], indices: Sequence[int]) -> dict[int, Array]:
        def value_of(step: Leaf | Parameter) -> Array:
            if isinstance(step, Parameter):
                numbers = [program.parameter(step) for program in self._programs]
                return _along_points(np.repeat(numbers, self._counts if len(numbers) > 1 else 1))
            if step in self._fixed:
                return self._fixed[step]
            if step in self._gauges:
                column = _flat_index(step.component, step.terminal.ufl_shape)
                return _along_points(self._gauges[step] @ step.terminal.source.values[:, column])
            rows = np.atleast_2d(values.get(step.terminal, step.terminal.x.array))
            return np.ascontiguousarray((self._matrices[step] @ rows.T).T)[..., None, None]

        # The steps that hold no function, such as the geometry, are run again only if a constant changes.
        parameters = [number for program in self._programs for number in program.parameters()]
        if self._folded is None or self._folded[0] != parameters:
            last, fixed = len(self._steps) - 1, dict[int, Array]()
            pointwise.run(self._steps, sorted({*range(last + 1)} - {*self._varying}), value_of, fixed)
            used = {last}.union(*(getattr(self._steps[index], "operands", ()) for index in self._varying))
            self._folded = parameters, {index: fixed[index] for index in used.intersection(fixed)}
        results = self._folded[1].copy()
        pointwise.run(self._steps, indices, value_of, results)
        return results

    def _dofs(self, space: fem.FunctionSpace) -> Indices:
        if space.mesh is not self._mesh or space.ufl_element().is_quadrature:
            raise InputError("dP: a function of a boundary_space or quadrature element has no point values.")
        return unrolled(space)[self._points.cells]

    def _tabulate(self, leaf: Leaf) -> None:
        terminal = leaf.terminal
        if isinstance(terminal, classes.GeometricQuantity):
            self._fixed[leaf] = _along_points(self._geometry(leaf))
            return
        if isinstance(terminal, Gauges) and not leaf.derivatives:
            terminal.source.covering(self._points.coordinates)
            self._gauges[leaf] = terminal.source.weights(self._points.coordinates)
            return
        if isinstance(terminal, Data) and (exact := self._exact(terminal, leaf)) is not None:
            self._fixed[leaf] = _along_points(exact)
            return
        space = terminal.ufl_function_space()
        dofs = self._dofs(space)
        table = _basis_at(space, self._points, leaf)
        if isinstance(terminal, ufl.Argument):
            other_argument_axis = 3 - self._arguments.index(terminal)
            self._fixed[leaf] = np.expand_dims(table, (0, other_argument_axis))
        starts, shape = np.arange(0, dofs.size + 1, dofs.shape[1]), (self.count, space_size(space))
        self._matrices[leaf] = sp.csr_array((table.ravel(), dofs.ravel(), starts), shape=shape, copy=True)
        self._matrices[leaf].eliminate_zeros()

    def _exact(self, data: Data, leaf: Leaf) -> Array | None:
        """`Data` at the points themselves: its interpolant could not fit two sensors in one cell."""
        values = None if leaf.derivatives else data.exact(self._points.coordinates)
        if values is None:
            data.require_cover(self._points.cells)
            return None
        return values[:, _flat_index(leaf.component, data.ufl_shape)]

    def _geometry(self, leaf: Leaf) -> Array:
        quantity, component, derivatives = leaf
        cell_type, geometry = self._mesh.basix_cell(), self._mesh.geometry
        corners = geometry.x[geometry.dofmaps[0][self._points.cells]]
        if isinstance(quantity, classes.SpatialCoordinate) and not derivatives:
            return self._points.coordinates[:, component[0]]
        if isinstance(quantity, classes.SpatialCoordinate | classes.Jacobian):
            shapes = self._mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
            table = _tabulated(shapes, self._points.reference, (*component[1:], *derivatives))
            return (table * (corners - corners[:, :1])[..., component[0]]).sum(axis=1)
        if isinstance(quantity, classes.CellVertices):
            return corners[(..., *component)]
        if isinstance(quantity, classes.CellEdgeVectors):
            start, end = basix.topology(cell_type)[1][component[0]]
            return corners[:, end, component[1]] - corners[:, start, component[1]]
        if isinstance(quantity, classes.ReferenceCellVolume):
            return np.array([basix.cell.volume(cell_type)])
        if isinstance(quantity, classes.ReferenceNormal) and self._points.facets.min() >= 0:
            return basix.cell.facet_outward_normals(cell_type)[self._points.facets, component[0]]
        raise unsupported(quantity)


def _basis_at(space: fem.FunctionSpace, points: Points, leaf: Leaf) -> Array:
    """One component of each basis function (points, functions), before the map from the reference cell."""
    element = space.ufl_element()
    component = _flat_index(leaf.component, element.reference_value_shape)
    scalar, offset, stride = element.get_component_element(component)
    table = np.zeros((len(points.cells), space.element.space_dimension))
    values = _tabulated(scalar, points.reference, leaf.derivatives)
    table[:, offset + stride * np.arange(values.shape[1])] = values
    codes = orientations(space, points.cells)
    for code in np.unique(codes[codes > 0]).tolist():
        table[codes == code] = table[codes == code] @ transformation(element, code).T
    return table


def _flat_index(component: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(component, shape)) if component else 0


def _tabulated(scalar: AbstractFiniteElement, reference: Array, derivatives: tuple[int, ...]) -> Array:
    counts = np.bincount(derivatives, minlength=reference.shape[1]).tolist()
    return scalar.tabulate(len(derivatives), reference)[basix.index(*counts)].reshape(len(reference), -1)


def _along_points(values: Array) -> Array:
    return values.reshape(1, -1, 1, 1)


def point_kernels(form: ufl.Form, setup: LevelSetup) -> list[PointKernel]:
    """The kernels of a prepared form of point integrals. Integrals that differ only in numbers share one."""
    by_steps: dict[tuple[Step, ...], list[tuple[Program, Points]]] = defaultdict(list)
    for integral in form.integrals():
        program = Program(integral.integrand())
        points = setup.measures.points_of(integral)
        if len(points.cells):
            by_steps[tuple(program.steps)].append((program, points))
    return [PointKernel(parts, form.arguments(), setup.mesh) for parts in by_steps.values()]
