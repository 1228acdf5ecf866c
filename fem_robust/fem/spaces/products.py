"""The L2 inner product of a control on one level, and the prolongation that suits that product."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask
from fem_robust.fem.spaces import nonnested
from fem_robust.fem.spaces.nodes import nodal_components
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.parallel.index_map import sum_restriction

# Dof i acts if the fraction int_support phi_i / int phi_i exceeds this times the largest such fraction.
_ROUNDING = 1e-9


def is_lowest_order(space: fem.FunctionSpace) -> bool:
    """Whether a space has degree 0 or 1, so that bounds on a function's dofs bound the function."""
    return all(part.element.degree <= 1 for part in nodal_components(space, "control"))


def mass_matrix(space: fem.FunctionSpace, compiler: FormCompiler) -> sp.csr_array:
    form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
    return assembler(expand_derivatives(form), compiler).matrix({})


def block_diagonal(blocks: list[sp.csr_array]) -> sp.csr_array:
    if not blocks:
        return sp.csr_array((0, 0))
    return blocks[0] if len(blocks) == 1 else sp.csr_array(sp.block_diag(blocks, format="csr"))


class ControlProduct:
    """The L2 product of one control. Up to degree 1 it is lumped, so that restriction preserves bounds.

    A control on the whole mesh may act only on a *support*: a subdomain, or a part of the boundary. Its L2
    gradient then jumps there, or grows with refinement, and the levels would differ far more than their
    states do. So a dof that acts has as its mass the integral of its basis function over the support alone,
    and the prolongation does not mix such dofs with the others.

    Args:
        integrals: The integrals that hold the control, other than penalties without a gradient.
        read: A mask of the control's dofs on which Dirichlet values depend. It is `None` if the
            initial value holds the control, which then acts on the whole mesh.

    Attributes:
        mass: The additive matrix of the product.
        acting: A mask of the dofs that act, or `None` if there is no such support.
        to_l2_gradient: The factors from a gradient in this product to the L2 gradient on the whole mesh.
    """

    def __init__(
        self, control: fem.Function, compiler: FormCompiler, integrals: list[ufl.Integral], read: Mask | None
    ) -> None:
        self._space, self._compiler = control.function_space, compiler
        self._index_map, self._group = index_map_of_space(self._space), compiler.group
        self.acting: Mask | None = None
        self.to_l2_gradient: Array | float = 1.0
        if not is_lowest_order(self._space):
            self.mass = mass_matrix(self._space, compiler)
            return
        weights = whole = self._lumped(ufl.dx(self._space.mesh))
        is_field = self._space.mesh is compiler.setup.mesh and not control.ufl_element().is_real
        support = self._support(integrals, read) if is_field and read is not None else None
        if support is not None:
            on_support = self._lumped(support)
            fraction = on_support / whole
            self.acting = fraction > _ROUNDING * self._group.max(fraction.max())
            weights = np.where(self.acting, on_support, whole)
            self.to_l2_gradient = weights / whole
        self.mass = sp.diags_array(self._index_map.ghosts_zeroed(weights), format="csr")

    def _lumped(self, measure: ufl.Measure) -> Array:
        """The integral of each basis function."""
        test = ufl.TestFunction(self._space)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        form = symbolic.prepared(total * measure, self._compiler.setup)
        return self._index_map.accumulated(assembler(form, self._compiler)({})[0])

    def _support(self, integrals: list[ufl.Integral], read: Mask) -> ufl.Measure | None:
        """The measure of where the control acts, if that is a subdomain or a part of the boundary."""
        measures = self._compiler.setup.measures
        kinds = {integral.integral_type() for integral in integrals}
        if is_dirichlet_value := self._group.any(read.any()):
            kinds.add("exterior_facet")
        if kinds not in ({"cell"}, {"exterior_facet"}):
            return None
        kind = kinds.pop()
        parts = []
        for integral in integrals:
            part = measures.cells_of(integral) if kind == "cell" else measures.facets_of(integral)
            if part is None:  # The integral covers the whole mesh.
                return None
            parts.append(part)
        if is_dirichlet_value:
            parts.append(self._facets_within(read))
        entities = np.unique(np.concatenate(parts))
        if not self._group.any(len(entities)):
            return None
        return measures.of_entities(kind, entities.astype(np.int32))

    def _facets_within(self, mask: Mask) -> Indices:
        """The boundary facets at all of whose vertices the control has a dof in the mask."""
        mesh = self._compiler.setup.level_mesh
        touched = np.zeros(len(mesh.arrays.points), bool)
        for part in nodal_components(self._space, "control"):
            masked = np.broadcast_to(mask[part.dofs], part.vertices.shape)
            touched[part.vertices[masked]] = True
        corners = mesh.entities(mesh.dimension - 1)[mesh.boundary]
        return mesh.boundary[touched[corners].all(axis=1)]

    def prolongation(
        self, interpolation: sp.csr_array, coarser: ControlProduct, idle: Mask, averaging: bool
    ) -> sp.csr_array:
        """Adapt the `interpolation` from the `coarser` level to this product.

        Args:
            idle: A mask of the coarse dofs without effect, as where another Dirichlet condition overrides a
                corner. Their columns are zeroed. Otherwise MG/OPT's correction from their fine neighbours
                would make the coarse objective linear in them, and unbounded.
            averaging: Whether the restriction must be a weighted average, as it is between nested meshes.
        """
        nested = self._compiler.setup.level_mesh.interpolation is not None
        has_support = self.acting is not None and coarser.acting is not None
        balance = not nested and (averaging or has_support) and is_lowest_order(self._space)
        matrix = nonnested.averaging_pattern(coarser._space, self._space) if balance else interpolation.copy()
        rows, columns = matrix.tocoo().coords
        if self.acting is not None and coarser.acting is not None:
            matrix.data[self.acting[rows] != coarser.acting[columns]] = 0
        if balance or has_support:
            # On nested meshes this changes nothing where the support is made of coarse cells.
            sum_over_ranks = partial(sum_restriction, fine=self._index_map, coarse=coarser._index_map)
            weights = coarser._index_map.accumulated(coarser.mass.diagonal()), self.mass.diagonal()
            nonnested.balance(matrix, *weights, sum_over_ranks, scale_rows=balance)
        matrix.data[idle[columns]] = 0
        return matrix
