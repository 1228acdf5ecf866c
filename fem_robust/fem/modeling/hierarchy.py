"""Nested meshes. Each rank holds all of them whole, and builds each when it is first needed."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_robust.errors import InputError, integer
from fem_robust.fem.modeling.gathering import gather
from fem_robust.fem.modeling.meshes import LevelMesh
from fem_robust.meshing import box
from fem_robust.meshing.arrays import MeshArrays
from fem_robust.meshing.refinement import refine, with_short_diagonals
from fem_robust.parallel import memory

# Beyond any machine, so a hierarchy this large is refused even as the cap of an adaptive run.
_MOST_CELLS = 2**40
# About what a scalar first-order problem takes up to its first sample.
_BYTES_PER_CELL = 1500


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

    def __init__(self, mesh: Any, levels: int, cell_tags: Any = None, facet_tags: Any = None) -> None:
        self.levels = integer("levels", levels, at_least=1)
        coarsest = mesh if isinstance(mesh, MeshArrays) else gather(mesh, cell_tags, facet_tags)
        self._coarsest = with_short_diagonals(coarsest)
        self._meshes: list[LevelMesh] = []
        if self._cell_count(self.levels - 1) > _MOST_CELLS:
            self._require_memory(self.levels - 1)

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
    def read(cls, path: str | os.PathLike[str], levels: int) -> MeshHierarchy:
        """Take the coarsest mesh, with its named groups, from a Gmsh `.msh` file or an XDMF file."""
        from fem_robust.meshing.formats.reading import read_mesh

        return cls(read_mesh(path), levels)

    def _mesh(self, level: int) -> LevelMesh:
        if level >= len(self._meshes):
            self._require_memory(level)
        while len(self._meshes) <= level:
            coarser = self._meshes[-1] if self._meshes else None
            arrays, interpolation = refine(coarser.arrays) if coarser else (self._coarsest, None)
            self._meshes.append(LevelMesh(arrays, coarser, interpolation))
        return self._meshes[level]

    def _cell_count(self, level: int) -> float:
        return len(self._coarsest.cells) * 2.0 ** min(900, self._coarsest.dimension * level)

    def _require_memory(self, level: int) -> None:
        cells = self._cell_count(level)
        what = f"With levels={self.levels}, the mesh of level {level} has {cells:.3g} cells and"
        memory.require(cells * _BYTES_PER_CELL, what, "Use fewer levels.")
        if cells >= 2**31 / 64:
            raise InputError(f"{what} is beyond the 32-bit indices of its matrices. Use fewer levels.")

    def _describe(self) -> dict[str, str]:
        mesh, digest = self._coarsest, hashlib.sha256()
        for array in (mesh.points, mesh.cells, *(group.entities for group in mesh.groups)):
            digest.update(np.ascontiguousarray(array, "<f8").tobytes())
        return {"mesh": f"{len(mesh.cells)} {mesh.cell_type} cells, digest {digest.hexdigest()[:12]}"}
