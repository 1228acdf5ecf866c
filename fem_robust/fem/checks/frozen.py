"""Find frozen data: values that a user expects to vary, but that were fixed when the model function ran.

The model function runs once for each level. Only UFL expressions follow the random inputs, the control and
the time afterwards; a copy of them, or a Python function that reads them, keeps its first values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem import internals
from fem_robust.fem.assembly.jit import explaining_jit_errors
from fem_robust.fem.assembly.snapshot import array_of, result_of
from fem_robust.fem.assembly.symbolic import terminals
from fem_robust.fem.dolfinx_patches import USE_DATA, Copy, recording_copies, refusing_point_values
from fem_robust.fem.modeling import contents
from fem_robust.fem.modeling import model as models
from fem_robust.fem.modeling.contents import equations_of, parts_of, states_and_controls
from fem_robust.fem.modeling.error_context import adding_remedies
from fem_robust.fem.modeling.integrals import MaximumValue, integrals_in
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.meshes import padded
from fem_robust.fem.modeling.model import Model, ModelPart, Schedule
from fem_robust.fem.modeling.sources import Data
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fields.laws import Law

Terminal: TypeAlias = fem.Function | fem.Constant

# A function of `x` is evaluated for at most this many time steps, to see whether it reads the time.
_MOST_TIMES = 32


@dataclass(frozen=True)
class _Varying:
    """A function or constant that changes during a run.

    Attributes:
        label: What messages call it.
        trials: Other values for its array, to see whether a Python function reads it.
        parts: The forms, Dirichlet values and initial values in which a copy of it is an error.
    """

    label: str
    terminal: Terminal
    trials: Sequence[Array | float]
    parts: list[ModelPart]

    def is_read_by(self, call: Callable[[], ArrayLike]) -> bool:
        """Whether the result of a Python function is repeatable, and changes with the terminal."""
        before = result_of(call)
        if before is None or result_of(call) != before:
            return False
        array = array_of(self.terminal)
        saved = array.copy()
        try:
            for trial in self.trials:
                array[...] = trial
                if result_of(call) != before:
                    return True
            return False
        finally:
            array[...] = saved


class _PerturbedSetup(LevelSetup):
    """A second setup of the coarsest level, in which the random input `name` is not zero."""

    def __init__(self, setup: LevelSetup, name: str) -> None:
        super().__init__(setup.level_mesh, 0)
        self.sources, self._name = setup.sources, name

    def add_input(self, name: str, law: Law) -> fem.Function:
        coefficient = super().add_input(name, law)
        if name == self._name:
            coefficient.x.array[:] = np.linspace(0.6, 0.9, len(coefficient.x.array))
        return coefficient


def checked_model(function: Callable[[Level], Model], setup: LevelSetup) -> Model:
    """Call a user's model function, and refuse a model that would not follow its inputs."""
    with explaining_jit_errors(), adding_remedies(), refusing_point_values(), recording_copies() as copies:
        model = function(Level(setup))
    if not isinstance(model, Model):
        raise InputError(f"The model function must return a Model, not a {type(model).__name__}.")
    contents.require_solvable(model)
    # This comes first, since the checks below access the arrays too.
    accessed = [name for name, coefficient in setup.inputs.items() if coefficient.array_accessed]
    _check_data(model, setup)
    if setup.index == 0:
        for varying in _varying_terminals(model, setup):
            _refuse_copies(varying, [copy for copy in copies if copy.interpolated], model)
            _refuse_python_readers(varying, padded(setup.level_mesh.arrays.points))
        _refuse_unused_inputs(model, setup)
        for name in accessed:
            _refuse_array_copies(name, function, model, setup)
        setup.notes += _notes_on_copied_schedules(model, copies)
    return model


