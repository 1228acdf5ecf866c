"""What a `Model` holds: its equations, states, times and forms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeGuard

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_robust.arrays import Array
from fem_robust.errors import REAL_ONLY, InputError
from fem_robust.fem.modeling import extensions, integrals
from fem_robust.fem.modeling.model import (
    Condition,
    Model,
    ModelPart,
    Stage,
    controls_of,
    given_values,
    require_doubles,
    running_terms,
    step_length,
)


def duration(model: Model) -> float:
    return 0 if model.evolution is None else step_length(model.evolution) * model.evolution.steps


def times_of(model: Model) -> Array | None:
    """The start t_0, and the end t_n of each step n; `None` for a steady model."""
    evolution = model.evolution
    if evolution is None:
        return None
    return evolution.start + step_length(evolution) * np.arange(evolution.steps + 1.0)


def equations_of(model: Model) -> list[Stage | Model]:
    """The stages and then the model itself, in the order of solving."""
    return [*model.stages, model]


def states_of(model: Model) -> list[fem.Function]:
    """The states of the stages, the main state, and with an evolution the previous state."""
    states = [equation.state for equation in equations_of(model)]
    return states if model.evolution is None else [*states, model.evolution.previous]


def states_and_controls(model: Model) -> list[fem.Function | fem.Constant]:
    return [*states_of(model), *controls_of(model).values()]


def is_python_function(value: object) -> TypeGuard[Callable[[Array], ArrayLike]]:
    """Whether a part of a model is a function of `x`. UFL's expressions and forms are callable too."""
    return callable(value) and not isinstance(value, Expr | ufl.BaseForm)


def has_objective(model: Model) -> bool:
    return not all(map(integrals.is_zero, (model.cost, model.penalty, *running_terms(model))))


def dolfinx_conditions(*equations: Stage | Model) -> list[fem.DirichletBC]:
    """The conditions of some equations that come from `fem.dirichletbc`."""
    return [bc for equation in equations for bc in equation.bcs if isinstance(bc, fem.DirichletBC)]


def parts_of(model: Model) -> list[ModelPart]:
    """Every form, scalar, given value and displacement of a model, and the forms of their integrals."""
    parts: list[ModelPart] = [model.cost, model.penalty, *model.outputs.values()]
    parts += [constraint.quantity for constraint in model.constraints.values()]
    for equation in equations_of(model):
        parts += [equation.residual, *given_values(equation.bcs)]
    if model.evolution is not None:
        parts += [model.evolution.initial, *running_terms(model)]
    parts = list(with_inner_forms([*parts, model.deformation]))
    return [
        *parts,
        *(f.distance for f in extensions.extensions_in(*parts) if isinstance(f, extensions.Offset)),
    ]


def with_inner_forms(parts: Iterable[ModelPart]) -> Iterator[ModelPart]:
    """Each part that is not `None`, followed by the forms of its integrals and maxima at any depth."""
    for part in parts:
        if part is not None:
            yield part
            yield from with_inner_forms(value.form for value in integrals.integrals_in(part))


def require_solvable(model: Model) -> None:
    """Refuse non-conditions in `bcs`, and any number that is not a real double.

    `Model` itself checks only the numbers of its states and controls, so that a script can build one only
    to read its forms.
    """
    for index, equation in enumerate(equations_of(model)):
        name = "bcs" if equation is model else f"stages[{index}]: bcs"
        for bc in equation.bcs:
            if not isinstance(bc, Condition):
                sources = "level.dirichlet or fem.dirichletbc"
                raise InputError(f"{name} must hold conditions from {sources}, not {bc!r}.")
    for part in parts_of(model):
        if isinstance(part, ufl.Form | Expr):
            for terminal in ufl.algorithms.extract_type(part, ufl.classes.Terminal):
                if isinstance(terminal, ufl.classes.ComplexValue):
                    raise InputError(f"The model holds the complex number {terminal}. {REAL_ONLY}")
                if isinstance(terminal, fem.Function):
                    require_doubles(f"The function {terminal.name!r}", terminal, fem.Function)
                elif isinstance(terminal, fem.Constant):
                    require_doubles("A fem.Constant of the model", terminal, fem.Constant)
