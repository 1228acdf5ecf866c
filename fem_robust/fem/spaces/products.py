"""The inner product of the controls of a level, and their prolongation where they act on part of the mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives

from fem_robust.adapter import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import assembler
from fem_robust.fem.assembly.compiler import Forms
from fem_robust.fem.spaces.nodes import components


def is_nodal(space: Any) -> bool:
    """Whether a function of a space lies between its nodal values, so that bounds on those bound it."""
    return all(part.element.degree <= 1 for part in components(space, "control"))


def mass_matrix(space: Any, forms: Forms) -> sp.csr_array:
    """The matrix of the L2 product."""
    form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
    return assembler(expand_derivatives(form), forms).matrix({})


class ControlProduct:
    """The L2 product of the controls. Up to first order it is lumped, so that restriction preserves bounds.

    A control on the whole mesh may act only on a subdomain, or only on the boundary. Its gradient then jumps
    there, or grows with refinement, and the levels would differ far more than their states do. So the
    entries that act are measured over that support, and transferred apart from the rest.

    Args:
        control: The control.
        forms: The level's forms.
        integrals: The prepared integrals that tie the control's entries to each other or to the state.
        read: A mask of the entries that Dirichlet conditions read, or `None` if an initial value reads them.

    Attributes:
        mass: The matrix of the product.
        to_whole: The factors that turn a gradient in this product into one in that of the whole mesh.
    """

    def __init__(self, control: Any, forms: Forms, integrals: list[Any], read: Any) -> None:
        self._space, self._forms = control.function_space, forms
        self._acting: Any = None
        self.to_whole: Array | float = 1.0
        if not is_nodal(self._space):
            self.mass = mass_matrix(self._space, forms)
            return
        weights = whole = self._lumped(ufl.dx(self._space.mesh))
        spread = self._space.mesh is forms.level.mesh and not control.ufl_element().is_real
        if spread and read is not None and (support := self._support(integrals, read)) is not None:
            own = self._lumped(support)
            self._acting = own / whole > 1e-9 * (own / whole).max()
            weights = np.where(self._acting, own, whole)
            self.to_whole = weights / whole
        self.mass = sp.diags_array(weights, format="csr")

    def _lumped(self, measure: Any) -> Array:
        test = ufl.TestFunction(self._space)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        return assembler(symbolic.prepared(total * measure, self._forms.level), self._forms)({})[0]

    def _support(self, integrals: list[Any], read: Any) -> Any:
        """The measure of where the control acts, if that is a subdomain or a part of the boundary."""
        level, mesh = self._forms.level, self._forms.level._mesh
        kinds = {integral.integral_type() for integral in integrals} | (
            {"exterior_facet"} if read.any() else set()
        )
        if kinds not in ({"cell"}, {"exterior_facet"}):
            return None
        kind, parts = kinds.pop(), list[Any]()
        for integral in integrals:
            entities: Any = dict(level._domains[kind]).get(integral.subdomain_id())
            if kind == "exterior_facet":
                entities = (
                    mesh.boundary if entities is None else self._forms.facets(entities[::2], entities[1::2])
                )
            parts.append(entities)
        if read.any():
            touched = np.zeros(len(mesh.arrays.points), bool)
            for part in components(self._space, "control"):
                touched[part.vertices[np.broadcast_to(read[part.dofs], part.vertices.shape)]] = True
            parts.append(mesh.boundary[touched[mesh.entities(mesh.dimension - 1)[mesh.boundary]].all(axis=1)])
        if any(part is None for part in parts) or not len(entities := np.unique(np.concatenate(parts))):
            return None
        return level._measure_of(kind, level._number(kind, entities.astype(np.int32)))

    def prolongation(self, interpolation: sp.csr_array, coarser: ControlProduct, idle: Any) -> sp.csr_array:
        """The interpolation from the `coarser` level, less what must not be transferred.

        The `idle` entries of that level have no effect, as at a corner with another condition, while their
        neighbours on this level do. A coarse problem would see a slope there and no curvature, and run away.
        """
        matrix = interpolation.copy()
        rows, columns = matrix.tocoo().coords
        if self._acting is not None and coarser._acting is not None:
            matrix.data[self._acting[rows] != coarser._acting[columns]] = 0
            # This keeps restriction an average. It changes nothing where the support is made of coarse cells.
            reached = matrix.T @ self.mass.diagonal()
            matrix.data *= (coarser.mass.diagonal() / np.where(reached > 0, reached, 1))[columns]
        matrix.data[idle[columns]] = 0
        return matrix