def _varying_terminals(model: Model, setup: LevelSetup) -> Iterator[_Varying]:
    equations = [part for eq in equations_of(model) for part in (eq.residual, *models.given_values(eq.bcs))]

    def perturbed(terminal: Terminal) -> list[Array | float]:
        array = array_of(terminal)
        return [array + (1 + np.abs(array)) * np.random.default_rng(0).uniform(0.5, 1, array.shape)]

    for name, coefficient in setup.inputs.items():
        yield _Varying(f"the random input {name!r}", coefficient, perturbed(coefficient), parts_of(model))
    # In a cost, a copy of the initial control may be meant as a prior.
    for control in models.controls_of(model).values():
        yield _Varying("the control", control, perturbed(control), equations)
    evolution = model.evolution
    for series in setup.records:
        yield _Varying("a series", series, perturbed(series), parts_of(model))
    if evolution is not None and evolution.time is not None:
        elapsed = np.linspace(0, contents.duration(model), min(evolution.steps, _MOST_TIMES) + 1)
        times = (evolution.start + elapsed).tolist()
        integrals = [value for part in parts_of(model) for value in integrals_in(part)]
        maxima = [value.form for value in integrals if isinstance(value, MaximumValue)]
        yield _Varying("the time", evolution.time, times, [*equations, *models.running_terms(model), *maxima])


def _check_data(model: Model, setup: LevelSetup) -> None:
    """Refuse functions of other meshes, and Dirichlet or initial `Level.data` that misses some nodes."""
    if not all(setup.holds(item) for item in states_and_controls(model) if isinstance(item, fem.Function)):
        return  # `validation.require_spaces_on_level` names that cause.
    for part in parts_of(model):
        for function in terminals(part):
            if isinstance(function, fem.Function) and not setup.holds(function):
                name = function.name
                raise InputError(f"The function {name!r} lives on another mesh than level.mesh. {USE_DATA}")
            if isinstance(function, Data) and not isinstance(part, ufl.Form):
                function.require_cover()


def _refuse_copies(varying: _Varying, copies: list[Copy], model: Model) -> None:
    """Refuse a function that was interpolated from a varying terminal, directly or through other copies."""
    frozen: list[Terminal] = []
    for copy in copies:
        if _among(copy.target, states_and_controls(model)):
            continue  # Newton's first guess, or the initial control.
        if isinstance(copy.source, Expr):
            follows = any(_among(item, [varying.terminal, *frozen]) for item in _terminals_in([copy.source]))
        else:
            follows = varying.is_read_by(copy.source)
        if follows:
            frozen.append(copy.target)
        if follows and _is_read(copy.target, varying.parts, model):
            raise InputError(
                f"The function {copy.target.name!r} was filled from {varying.label} by interpolate, once, "
                "and would not follow it. Put the UFL expression itself into the form. For cell-wise "
                "values, integrate with dx(degree=0) or project in a Stage."
            )


def notes_on_frozen_data(formulation: Formulation) -> Iterator[str]:
    """Notes on values that may be meant as they stand, but look as if they were expected to take effect."""
    evolution = formulation.model.evolution
    if (
        evolution
        and formulation.time is not None
        and (held := float(formulation.time.value)) not in (0, evolution.start)
    ):
        yield (
            f"The Constant for the time holds {held:g}, but the evolution starts at {evolution.start:g} "
            f"whatever it holds. To start at {held:g}, give the Evolution start={held:g}."
        )
    for name, smooth, l1 in (
        ("penalty", formulation.penalty, formulation.l1),
        ("running_penalty", formulation.running_penalty, formulation.running_l1),
    ):
        used = terminals(*smooth.forms, *l1.forms)
        if any(isinstance(item, fem.Function) for item in used) and used.isdisjoint(formulation.controlled):
            yield (
                f"The {name} holds no control, so it only adds a constant. A copy of the control keeps its "
                "first values: write the control itself."
            )


