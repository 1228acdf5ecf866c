"""What a user's model function gets: one mesh, its regions, and the random inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from fem_robust.errors import InputError
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.fields.inputs import describe_law
from fem_robust.fields.laws import is_field
from fem_robust.meshing.arrays import Indices


@dataclass(frozen=True)
class Dirichlet:
    """A condition from `Level.dirichlet`, on degrees of freedom in the numbering of the whole state."""

    space: Any
    value: Any
    dofs: Indices


@dataclass(frozen=True)
class BoundaryMesh:
    """The mesh of a boundary space. `cells` gives its cell for each facet of the level, or -1."""

    mesh: Any
    entity_map: Any
    cells: Indices


class Domains(list[tuple[int, Indices]]):
    """Numbered sets of integration entities. DOLFINx wants one such object for all measures of a type."""

    def ufl_id(self) -> int:
        """What UFL tells these objects apart by."""
        return id(self)

    def number(self, entities: Indices) -> int:
        """The number of a set, which is added if it is new."""
        for number, known in self:
            if np.array_equal(known, entities):
                return number
        self.append((len(self) + 1, entities))
        return len(self)


class Level:
    """One level of the hierarchy. A region is a name, a tag, a function of `x`, or a list of those.

    Attributes:
        mesh: The DOLFINx mesh, whole on this rank.
        index: 0 for the coarsest level.
    """

    def __init__(self, mesh: LevelMesh, index: int) -> None:
        self.mesh: Any = mesh.mesh
        self.index, self._mesh = index, mesh
        self._domains = {kind: Domains() for kind in ("cell", "exterior_facet", "interior_facet")}
        self._boundaries: list[BoundaryMesh] = []
        self._inputs: dict[str, Any] = {}
        self._laws: dict[str, Any] = {}

    def dx(self, region: Any = None) -> Any:
        """The UFL measure of the cells in `region`, or of all. A function is asked at their midpoints."""
        return self._measure("cell", region)

    def ds(self, region: Any = None) -> Any:
        """The UFL measure of the boundary facets in `region`, or of all."""
        return self._measure("exterior_facet", region)

    def dirichlet(self, V: Any, value: Any, on: Any = None) -> Dirichlet:
        """A Dirichlet condition. Where conditions meet, the later one in `bcs` holds.

        Args:
            V: The state's space, or a subspace such as `W.sub(0)`.
            value: A number, a tuple of numbers, a function of `x`, or a UFL expression, which may hold
                random inputs and the time. With the control, this is a Dirichlet control.
            on: A region of facets, or failing that of edges or points; the whole boundary by default.
        """
        if not isinstance(V, fem.FunctionSpace) or V.mesh is not self.mesh:
            raise InputError("dirichlet: V must be the state's space, or a subspace of it, on level.mesh.")
        dimension, entities = self._constrained(on)
        self.mesh.topology.create_connectivity(dimension, self._mesh.dimension)
        nodes, size = fem.locate_dofs_topological(V, dimension, entities), V.dofmap.bs
        if not len(nodes):
            raise InputError(
                "dirichlet: the space has no degrees of freedom on that region. "
                "With a discontinuous space, impose the condition in the residual."
            )
        return Dirichlet(V, value, (size * nodes[:, None] + np.arange(size)).ravel())

    def boundary_space(self, region: Any, element: Any) -> Any:
        """A space on the boundary facets in `region`, for a control. Integrate it with `ds(region)`.

        `element` is as for `fem.functionspace`, such as `("Lagrange", 1)`. In one dimension the boundary
        is a point, and a real element on `mesh` takes the place of this space.
        """
        dimension = self._mesh.dimension - 1
        if dimension == 0:
            raise InputError("boundary_space needs two or three dimensions. In one, use a real element.")
        facets = self._region("exterior_facet", region)
        submesh, entity_map = dolfinx.mesh.create_submesh(self.mesh, dimension, facets)[:2]
        cells = np.arange(len(facets), dtype=np.int32)
        inverse = np.full(len(self._mesh.entities(dimension)), -1)
        inverse[entity_map.sub_topology_to_topology(cells, False)] = cells
        self._boundaries.append(BoundaryMesh(submesh, entity_map, inverse))
        return fem.functionspace(submesh, element)

    def random(self, name: str, law: Any) -> Any:
        """A UFL coefficient that takes each realization. Inputs with different names are independent.

        Args:
            name: The same name on each level, and in each call, is the same input.
            law: A `Gaussian` or `LogNormal` field, or a frozen `scipy.stats` distribution for one number.
        """
        if not isinstance(name, str):
            raise InputError(f"random: name must be a string, not {name!r}.")
        if name not in self._inputs:
            if is_field(law):
                space = self._mesh.vertex_space
            else:
                space = fem.functionspace(self.mesh, basix.ufl.real_element(self.mesh.basix_cell()))
            self._inputs[name], self._laws[name] = fem.Function(space, name=name), law
        elif describe_law(name, law) != describe_law(name, self._laws[name]):
            raise InputError(f"random: {name!r} is declared twice with different laws. Use two names.")
        return self._inputs[name]

    @property
    def _meshes(self) -> list[Any]:
        """The level's mesh, and those of its boundary spaces."""
        return [self.mesh, *(boundary.mesh for boundary in self._boundaries)]

    def _measure(self, kind: str, region: Any) -> Any:
        return self._measure_of(
            kind, "everywhere" if region is None else self._number(kind, self._region(kind, region))
        )

    def _measure_of(self, kind: str, number: int | str) -> Any:
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=number, subdomain_data=self._domains[kind])

    def _number(self, kind: str, entities: Indices) -> int:
        topology, dimension = self.mesh.topology, self._mesh.dimension
        if kind != "cell":
            topology.create_connectivity(dimension - 1, dimension)
            topology.create_connectivity(dimension, dimension - 1)
        integral_type = getattr(fem.IntegralType, kind)
        return self._domains[kind].number(fem.compute_integration_domains(integral_type, topology, entities))

    def _region(self, kind: str, region: Any, tags: Any = None) -> Indices:
        """The cells or facets that an integral of a kind covers in a region. It must not be empty."""
        mesh = self._mesh
        if tags is not None:
            entities = tags.find(region)
        elif region is None:
            entities = mesh.boundary
        else:
            entities = mesh.find(region, mesh.dimension - (kind != "cell"))
        if kind != "cell":
            entities = entities[np.isin(entities, mesh.boundary, invert=kind == "interior_facet")]
        if not len(entities):
            what = {"cell": "cells", "exterior_facet": "boundary facets", "interior_facet": "interior facets"}
            raise self._empty(region, what[kind])
        return entities

    def _constrained(self, region: Any) -> tuple[int, Indices]:
        mesh = self._mesh
        facets = mesh.dimension - 1
        if region is None:
            return facets, mesh.boundary
        if callable(region):
            dimensions = [facets, 0]
        else:
            dimensions = [d for d in range(facets, -1, -1) if mesh.named(region, d)] or [facets]
        for dimension in dimensions:
            if len(entities := mesh.find(region, dimension)):
                return dimension, entities
        raise self._empty(region, "facets or vertices")

    def _empty(self, region: Any, what: str) -> InputError:
        if callable(region):
            label = f"given by the function {getattr(region, '__name__', region)}"
            remedy = "A function is asked at midpoints: widen it, refine the coarsest mesh, or name a group."
        else:
            label, remedy = repr(region), "Check that group in the mesh."
        return InputError(f"The region {label} is empty: it has no {what} on level {self.index}. {remedy}")
