"""`MeshHierarchy`, and the `LevelMeshes` behind it, which build each level's mesh when it is first needed."""

from __future__ import annotations

import copy
import hashlib
import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fem_robust.arrays import Array
from fem_robust.errors import InputError, integer
from fem_robust.fem.modeling.agreement import with_common_tags
from fem_robust.fem.modeling.gathering import gather
from fem_robust.fem.modeling.locating import Locator
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.fem.partition.mesh_part import MeshPart
from fem_robust.fem.partition.subdomains import Subdomain
from fem_robust.meshing import box
from fem_robust.meshing.mesh_arrays import MeshArrays
from fem_robust.meshing.refinement import curved_points, mesh_size, refine, with_short_diagonals
from fem_robust.parallel import memory
from fem_robust.parallel.rank_group import SERIAL, RankGroup

FilePath = str | os.PathLike[str]
# A file, a DOLFINx mesh, or one of those followed by its tags.
MeshSource: TypeAlias = FilePath | Mesh | tuple[Any, ...]

# No machine holds a finest level with more cells, so it is refused at once, though a run may never build it.
_MOST_CELLS = 2**40
# The memory that a scalar P1 problem needs, from its set-up through its first sample.
_BYTES_PER_CELL = 1500
# A distributed level takes this factor more, for its ghosts and PETSc's parallel matrices.
_DISTRIBUTED_OVERHEAD = 1.1
# Beside its part of a distributed level, a rank holds at most so many cells of the serial levels.
_SERIAL_CELLS = 1.2e5
# Rank 0 gathers the whole of a distributed level to write the result.
_OUTPUT_BYTES_PER_CELL = 100
# The most cells on a rank, for the 32-bit indices of its matrices.
_MOST_CELLS_PER_RANK = 2**31 / 64


class LevelMeshes(ABC):
    """The meshes of a `MeshHierarchy`. Indexing gives the `LevelMesh` of a level.

    Attributes:
        spacing: The typical edge length of level 0 if each level halves it, or else a list of all levels'.
        box: The lowest and the highest corner of all levels, if they may reach beyond the coarsest.
        obstacle: If the levels cannot be distributed, a phrase for messages, such as "a mesh of intervals".
    """

    spacing: float | list[float]
    box: Array | None = None
    obstacle: str | None = None

    def __init__(self, given: list[MeshArrays], levels: int) -> None:
        self._given, self.levels = given, levels
        self.coarsest = given[0]
        self._built: list[LevelMesh] = []

    def __getitem__(self, level: int) -> LevelMesh:
        if level >= len(self._built):
            self.require_memory(level)
        while len(self._built) <= level:
            self._built.append(self._next())
        return self._built[level]

    def group(self, level: int) -> RankGroup:
        """The ranks over which a level is distributed."""
        return SERIAL

    def require_memory(self, level: int) -> None:
        """Refuse a level that would not fit in memory, and name a group size with which it would."""
        cells, ranks = self.cell_count(level), self.group(level).size
        available = memory.available()
        if self.fits(level, ranks, available):
            return
        remedy = "Use fewer levels."
        for size in (2**power for power in range(ranks.bit_length(), 17)):
            if self.obstacle is None and self.fits(level, size, available):
                remedy = (
                    f"With the same memory per rank, it would fit with ranks_per_solve={size} "
                    f"(--ranks-per-solve {size}). Or use fewer levels."
                )
                break
        what = f"With levels={self.levels}, the mesh of level {level} has {cells:.3g} cells and"
        memory.require(self._bytes_per_rank(level, ranks), what, remedy)
        raise InputError(f"{what} is beyond the 32-bit indices of its matrices. {remedy}")

    def fits(self, level: int, ranks: int, available: float) -> bool:
        """Whether a level fits on a group of `ranks` that have `available` bytes each."""
        indexable = self.cell_count(level) < ranks * _MOST_CELLS_PER_RANK
        return indexable and self._bytes_per_rank(level, ranks) <= available

    def _bytes_per_rank(self, level: int, ranks: int) -> float:
        cells = self.cell_count(level)
        if ranks == 1:
            return cells * _BYTES_PER_CELL
        local_cells = min(self.cell_count(level - 1), _SERIAL_CELLS) + _DISTRIBUTED_OVERHEAD * cells / ranks
        return local_cells * _BYTES_PER_CELL + cells * _OUTPUT_BYTES_PER_CELL

    def describe(self, *, with_tag_zero: bool = True) -> dict[str, str]:
        """The cell counts, and a digest of the meshes and named sets. Earlier releases left out the tag 0."""
        digest = hashlib.sha256()
        for mesh in self._given:
            entities = [part.entities for part in mesh.entity_sets if with_tag_zero or part.tag != 0]
            for array in (mesh.points, mesh.cells, *entities, *(mesh.curves or ())):
                digest.update(np.ascontiguousarray(array, "<f8").tobytes())
        cells = ", ".join(f"{len(mesh.cells)} {mesh.cell_type}" for mesh in self._given)
        return {"mesh": f"{cells} cells, digest {digest.hexdigest()[:12]}"}

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for mesh in self._given for note in mesh.notes))

    @abstractmethod
    def _next(self) -> LevelMesh:
        """Build the mesh of the level `len(self._built)`."""

    @abstractmethod
    def cell_count(self, level: int) -> float:
        """The number of cells of a level, which need not have been built."""


