"""From the regions that users name to UFL measures, and to the entities of Dirichlet conditions.

A `kind` is UFL's integral type. A *resolved* integral has a numbered list of entities; see `domains.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.fem.modeling.domains import FIRST_NUMBER, KINDS, IntegrationDomains, NumberedDomains
from fem_robust.fem.modeling.locating import NEIGHBOUR_REACH, as_points, box_text, point_text
from fem_robust.fem.modeling.meshes import LevelMesh, Region
from fem_robust.fem.modeling.sides import oriented
from fem_robust.fem.partition.mesh_part import owned_count

# UFL's integral type for points that are known only at run time.
POINTS = "custom"
_WRONG_FACETS_REMEDY = {
    "exterior_facet": "Its facets lie inside the mesh: integrate over them with level.dS(region).",
    "interior_facet": "Its facets lie on the boundary: integrate over them with level.ds(region).",
}


class Points(NamedTuple):
    """The points of a measure, each with its cell and its reference coordinates there.

    `facets` has the local index of the facet whose normal a point takes, or -1 for none.
    """

    coordinates: Array
    cells: Indices
    reference: Array
    facets: Indices

    @classmethod
    def joined(cls, parts: Iterable[Points]) -> Points:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class _PointSets(list[Points]):
    def ufl_id(self) -> int:
        return id(self)


class RegionMeasure(ufl.Measure):
    """A measure that, called with a region as in `ds(2)` or `ds("top")`, gives the measure of that region."""

    def __init__(self, plain: ufl.Measure, of_region: Callable[[Region], ufl.Measure]) -> None:
        super().__init__(
            plain.integral_type(),
            plain.ufl_domain(),
            plain.subdomain_id(),
            plain.metadata(),
            plain.subdomain_data(),
            plain.intersect_measures(),
        )
        self._of_region = of_region

    def reconstruct(self, integral_type: None = None, subdomain_id: Any = None, **rest: Any) -> ufl.Measure:
        """UFL calls this method when a measure is called."""
        if rest.get("subdomain_data") is not None:
            return super().reconstruct(integral_type, subdomain_id, **rest)
        if subdomain_id is not None and not (isinstance(subdomain_id, str) and subdomain_id == "everywhere"):
            subdomain_id = self._of_region(subdomain_id).subdomain_id()
        return RegionMeasure(super().reconstruct(integral_type, subdomain_id, **rest), self._of_region)


class Measures:
    def __init__(self, mesh: LevelMesh, level: int, coarser: Measures | None) -> None:
        self._mesh, self._level = mesh, level
        self._points = _PointSets()
        below = None if coarser is None else coarser.domains
        self.domains: IntegrationDomains = IntegrationDomains(mesh.mesh, below, partial(oriented, mesh))

    def of_region(self, kind: str, region: Region | None) -> ufl.Measure:
        if region is None:
            return self._measure(kind, "everywhere")
        return self.of_entities(kind, self.entities(kind, region))

    def of_entities(self, kind: str, entities: Indices) -> ufl.Measure:
        return self._measure(kind, self.domains.number(kind, entities))

    def of_points(self, where: Any) -> ufl.Measure:
        """The measure that sums over points, given as coordinates or as named sets. Collective."""
        mesh, group = self._mesh, self._mesh.group
        if _names_sets(where):
            vertices = self.entities("vertex", where)
            owned = vertices[vertices < owned_count(mesh.mesh, 0)]
            points = np.concatenate(group.allgather(mesh.arrays.points[mesh.entities(0).ravel()[owned]]))
        else:
            points = as_points("dP", where, mesh.arrays.points.shape[1])
        # A point on a facet lies in several cells. On a refined mesh, the lowest-numbered one is the same in
        # any partition, and is a child of the cell that the coarser level has chosen.
        located = mesh.locator.locate(points, NEIGHBOUR_REACH, first=mesh.interpolation is not None)
        local_distances = mesh.locator.distances_outside(located)
        distances = group.min(local_distances)
        outside = distances > group.max(mesh.locator.tolerance)
        if outside.any():
            outside &= np.isinf(distances) | ~mesh.domain_contains(points)
        if outside.any():
            raise InputError(
                f"dP: the point {point_text(points[outside.argmax()])} lies outside the mesh, which reaches "
                f"{box_text(mesh.arrays.points)}. Move it inside, or check its units."
            )
        # Of the ranks that are nearest to a point, the one with the lowest global cell index takes it.
        global_cells = mesh.mesh.topology.original_cell_index[located.cells]
        candidates = np.where(local_distances == distances, global_cells, np.inf)
        taken = candidates == group.min(candidates)
        cells, reference = located.cells[taken], located.reference[taken]
        return self.of_located(Points(points[taken], cells, reference, facets=np.full(len(cells), -1)))

    def of_located(self, points: Points) -> ufl.Measure:
        """The measure that sums over points whose cells are known."""
        self._points.append(points)
        number = FIRST_NUMBER + len(self._points) - 1
        plain = ufl.Measure(POINTS, self._mesh.mesh, number, subdomain_data=self._points)
        return RegionMeasure(plain, self.of_points)

    def points_of(self, integral: ufl.Integral) -> Points:
        """The points of a resolved integral over points."""
        return self._points[integral.subdomain_id() - FIRST_NUMBER]

    def with_numbered_domain(self, integral: ufl.Integral) -> ufl.Integral:
        """Resolve an integral over the level's mesh. A bare tag, as in `ufl.ds(2)`, means a named set."""
        kind, tags, number = integral.integral_type(), integral.subdomain_data(), integral.subdomain_id()
        if tags is self._points and number != "everywhere":
            return integral
        if kind in KINDS and number != "everywhere":
            domains = self.domains.by_kind[kind]
            if number >= FIRST_NUMBER and tags is not domains:
                raise InputError(
                    "A measure of a region was made on another level, or given other subdomain_data. "
                    "Use level.dx(region) and level.ds(region) as they are, inside the model function."
                )
            if number < FIRST_NUMBER and (tags is None or isinstance(tags, NumberedDomains)):
                number = self.domains.number(kind, self.entities(kind, number))
                return integral.reconstruct(subdomain_id=number, subdomain_data=domains)
        return self.domains.with_numbered_domain(integral)

    def cells_of(self, integral: ufl.Integral) -> Indices | None:
        """The cells in which a resolved integral, not over points, is evaluated; `None` for all."""
        kind = integral.integral_type()
        domain = self.domains.by_kind[kind].get(integral.subdomain_id())
        return domain if domain is None or kind == "cell" else domain[::2]

    def facets_of(self, integral: ufl.Integral) -> Indices:
        """The facets of a resolved integral over the boundary."""
        pairs = self.domains.by_kind["exterior_facet"].get(integral.subdomain_id())
        if pairs is None:
            return self._mesh.boundary
        return self._mesh.facets(pairs[::2], pairs[1::2])

    def entities(self, kind: str, region: Region | None) -> Indices:
        """The entities of a kind in a region, or for `None` the boundary facets. There must be some."""
        mesh = self._mesh
        if isinstance(region, ufl.Measure):
            raise InputError("A measure is no region. Give the name that you gave to level.dx or level.ds.")
        if region is None:
            found = mesh.boundary
        else:
            found = mesh.find(region, self.domains.dimension(kind), interior=kind == "interior_facet")
        entities = self.domains.integrable(kind, found)
        if not mesh.group.any(len(entities)):
            hint = _WRONG_FACETS_REMEDY.get(kind) if mesh.group.any(len(found)) else None
            raise self._empty_error(region, KINDS[kind].entities, hint)
        return entities

    def dirichlet_entities(self, region: Region | None) -> list[tuple[int, Indices]]:
        """The pairs (dimension, entities) on which a Dirichlet condition holds.

        A node set gives all entities between its points. Other regions give facets, or else edges or points.
        """
        if region is None:
            return [(self._mesh.dimension - 1, self._mesh.boundary)]
        if found := self._dirichlet_entities(region):
            return found
        if callable(region):
            vertices = self._mesh.find(region, 0)
            if self._mesh.group.any(len(vertices)):
                return [(0, vertices)]
        raise self._empty_error(region, "facets or vertices")

    def _dirichlet_entities(self, region: Region) -> list[tuple[int, Indices]]:
        mesh = self._mesh
        if isinstance(region, list | tuple | set):
            return [entities for part in region for entities in self._dirichlet_entities(part)]
        if spanned := mesh.spanned_by_node_set(region):
            return spanned
        named = [dimension for dimension in reversed(range(mesh.dimension)) if mesh.named(region, dimension)]
        for dimension in named or [mesh.dimension - 1]:
            entities = mesh.find(region, dimension)
            if mesh.group.any(len(entities)):
                return [(dimension, entities)]
        return []

    def _measure(self, kind: str, number: int | str) -> ufl.Measure:
        plain = ufl.Measure(kind, self._mesh.mesh, number, subdomain_data=self.domains.by_kind[kind])
        return RegionMeasure(plain, lambda region: self.of_region(kind, region))

    def _empty_error(self, region: Region | None, what: str, hint: str | None = None) -> InputError:
        if callable(region):
            label = f"given by the function {getattr(region, '__name__', region)}"
            remedy = "It is evaluated at midpoints: widen it, refine the coarsest mesh, or use a named set."
        else:
            label, remedy = repr(region), "Check that set in the mesh."
        cause = f"The region {label} is empty: it has no {what} on level {self._level}."
        return InputError(f"{cause} {hint or remedy}")


def _names_sets(where: Any) -> bool:
    """Whether the argument of `dP` names entity sets. A list of numbers is always coordinates."""
    if isinstance(where, list | tuple | set):
        return any(isinstance(part, str) for part in where)
    return isinstance(where, str | int | np.integer)
