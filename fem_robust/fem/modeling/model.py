"""The UFL description of a problem on one mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_robust.adapter import Array
from fem_robust.errors import InputError, integer, real
from fem_robust.meshing.arrays import Indices

# A number, one for each component, or a function of `x`.
PointValue = float | Sequence[float] | Callable[[Array], ArrayLike]
# A Dirichlet value or an initial value.
GivenValue: TypeAlias = PointValue | Expr
PetscOptions = Mapping[str, str | float | None]


@dataclass(frozen=True)
class Dirichlet:
    """A condition from `Level.dirichlet`, on degrees of freedom in the numbering of the whole state."""

    space: fem.FunctionSpace
    value: GivenValue
    dofs: Indices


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

    previous: fem.Function
    initial: GivenValue
    step: float | fem.Constant
    steps: int
    time: fem.Constant | None = None
    running_cost: ufl.Form | None = None
    _: KW_ONLY
    memory: float = 256e6

    def __post_init__(self) -> None:
        real("Evolution: the time step `step`", step_length(self), above=0)
        integer("Evolution: steps", self.steps, at_least=1)
        real("Evolution: memory", self.memory, above=0)
        _require_function("Evolution: previous", self.previous)
        if self.time is not None and not (isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()):
            raise InputError(f"Evolution: time must be a scalar fem.Constant, not {self.time!r}.")
        _require_form("Evolution: running_cost", self.running_cost, 0, optional=True)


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

    state: fem.Function
    control: fem.Function
    residual: ufl.Form
    cost: ufl.Form | None
    penalty: ufl.Form | None = None
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    evolution: Evolution | None = None
    petsc_options: PetscOptions | None = None

    def __post_init__(self) -> None:
        _require_function("state", self.state)
        _require_function("control", self.control)
        if self.control is self.state:
            raise InputError("state and control must be two different fem.Functions.")
        _require_form("residual", self.residual, 1)
        if self.residual.arguments()[0].ufl_function_space() != self.state.function_space:
            raise InputError("residual: its test function must come from the space of the state.")
        if self.state not in self.residual.coefficients():
            raise InputError("The state does not appear in the residual.")
        if not isinstance(self.bcs, Sequence):
            raise InputError("bcs must be a list of conditions.")
        if not isinstance(self.petsc_options, Mapping | None):
            raise InputError(f"petsc_options must be a dict, not {self.petsc_options!r}.")
        _require_form("penalty", self.penalty, 0, optional=True)
        if self.evolution is not None:
            self._check_evolution(self.evolution)
        _require_form("cost", self.cost, 0, optional=running_cost_of(self) is not None)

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


def step_length(evolution: Evolution) -> float:
    """The present length of a time step."""
    step = evolution.step
    return step.value.item() if isinstance(step, fem.Constant) else step


def states_of(model: Model) -> list[fem.Function]:
    """The state, and with an evolution the previous state."""
    return [model.state] if model.evolution is None else [model.state, model.evolution.previous]


def time_of(model: Model) -> fem.Constant | None:
    """The constant that stands for the time, if there is one."""
    return None if model.evolution is None else model.evolution.time


def running_cost_of(model: Model) -> ufl.Form | None:
    """The running cost, if there is one."""
    return None if model.evolution is None else model.evolution.running_cost


def given_values(model: Model) -> list[GivenValue]:
    """The values of the conditions from `Level.dirichlet` and the initial value, as the user gave them."""
    values = [bc.value for bc in model.bcs if isinstance(bc, Dirichlet)]
    return values if model.evolution is None else [*values, model.evolution.initial]


def _is_zero(form: Any) -> bool:
    """Whether an optional form is absent, as is one that UFL simplified away."""
    return form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def _require_function(name: str, value: Any) -> None:
    if not isinstance(value, fem.Function):
        raise InputError(f"{name} must be a fem.Function, not a {type(value).__name__}.")
    if value.x.array.dtype != np.float64:
        raise InputError(f"{name} must hold real numbers in double precision, not {value.x.array.dtype}.")


def _require_form(name: str, form: Any, rank: int, *, optional: bool = False) -> None:
    if optional and (_is_zero(form) or (isinstance(form, int | float) and form == 0)):
        return
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a UFL form: an expression times a measure such as dx.")
    if any(len(ufl.algorithms.extract_arguments(integral)) != rank for integral in form.integrals()):
        wanted = (
            "the test function, and the state in place of a trial function" if rank else "no test function"
        )
        raise InputError(f"Each term of the {name} must hold {wanted}.")
