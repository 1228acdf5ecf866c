"""The stage that moves the mesh: it interpolates a `deformation` at the vertices, and checks the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.interpolants import Interpolant, InterpolantForms
from fem_robust.fem.deformation.quality import CellQuality
from fem_robust.fem.modeling import contents
from fem_robust.fem.modeling import model as models
from fem_robust.fem.modeling.extensions import Extension, Shape, extensions_in
from fem_robust.fem.modeling.model import Dirichlet, Model, Stage
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fields.law_arguments import point_text


@dataclass(frozen=True)
class Displacement(Stage):
    """A stage whose state is the interpolant `forms`. Its residual only tells what that depends on."""

    forms: InterpolantForms = field(kw_only=True)


def stages_by_mesh(model: Model) -> tuple[list[Stage], list[Stage]]:
    """The stages that the deformation needs, which stay on the fixed mesh, and the others; in order."""
    controls = list(models.controls_of(model).values())
    # A shape that is no control is an ordinary function, with the values that it was given.
    solved = [
        f for f in extensions_in(*contents.parts_of(model)) if not isinstance(f, Shape) or f in set(controls)
    ]
    stages = [*map(_extension_stage, solved), *model.stages]
    needed: dict[fem.Function, Stage] = {}
    seen: set[fem.Function] = set()

    def visit(used: set[fem.Function | fem.Constant]) -> None:
        for stage in stages:
            if stage.state in used - seen:
                seen.add(stage.state)
                visit(symbolic.terminals(stage.residual, *models.given_values(stage.bcs)))
                needed[stage.state] = stage

    visit(symbolic.terminals(model.deformation).union(solved))
    return list(needed.values()), [stage for stage in model.stages if stage.state not in needed]


def _extension_stage(function: Extension) -> Stage:
    space = function.function_space
    return Stage(
        function, function.residual, [Dirichlet(space, ufl.zero(function.ufl_shape), function.fixed)]
    )


class DisplacementSolver:
    """Takes the place of a `StageSolver`. `inputs` are the random inputs that reach the displacement."""

    def __init__(
        self,
        stage: Displacement,
        by: Sequence[fem.Function],
        inputs: Sequence[fem.Function],
        compiler: FormCompiler,
    ) -> None:
        self.state, self._inputs, self._group = stage.state, inputs, compiler.group
        self.sources = symbolic.terminals(stage.residual).intersection(by)
        self._interpolant = Interpolant(stage.forms, by, compiler)
        self._quality, self._last = CellQuality(compiler.setup.level_mesh), np.empty(0)

    def solve(self, batch: Realizations, values: Values) -> Array:
        rows = self._interpolant(values)
        if self._inputs:
            self._require_quality(rows, values)
            return rows
        if self._group.any(not np.array_equal(rows[0], self._last)):
            self._require_quality(rows, values)
            self._last = rows[0]
        return self._last

    def pull_back(self, batch: Realizations, values: Values, partials: Partials) -> None:
        if (source := partials.pop(self.state, None)) is not None:
            partials.add(self._interpolant.pull_back(values, source))

    def _require_quality(self, rows: Array, values: Values) -> None:
        if (worst := self._quality.worst(rows)) is None:
            return
        if self._group.any(not np.isfinite(rows).all()):
            raise SolveError("The deformation is not finite at some vertices. Check its roots and quotients.")
        row, point = worst
        message = f"The deformation folds or collapses a cell of the mesh near {point_text(point)}."
        if not self._inputs:
            raise SolveError(f"{message} Remesh the moved mesh and go on from there, or limit the motion.")
        names = ", ".join(_input_text(f, np.atleast_2d(values[f]), row) for f in self._inputs)
        raise SolveError(
            f"{message} That is in a realization of {names}. If they move the mesh that far, give them a "
            "smaller variance or a longer correlation length, or let the boundary beside them slide."
        )


def _input_text(function: fem.Function, rows: Array, row: int) -> str:
    is_number = function.ufl_element().is_real and rows.shape[1] == 1
    return f"{function.name!r} = {rows[row % len(rows), 0]:.4g}" if is_number else repr(function.name)
