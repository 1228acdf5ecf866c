"""Convert between a shape's displacement, which users see, and its force, which is optimized."""

from __future__ import annotations

import numpy as np
import ufl

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.modeling.extensions import Shape
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.stages import StageSolver
from fem_robust.fem.spaces.numbering import index_map_of_space

# CG ends at this relative residual, a little above the solvers' own accuracy, or after so many steps.
_TOLERANCE, _MAX_STEPS = 1e-10, 2000


class Forces:
    """The map d = K^-1 N g from the force g, with the stiffness K and the load N g = k int g n . v ds."""

    def __init__(self, shape: Shape, solver: StageSolver, compiler: FormCompiler) -> None:
        self._shape, self._solver, self._compiler = shape, solver, compiler

    def displacement(self, force: Array) -> Array:
        batch = Realizations({}, 1, median=False, pools=[])
        return np.ravel(self._solver.solve(batch, {self._shape.force: force})).copy()

    def force(self, displacement: Array) -> Array:
        """The g that gives the boundary the same normal motion: N^T K^-1 N g = N^T d, by CG. Collective."""
        shape, group = self._shape, self._compiler.group
        index_map, force = index_map_of_space(shape.force.function_space), np.zeros(len(shape.force.x.array))
        if not group.any(displacement.any()):
            return force
        normal, test = (
            ufl.FacetNormal(shape.function_space.mesh),
            ufl.TestFunction(shape.force.function_space),
        )
        form = symbolic.prepared(ufl.dot(shape, normal) * test * shape.moving, self._compiler.setup)
        transposed_load = assembler(form, self._compiler)

        def moments(vector: Array) -> Array:
            return index_map.accumulated(transposed_load({shape: vector})[0])

        def dot(first: Array, second: Array) -> float:
            return group.sum(float(index_map.ghosts_zeroed(first) @ second))

        # No force moves what is fixed, so the system has a solution only without that part.
        displacement = displacement.copy()
        displacement[shape.fixed] = 0
        residual = direction = moments(displacement)
        first = square = dot(residual, residual)
        for _ in range(_MAX_STEPS):
            if square <= _TOLERANCE**2 * first:
                break
            image = moments(self.displacement(direction))
            length = square / dot(direction, image)
            force, residual = force + length * direction, residual - length * image
            square, last = dot(residual, residual), square
            direction = residual + square / last * direction
        return force
