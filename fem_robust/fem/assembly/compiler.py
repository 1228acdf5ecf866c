"""The forms of a level: what varies in them, and their compilation on each mesh that they touch."""

from typing import Any

import ufl

from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.jit import compile_form
from fem_robust.fem.modeling.level import Level
from fem_robust.meshing.arrays import Indices


class Forms:
    """Compiles the forms of one level.

    Args:
        level: The level.
        variables: The functions that differ between calls.
        time: The constant that does, if any.
        tuned: If false, every form takes the plain path.
    """

    def __init__(self, level: Level, variables: list[Any], time: Any, tuned: bool) -> None:
        self.level, self.variables, self.time, self.tuned = level, variables, time, tuned

    def affine(self, form: Any) -> bool:
        """Whether a form is affine in all variables together, and does not depend on the time."""
        timeless = self.time not in symbolic.terminals(form)
        return timeless and symbolic.degree(form, self.variables) <= 1

    def compiled(self, form: Any) -> list[tuple[Any, Any, Any]]:
        """The part of a form on each mesh that it is integrated over: the UFL, its compilation, the mesh."""
        boundaries, parts = self.level._boundaries, []
        for mesh in self.level._meshes:
            if integrals := [i for i in form.integrals() if i.ufl_domain() == mesh.ufl_domain()]:
                part = form if len(integrals) == len(form.integrals()) else ufl.Form(integrals)
                maps = [
                    self._checked_map(boundary, part) for boundary in boundaries if mesh is self.level.mesh
                ]
                parts.append((part, compile_form(part, [entry for entry in maps if entry is not None]), mesh))
        return parts

    def facets(self, cells: Any, local: Any) -> Indices:
        """The numbers of facets that are given by a cell and their place in it."""
        topology = self.level.mesh.topology
        topology.create_connectivity(topology.dim, topology.dim - 1)
        links = topology.connectivity(topology.dim, topology.dim - 1)
        return links.array[links.offsets[cells] + local]

    def _checked_map(self, boundary: Any, form: Any) -> Any:
        """The entity map of a boundary space that the form uses. DOLFINx would read past its end."""
        domain, found = boundary.mesh.ufl_domain(), None
        for integral in form.integrals():
            if domain not in ufl.domain.extract_domains(integral.integrand()):
                continue
            found, facets = boundary.entity_map, None
            if integral.integral_type() == "exterior_facet":
                pairs = dict(integral.subdomain_data()).get(integral.subdomain_id())
                facets = self.level._mesh.boundary if pairs is None else self.facets(pairs[::2], pairs[1::2])
            if facets is None or (boundary.cells[facets] < 0).any():
                raise InputError(
                    "A function of a boundary_space is integrated beyond its region. "
                    "Use level.ds(region) with the region of that space."
                )
        return found
