"""Nested meshes. Each rank holds all of them whole, and builds each when it is first needed."""

from __future__ import annotations

import hashlib
import math
import operator
import os
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from fem_robust.errors import InputError, integer
from fem_robust.fem.modeling.gathering import gather
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.meshing import box
from fem_robust.meshing.arrays import MeshArrays
from fem_robust.meshing.refinement import refine, with_short_diagonals
from fem_robust.parallel import memory

FilePath = str | os.PathLike[str]

# Beyond any machine, so a hierarchy this large is refused even as the cap of an adaptive run.
_MOST_CELLS = 2**40
# About what a scalar first-order problem takes up to its first sample.
_BYTES_PER_CELL = 1500


class NestedMeshes:
    """The library's side of a `MeshHierarchy`. Indexing gives the mesh of a level."""

    def __init__(self, coarsest: MeshArrays, levels: int) -> None:
        self.coarsest = with_short_diagonals(coarsest)
        self._levels = levels
        self._built: list[LevelMesh] = []
        if self._cell_count(levels - 1) > _MOST_CELLS:
            self.require_memory(levels - 1)

    def __getitem__(self, level: int) -> LevelMesh:
        if level >= len(self._built):
            self.require_memory(level)
        while len(self._built) <= level:
            self._built.append(self._next())
        return self._built[level]

    def require_memory(self, level: int) -> None:
        """Refuse a level that would not fit."""
        cells = self._cell_count(level)
        what = f"With levels={self._levels}, the mesh of level {level} has {cells:.3g} cells and"
        memory.require(cells * _BYTES_PER_CELL, what, "Use fewer levels.")
        if cells >= 2**31 / 64:
            raise InputError(f"{what} is beyond the 32-bit indices of its matrices. Use fewer levels.")

    def describe(self) -> dict[str, str]:
        """What identifies the coarsest mesh and its groups."""
        mesh, digest = self.coarsest, hashlib.sha256()
        for array in (mesh.points, mesh.cells, *(group.entities for group in mesh.groups)):
            digest.update(np.ascontiguousarray(array, "<f8").tobytes())
        return {"mesh": f"{len(mesh.cells)} {mesh.cell_type} cells, digest {digest.hexdigest()[:12]}"}

    def _next(self) -> LevelMesh:
        if not self._built:
            return LevelMesh(self.coarsest, None, None)
        coarser = self._built[-1]
        arrays, interpolation = refine(coarser.arrays)
        return LevelMesh(arrays, coarser, interpolation)

    def _cell_count(self, level: int) -> float:
        return len(self.coarsest.cells) * 2.0 ** min(900, self.coarsest.dimension * level)


class MeshHierarchy:
    """A mesh and its uniform refinements. These keep its boundary, even where the true one is curved.

    Collective on the mesh's communicator.

    Args:
        mesh: The coarsest mesh, a DOLFINx mesh on any communicator.
        levels: The number of meshes.
        cell_tags: `MeshTags` whose values name regions for `Level.dx`.
        facet_tags: The same for `Level.ds`, `Level.dirichlet` and `Level.boundary_space`.

    Attributes:
        levels: The number of meshes.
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
        self._nested = NestedMeshes(coarsest, self.levels)

    @classmethod
    def box(
        cls,
        cells: int | Sequence[int],
        levels: int,
        lower: Sequence[float] | None = None,
        upper: Sequence[float] | None = None,
    ) -> MeshHierarchy:
        """Simplices on a box, the unit one by default, with `cells` along each axis of the coarsest mesh.

        Its sides are `left` and `right` (x), `bottom` and `top` (y), `front` and `back` (z).
        """
        shape = box.counts(cells)
        size = math.prod(shape) * math.factorial(len(shape)) * _BYTES_PER_CELL
        memory.require(size, f"A box with cells={cells!r}", "Use fewer cells.")
        return cls(box.box(shape, lower, upper), levels)

    @classmethod
    def read(
        cls, path: FilePath, levels: int, tags: FilePath | Sequence[FilePath] | None = None
    ) -> MeshHierarchy:
        """Take the coarsest mesh, with its named groups, from a file in one of the usual formats.

        `tags` is one or more further files with groups of its cells or facets.
        """
        from fem_robust.meshing.formats.reading import read_mesh

        return cls(read_mesh(path, tags), levels)


# The way in for the library, which adds no name to the public class.
nested_meshes: Callable[[MeshHierarchy], NestedMeshes] = operator.attrgetter("_nested")