class NestedMeshes(LevelMeshes):
    """A mesh and its uniform refinements. The coarsest tetrahedra are cut along their shortest diagonal."""

    def __init__(self, coarsest: MeshArrays, levels: int) -> None:
        super().__init__([with_short_diagonals(coarsest)], levels)
        self.spacing = mesh_size(self.coarsest)
        if (curves := coarsest.curves) is not None:
            # A parabola lies within the hull of its ends and of the point at twice its bulge.
            points = np.vstack(
                [coarsest.points, coarsest.points[curves.edges].mean(axis=1) + 2 * curves.bulges]
            )
            self.box = np.array([points.min(axis=0), points.max(axis=0)])
        if levels == 1:
            self.obstacle = "a hierarchy of one level"
        elif coarsest.dimension == 1:
            self.obstacle = "a mesh of intervals"
        if self.cell_count(levels - 1) > _MOST_CELLS:
            self.require_memory(levels - 1)

    def _next(self) -> LevelMesh:
        if not self._built:
            return LevelMesh(
                self.coarsest, domain_contains=None if self.coarsest.curves is None else self._contains
            )
        coarser = self._built[-1]
        arrays, interpolation = refine(coarser.arrays)
        return LevelMesh(arrays, coarser, interpolation)

    def _contains(self, points: Array) -> NDArray[np.bool_]:
        """Whether points lie in a curved mesh. Two refinements with 4/3 of the bulges enclose its curves."""
        mesh, curves = self.coarsest, self.coarsest.curves
        assert curves is not None
        kind = basix.CellType[mesh.cell_type]
        inside = Locator(kind, mesh.points[mesh.cells]).holds(points)
        if not inside.all():
            middle, first = refine(mesh)
            fine, second = refine(middle)
            widened = replace(mesh, curves=curves._replace(bulges=4 / 3 * curves.bulges))
            inside |= Locator(kind, curved_points(widened, second @ first)[fine.cells]).holds(points)
        return inside

    def cell_count(self, level: int) -> float:
        # The cap on the exponent keeps an absurd number of levels from overflowing.
        return len(self.coarsest.cells) * 2.0 ** min(900, self.coarsest.dimension * level)


class DistributedMeshes(LevelMeshes):
    """Nested meshes, which are distributed over a group from the level `first` on. Building is collective."""

    def __init__(self, serial: LevelMeshes, group: RankGroup, first: int) -> None:
        super().__init__([serial.coarsest], serial.levels)
        self._serial, self._group, self._first = serial, group, first
        self.spacing, self.box = serial.spacing, serial.box

    def group(self, level: int) -> RankGroup:
        return self._group if level >= self._first else SERIAL

    def cell_count(self, level: int) -> float:
        return self._serial.cell_count(level)

    def _next(self) -> LevelMesh:
        if len(self._built) < self._first:
            return self._serial[len(self._built)]
        coarser = self._built[-1]
        if isinstance(coarser.mesh, MeshPart):
            subdomain, interpolation = coarser.mesh.subdomain.refined()
        else:
            subdomain, interpolation = Subdomain.partitioned(coarser.arrays, self._group)
        return LevelMesh(subdomain, coarser, interpolation)


class SeparateMeshes(LevelMeshes):
    """Separately generated meshes. The domain is the union of what they cover."""

    obstacle = "separately generated meshes"

    def __init__(self, meshes: Sequence[MeshArrays]) -> None:
        super().__init__(with_common_tags(meshes), len(meshes))
        self.spacing = [mesh_size(mesh) for mesh in meshes]
        points = np.concatenate([mesh.points for mesh in meshes])
        self.box = np.array([points.min(axis=0), points.max(axis=0)])
        self._locators: dict[int, Locator] = {}

    def _next(self) -> LevelMesh:
        return LevelMesh(self._given[len(self._built)], domain_contains=self._contains)

    def cell_count(self, level: int) -> float:
        return len(self._given[level].cells)

    def _contains(self, points: Array) -> NDArray[np.bool_]:
        inside = np.zeros(len(points), bool)
        for level, mesh in enumerate(self._given):
            if inside.all():
                break
            if level not in self._locators:
                self._locators[level] = Locator(basix.CellType[mesh.cell_type], mesh.points[mesh.cells])
            inside[~inside] = self._locators[level].holds(points[~inside])
        return inside


