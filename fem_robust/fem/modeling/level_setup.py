"""The internal state behind a `Level`: its mesh, and what the model function has declared on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, Mesh
from ufl.core.expr import Expr

from fem_robust.arrays import Indices
from fem_robust.errors import InputError
from fem_robust.fem.modeling.domains import IntegrationDomains
from fem_robust.fem.modeling.measures import POINTS, Measures
from fem_robust.fem.modeling.meshes import LevelMesh, Region
from fem_robust.fem.modeling.records import Gauges, Series
from fem_robust.fem.modeling.sources import Data, FunctionSources
from fem_robust.fem.partition.mesh_part import MeshPart
from fem_robust.fields.inputs import describe_law, shape_of
from fem_robust.fields.laws import Law, Process, is_field


class NoValueError(InputError, AttributeError):
    """As an `AttributeError`, this error lets `hasattr` tell a function from a constant."""


class RandomCoefficient(fem.Function):
    """The coefficient of a random input, which notes how the model function uses it.

    Attributes:
        multiplied_by_zero: Whether UFL has simplified a product with it to zero, so that forms may lack it.
        array_accessed: Whether `x` has been read, also by `copy`. Values taken from there would not vary.
    """

    multiplied_by_zero = array_accessed = False

    @property
    def x(self) -> la.Vector:
        self.array_accessed = True
        return super().x

    @property
    def value(self) -> NoReturn:
        raise NoValueError(
            f"The random input {self.name!r} has no `.value`: it takes another in each realization. Put the "
            "coefficient itself into the form, and compute with ufl.sqrt, ufl.exp or ufl.conditional."
        )

    def __mul__(self, other: Any) -> Expr:
        return self._noted(super().__mul__(other))

    def __rmul__(self, other: Any) -> Expr:
        return self._noted(super().__rmul__(other))

    def _noted(self, product: Expr) -> Expr:
        self.multiplied_by_zero |= isinstance(product, ufl.classes.Zero)
        return product


@dataclass(frozen=True)
class BoundaryMesh:
    """The mesh of a boundary space. `cells` gives its cell for each facet of the level, or -1."""

    mesh: Mesh
    entity_map: EntityMap
    cells: Indices
    domains: IntegrationDomains


class LevelSetup:
    """What a `Level` records while the model function runs.

    Attributes:
        sources: Copies of the user's functions on other meshes, common to all levels.
        boundaries: The meshes of the boundary spaces.
        inputs, laws: The coefficient and the law of each random input, by name.
        records: The coefficients that follow a record in time.
        notes: Sentences about the model that are shown with the result.
    """

    def __init__(self, level_mesh: LevelMesh, index: int, coarser: LevelSetup | None = None) -> None:
        self.level_mesh, self.index = level_mesh, index
        self.mesh: Mesh = level_mesh.mesh
        self.measures: Measures = Measures(level_mesh, index, None if coarser is None else coarser.measures)
        dimension = self.mesh.geometry.dim
        self.sources: FunctionSources = FunctionSources(dimension) if coarser is None else coarser.sources
        self.boundaries: list[BoundaryMesh] = []
        self.inputs: dict[str, RandomCoefficient] = {}
        self.laws: dict[str, Law] = {}
        self.records: list[Series | Gauges] = []
        self.notes: list[str] = []

    @property
    def processes(self) -> list[RandomCoefficient]:
        """The random inputs that vary in time."""
        return [self.inputs[name] for name, law in self.laws.items() if isinstance(law, Process)]

    @property
    def meshes(self) -> list[Mesh]:
        """The level's mesh, and those of its boundary spaces."""
        return [self.mesh, *(boundary.mesh for boundary in self.boundaries)]

    def holds(self, function: fem.Function) -> bool:
        """Whether a function is defined on one of `meshes`."""
        return any(function.function_space.mesh is mesh for mesh in self.meshes)

    def with_numbered_domain(self, integral: ufl.Integral) -> ufl.Integral:
        """Give an integral a numbered domain (see `domains.py`). Any `Data` in it must cover its cells."""
        for boundary in self.boundaries:
            if integral.ufl_domain() == boundary.mesh.ufl_domain():
                return boundary.domains.with_numbered_domain(integral)
        if integral.ufl_domain() != self.mesh.ufl_domain():
            raise InputError("A form is defined on another mesh than level.mesh. Build it inside the model.")
        integral = self.measures.with_numbered_domain(integral)
        if integral.integral_type() != POINTS:  # At points, data is checked when it is evaluated.
            for function in ufl.algorithms.extract_coefficients(integral):
                if isinstance(function, Data):
                    function.require_cover(self.measures.cells_of(integral))
        return integral

    def add_boundary(self, region: Region | None) -> Mesh:
        dimension = self.level_mesh.dimension - 1
        facets = self.measures.entities("exterior_facet", region)
        submesh, entity_map = dolfinx.mesh.create_submesh(self.mesh, dimension, facets)[:2]
        if isinstance(self.mesh, MeshPart):
            submesh = MeshPart(submesh, self.mesh.subdomain)
        cells = np.arange(len(facets), dtype=np.int32)
        cell_of_facet = np.full(len(self.level_mesh.entities(dimension)), -1)
        cell_of_facet[entity_map.sub_topology_to_topology(cells, False)] = cells
        self.boundaries.append(BoundaryMesh(submesh, entity_map, cell_of_facet, IntegrationDomains(submesh)))
        return submesh

    def add_input(self, name: str, law: Law) -> fem.Function:
        """The coefficient of a random input, which is made when its name first appears."""
        if name not in self.inputs:
            if is_field(law):
                space = self.level_mesh.vertex_space
            else:
                element = basix.ufl.real_element(self.mesh.basix_cell(), shape_of(name, law))
                space = fem.functionspace(self.mesh, element)
            self.inputs[name] = RandomCoefficient(space, name=name)
            self.laws[name] = law
        elif self._describe(name, law) != self._describe(name, self.laws[name]):
            raise InputError(f"random: {name!r} is declared twice with different laws. Use two names.")
        return self.inputs[name]

    def _describe(self, name: str, law: Law) -> str:
        return describe_law(name, law, self.level_mesh.vertex_points, self.sources.values_at)
