"""The UFL description of a problem on one mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.errors import InputError, integer, real


@dataclass(frozen=True)
class Evolution:
    """Makes a model's residual one time step, from `previous` to the state.

    Attributes:
        previous: The `fem.Function` that stands for the state at the start of a step.
        initial: The control, a number, a function of `x` or a UFL expression. If it holds the control,
            the Dirichlet conditions at time 0 override it.
        step: The length of a step, as a number or the `fem.Constant` in the residual.
        steps: Their number. Both may differ by level, but not their product.
        time: A `fem.Constant` that is set to the time at the end of the current step.
        running_cost: A functional that is integrated over time by the trapezoidal rule. One that holds
            `previous` is taken as the mean over a step instead.
        memory: The most bytes of trajectory to keep for a batch. Beyond it, the adjoint recomputes steps.
    """

    previous: Any
    initial: Any
    step: Any
    steps: int
    time: Any = None
    running_cost: Any = None
    _: KW_ONLY
    memory: float = 256e6

    def __post_init__(self) -> None:
        real("Evolution: the time step `step`", self._length, above=0)
        integer("Evolution: steps", self.steps, at_least=1)
        real("Evolution: memory", self.memory, above=0)
        _function("Evolution: previous", self.previous)
        if self.time is not None and not (isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()):
            raise InputError(f"Evolution: time must be a scalar fem.Constant, not {self.time!r}.")
        _form("Evolution: running_cost", self.running_cost, 0, optional=True)

    @property
    def _length(self) -> float:
        return self.step.value.item() if isinstance(self.step, fem.Constant) else self.step


@dataclass(frozen=True)
class Model:
    """A PDE and a cost. The adjoint and the gradient are derived from them.

    Attributes:
        state: The `fem.Function` that the PDE is solved for. Its values are Newton's first guess.
        control: The `fem.Function` to optimize. Its values are the default start.
        residual: The form, with one test function, that the state makes zero.
        cost: The functional of one realization; with an `evolution`, at the final time.
        penalty: A functional of the control alone. It stays outside the risk measure.
        bcs: Conditions from `Level.dirichlet` or `fem.dirichletbc`.
        evolution: Makes the residual a time step.
        petsc_options: Options for the KSP and the SNES, without a prefix. They replace the choice of solver.
    """

    state: Any
    control: Any
    residual: Any
    cost: Any
    penalty: Any = None
    bcs: Sequence[Any] = ()
    evolution: Evolution | None = None
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _function("state", self.state)
        _function("control", self.control)
        if self.control is self.state:
            raise InputError("state and control must be two different fem.Functions.")
        _form("residual", self.residual, 1)
        if self.residual.arguments()[0].ufl_function_space() != self.state.function_space:
            raise InputError("residual: its test function must come from the space of the state.")
        if self.state not in self.residual.coefficients():
            raise InputError("The state does not appear in the residual.")
        if not isinstance(self.bcs, Sequence):
            raise InputError("bcs must be a list of conditions.")
        if not isinstance(self.petsc_options, Mapping | None):
            raise InputError(f"petsc_options must be a dict, not {self.petsc_options!r}.")
        _form("penalty", self.penalty, 0, optional=True)
        if self.evolution is not None:
            self._check_evolution(self.evolution)
        _form("cost", self.cost, 0, optional=getattr(self.evolution, "running_cost", None) is not None)

    def _check_evolution(self, evolution: Evolution) -> None:
        if not isinstance(evolution, Evolution):
            raise InputError(f"evolution must be an Evolution, not {evolution!r}.")
        previous = evolution.previous
        if previous is self.state or previous is self.control:
            raise InputError("Evolution: previous must be a fem.Function of its own.")
        if previous.function_space != self.state.function_space:
            raise InputError("Evolution: previous must be in the space of the state.")
        if previous not in self.residual.coefficients():
            raise InputError("Evolution: previous does not appear in the residual.")


def is_zero(form: Any) -> bool:
    """Whether an optional form is absent, as is one that UFL simplified away."""
    return form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def _function(name: str, value: Any) -> None:
    if not isinstance(value, fem.Function):
        raise InputError(f"{name} must be a fem.Function, not a {type(value).__name__}.")
    if value.x.array.dtype != np.float64:
        raise InputError(f"{name} must hold real numbers in double precision, not {value.x.array.dtype}.")


def _form(name: str, form: Any, rank: int, *, optional: bool = False) -> None:
    if optional and (is_zero(form) or (isinstance(form, int | float) and form == 0)):
        return
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a UFL form: an expression times a measure such as dx.")
    if any(len(ufl.algorithms.extract_arguments(integral)) != rank for integral in form.integrals()):
        wanted = (
            "the test function, and the state in place of a trial function" if rank else "no test function"
        )
        raise InputError(f"Each term of the {name} must hold {wanted}.")
