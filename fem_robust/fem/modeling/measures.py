"""From the regions that users name to the entities that DOLFINx integrates over or constrains."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from fem_robust.errors import InputError
from fem_robust.fem.modeling.meshes import LevelMesh, Region
from fem_robust.meshing.arrays import Indices

_ENTITIES = {"cell": "cells", "exterior_facet": "boundary facets", "interior_facet": "interior facets"}


class IntegrationDomains(list[tuple[int, Indices]]):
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


class Measures:
    """The measures of one level. A `kind` is UFL's integral type, such as "exterior_facet".

    Attributes:
        domains: For each kind, the sets of entities that have been asked for.
    """

    def __init__(self, mesh: LevelMesh, level: int) -> None:
        self._mesh, self._level = mesh, level
        self.domains = {kind: IntegrationDomains() for kind in _ENTITIES}

    def of_region(self, kind: str, region: Region | None) -> ufl.Measure:
        """The measure of a region, or of everything."""
        if region is None:
            return self._measure(kind, "everywhere")
        return self.of_entities(kind, self.entities(kind, region))

    def of_entities(self, kind: str, entities: Indices) -> ufl.Measure:
        """The measure of some cells or facets."""
        return self._measure(kind, self._number(kind, entities))

    def resolved(self, integral: ufl.Integral) -> ufl.Integral:
        """An integral over the level's mesh, with its region taken from `domains`."""
        kind, tags, number = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
        if kind not in self.domains:
            return integral
        if number != "everywhere" and not isinstance(tags, IntegrationDomains):
            if tags is None or hasattr(tags, "find"):
                number = self._number(kind, self.entities(kind, number, tags))
            else:
                number = self.domains[kind].number(dict(tags)[number])
        return integral.reconstruct(subdomain_id=number, subdomain_data=self.domains[kind])

    def cells_of(self, integral: ufl.Integral) -> Indices | None:
        """The cells of a resolved integral over cells, or `None` for all."""
        return dict(self.domains["cell"]).get(integral.subdomain_id())

    def facets_of(self, integral: ufl.Integral) -> Indices:
        """The facets of a resolved integral over the boundary."""
        pairs = dict(self.domains["exterior_facet"]).get(integral.subdomain_id())
        if pairs is None:
            return self._mesh.boundary
        return self._mesh.facets(pairs[::2], pairs[1::2])

    def entities(self, kind: str, region: Region | None, tags: MeshTags | None = None) -> Indices:
        """The cells or facets that an integral of a kind covers in a region. It must not be empty."""
        mesh = self._mesh
        if tags is not None:
            entities = tags.find(region)
        elif region is None:
            entities = mesh.boundary
        else:
            entities = mesh.find(region, mesh.dimension if kind == "cell" else mesh.dimension - 1)
        if kind != "cell":
            entities = entities[np.isin(entities, mesh.boundary, invert=kind == "interior_facet")]
        if not len(entities):
            raise self._empty(region, _ENTITIES[kind])
        return entities

    def constrained(self, region: Region | None) -> list[tuple[int, Indices]]:
        """The entities of a Dirichlet condition, with their dimensions.

        They are all that a node set spans. Of any other region they are the facets, or else edges or points.
        """
        mesh = self._mesh
        facets = mesh.dimension - 1
        if region is None:
            return [(facets, mesh.boundary)]
        held = self._held(region)
        if not held and callable(region):
            held = [(0, vertices)] if len(vertices := mesh.find(region, 0)) else []
        if not held:
            raise self._empty(region, "facets or vertices")
        return held

    def _held(self, region: Region) -> list[tuple[int, Indices]]:
        mesh = self._mesh
        facets = mesh.dimension - 1
        if isinstance(region, list | tuple | set):
            return [entities for part in region for entities in self._held(part)]
        if spanned := mesh.held_by_node_set(region):
            return spanned
        named = [dimension for dimension in range(facets, -1, -1) if mesh.named(region, dimension)]
        for dimension in named if named else [facets]:
            entities = mesh.find(region, dimension)
            if len(entities):
                return [(dimension, entities)]
        return []

    def _measure(self, kind: str, number: int | str) -> ufl.Measure:
        return ufl.Measure(
            kind, domain=self._mesh.mesh, subdomain_id=number, subdomain_data=self.domains[kind]
        )

    def _number(self, kind: str, entities: Indices) -> int:
        topology, dimension = self._mesh.mesh.topology, self._mesh.dimension
        if kind != "cell":
            topology.create_connectivity(dimension - 1, dimension)
            topology.create_connectivity(dimension, dimension - 1)
        domain = fem.compute_integration_domains(getattr(fem.IntegralType, kind), topology, entities)
        return self.domains[kind].number(domain)

    def _empty(self, region: Region | None, what: str) -> InputError:
        if callable(region):
            label = f"given by the function {getattr(region, '__name__', region)}"
            remedy = "A function is asked at midpoints: widen it, refine the coarsest mesh, or name a group."
        else:
            label, remedy = repr(region), "Check that group in the mesh."
        return InputError(f"The region {label} is empty: it has no {what} on level {self._level}. {remedy}")