def _notes_on_copied_schedules(model: Model, copies: list[Copy]) -> Iterator[str]:
    declared = models.declared_controls(model).values()
    scheduled = [item.control for item in declared if isinstance(item, Schedule)]
    for copy in copies:
        if not isinstance(copy.source, fem.Function) or not _among(copy.source, scheduled):
            continue
        unchanged = np.array_equal(array_of(copy.target), array_of(copy.source))
        is_data = not _among(
            copy.target, [*states_and_controls(model), *models.previous_pieces(model).values()]
        )
        if unchanged and is_data and _is_read(copy.target, parts_of(model), model):
            yield (
                "The model holds a copy of a scheduled control. It equals the initial guess in all steps, "
                "and is not the previous piece. For that, declare it as Schedule(u, previous=copy)."
            )


def _refuse_python_readers(varying: _Varying, x: Array) -> None:
    """Refuse a Python function whose values at the points `x` depend on the varying terminal."""
    for value in varying.parts:
        if contents.is_python_function(value) and varying.is_read_by(functools.partial(value, x)):
            raise InputError(
                f"The Python function {getattr(value, '__name__', value)} of a Dirichlet or initial value "
                f"reads {varying.label}, but is called only once. Write it as a UFL expression, with "
                "x = ufl.SpatialCoordinate(level.mesh)."
            )


def _refuse_unused_inputs(model: Model, setup: LevelSetup) -> None:
    for name, coefficient in setup.inputs.items():
        # UFL simplifies 0 * k away, although the user did write k into the form.
        if not (coefficient.multiplied_by_zero or _is_read(coefficient, parts_of(model), model)):
            raise InputError(
                f"No form uses the random input {name!r}. A copy of it, or a number taken from it, is fixed "
                "when the model is built. Put the coefficient from level.random itself into a form, a "
                "Dirichlet value or the initial value, or do not declare it."
            )


def _refuse_array_copies(name: str, build: Callable[[Level], Model], model: Model, setup: LevelSetup) -> None:
    """A NumPy copy leaves no trace, so build the model again with other values of the input, and compare."""
    perturbed_setup = _PerturbedSetup(setup, name)
    try:
        perturbed_model = build(Level(perturbed_setup))
    except Exception:
        return  # Values that the model cannot take prove nothing.
    if _fixed_data(perturbed_model, perturbed_setup) != _fixed_data(model, setup):
        raise InputError(
            f"The model holds a copy of the random input {name!r}, made by copy() or from its x.array. "
            "That is filled once, and would not follow the realizations. Put the coefficient from "
            "level.random itself into the form, or a UFL expression of it such as ufl.exp(k)."
        )


def _fixed_data(model: Model, setup: LevelSetup) -> list[bytes]:
    """The contents of the functions and constants that a model reads, except its unknowns and inputs."""
    filled = [*states_and_controls(model), *setup.inputs.values()]
    arrays = [array_of(terminal) for terminal in _terminals_in(parts_of(model))]
    arrays += [array_of(bc.g) for bc in contents.dolfinx_conditions(*equations_of(model))]
    fixed = [a for a in arrays if not any(np.may_share_memory(a, array_of(other)) for other in filled)]
    return sorted(array.tobytes() for array in fixed)


def _is_read(function: fem.Function, parts: list[ModelPart], model: Model) -> bool:
    """Whether some parts of a model, or one of its `fem.DirichletBC`s, read a function's array."""
    bcs = contents.dolfinx_conditions(*equations_of(model))
    return _among(function, _terminals_in(parts)) or any(internals.is_value_of(function, bc) for bc in bcs)


def _terminals_in(parts: list[ModelPart]) -> list[Terminal]:
    return [item for item in terminals(*contents.with_inner_forms(parts)) if isinstance(item, Terminal)]


def _among(terminal: Terminal, others: Sequence[Terminal]) -> bool:
    """Whether a terminal shares its array with one of `others`, as a view such as `w.sub(0)` does too."""
    return any(np.may_share_memory(array_of(terminal), array_of(other)) for other in others)