class MeshHierarchy:
    """The meshes of all levels: a coarsest mesh and its uniform refinements.

    Refinement keeps the coarsest mesh's boundary; `read` and `from_meshes` can follow a curved one.
    Construction is collective on the mesh's communicator.

    Args:
        mesh: The coarsest mesh, a DOLFINx mesh on any communicator.
        levels: The number of meshes, which is kept as the attribute `levels`.
        cell_tags: `MeshTags` whose values name regions for `Level.dx`.
        facet_tags: `MeshTags` whose values name regions for `Level.ds`, `Level.dS`, `Level.dirichlet` and
            `Level.boundary_space`.

    Raises:
        InputError: If the cell type is not supported, or the tags have the wrong dimension.
    """

    def __init__(
        self,
        mesh: Mesh | MeshArrays,
        levels: int,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        self.levels = integer("levels", levels, at_least=1)
        coarsest = mesh if isinstance(mesh, MeshArrays) else gather(mesh, cell_tags, facet_tags)
        self._meshes: LevelMeshes = NestedMeshes(coarsest, self.levels)

    @classmethod
    def box(
        cls,
        cells: int | Sequence[int],
        levels: int,
        lower: Sequence[float] | None = None,
        upper: Sequence[float] | None = None,
    ) -> MeshHierarchy:
        """Intervals, triangles or tetrahedra on a box.

        The sides are named `left` and `right` (x), `bottom` and `top` (y), `front` and `back` (z).

        Args:
            cells: The number of divisions along each axis of the coarsest mesh.
            levels: The number of meshes.
            lower: The lowest corner; the origin by default.
            upper: The highest corner; (1, ..., 1) by default.
        """
        shape = box.cell_counts(cells)
        size = math.prod(shape) * math.factorial(len(shape)) * _BYTES_PER_CELL
        memory.require(size, f"A box with cells={cells!r}", "Use fewer cells.")
        return cls(box.box(shape, lower, upper), levels)

    @classmethod
    def read(
        cls,
        path: FilePath,
        levels: int,
        tags: FilePath | Sequence[FilePath] | None = None,
        *,
        curved: bool = False,
    ) -> MeshHierarchy:
        """Read the coarsest mesh and its named sets. Mixed cells, prisms and pyramids become simplices.

        Args:
            path: A mesh file in one of the formats that the manual lists.
            levels: The number of meshes.
            tags: One or more further files, with named sets of the mesh's cells or facets.
            curved: Whether the finer levels follow the curved edges of a second-order mesh.
        """
        from fem_robust.meshing.formats.reading import read_mesh

        return cls(read_mesh(path, tags, curved), levels)

    @classmethod
    def from_meshes(cls, meshes: Iterable[MeshSource]) -> MeshHierarchy:
        """A hierarchy of separately generated meshes of one domain, which need not be nested.

        The call is collective on the communicators of any DOLFINx meshes.

        Args:
            meshes: The meshes, coarsest first. Each is a path, `(path, tags)` as for `read`, a DOLFINx mesh,
                or `(mesh, cell_tags, facet_tags)`.

        Raises:
            InputError: If the meshes are out of order, or differ in their domain or their named sets.
        """
        sources = list(meshes) if isinstance(meshes, Iterable) and not isinstance(meshes, str) else []
        if not sources:
            raise InputError(f"from_meshes takes a list of paths or DOLFINx meshes, not {meshes!r}.")
        arrays = [_arrays(source) for source in sources]
        hierarchy = cls(arrays[0], 1)
        hierarchy.levels, hierarchy._meshes = len(arrays), SeparateMeshes(arrays)
        return hierarchy


def _arrays(source: MeshSource | MeshArrays) -> MeshArrays:
    from fem_robust.meshing.formats.reading import read_mesh

    if isinstance(source, MeshArrays):
        return source
    # What dolfinx.io.gmsh returns is such a tuple, with further entries.
    mesh, *tags = source if isinstance(source, tuple) else (source,)
    if isinstance(mesh, Mesh):
        return gather(mesh, *tags[:2])
    if not isinstance(mesh, str | os.PathLike):
        raise InputError(f"from_meshes: each mesh must be a path or a DOLFINx mesh, not {mesh!r}.")
    return read_mesh(mesh, *tags[:1])


def unbuilt(hierarchy: MeshHierarchy) -> MeshHierarchy:
    """A copy that holds no DOLFINx mesh yet."""
    duplicate = copy.copy(hierarchy)
    duplicate._meshes = copy.copy(hierarchy._meshes)
    duplicate._meshes._built = []
    return duplicate


# The package reaches the meshes through this function, so that the public class needs no further member.
level_meshes: Callable[[MeshHierarchy], LevelMeshes] = operator.attrgetter("_meshes")
