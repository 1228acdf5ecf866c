"""`Model` and its parts, which describe a problem on one mesh in UFL. Each checks its arguments."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_robust.arrays import Array, Indices
from fem_robust.errors import REAL_ONLY, InputError, integer, real
from fem_robust.fem.modeling import extensions, integrals
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.readout import COST, DEFORMATION, STATE

# A number, one for each component, or a function of `x`.
PointValue = float | Sequence[float] | Callable[[Array], ArrayLike]
# A Dirichlet value or an initial value.
GivenValue: TypeAlias = PointValue | Expr
# A functional, or a UFL scalar of integrals and numbers.
Scalar: TypeAlias = ufl.Form | Expr
ModelPart: TypeAlias = Scalar | GivenValue | None
PetscOptions = Mapping[str, str | float | None]


@dataclass(frozen=True)
class Dirichlet:
    """A condition from `Level.dirichlet`. `dofs` are in the numbering of the whole state space."""

    space: fem.FunctionSpace
    value: GivenValue
    dofs: Indices


@dataclass(frozen=True)
class MovedFunction:
    """A Python `function` of `x` that is given as a value, on a mesh that is moved by `displacement`."""

    function: Callable[[Array], ArrayLike]
    displacement: fem.Function

    def __call__(self, x: Array) -> ArrayLike:
        return self.function(x)


@dataclass(frozen=True)
class VariableDirichletBC:
    """A `fem.DirichletBC` whose value g varies, since g is a control, a state or a random input.

    `source` is g. Solvers read `value`: g itself, or the real-element function that replaces a constant g.
    """

    condition: fem.DirichletBC
    source: fem.Function | fem.Constant
    value: fem.Function


Condition: TypeAlias = Dirichlet | VariableDirichletBC | fem.DirichletBC


@dataclass(frozen=True)
class Schedule:
    """A control that is piecewise constant in time, for a model with an `Evolution`.

    Attributes:
        control: A `fem.Function` or a `fem.Constant`, which in forms stands for the value in the current
            step. Its values are the default start of every piece.
        pieces: The number of equal time intervals; by default one for each step. It must divide the number of
            steps, and may differ by level.
        previous: A second function or constant like `control`, which in forms stands for the value of the
            piece before. During the first piece it has its own value.
    """

    control: fem.Function | fem.Constant
    pieces: int | None = None
    _: KW_ONLY
    previous: fem.Function | fem.Constant | None = None

    def __post_init__(self) -> None:
        _require_control("Schedule: control", self.control)
        if self.pieces is not None:
            integer("Schedule: pieces", self.pieces, at_least=1)
        if self.previous is not None:
            require_doubles("Schedule: previous", self.previous, fem.Function, fem.Constant)
            spaces = [
                getattr(item, "function_space", item.ufl_shape) for item in (self.control, self.previous)
            ]
            if type(spaces[0]) is not type(spaces[1]) or spaces[0] != spaces[1]:
                raise InputError(
                    "Schedule: previous must have the control's space, or as a constant its shape."
                )


DeclaredControl: TypeAlias = fem.Function | fem.Constant | Schedule


@dataclass(frozen=True)
class Stage:
    """An equation that is solved before the main equation of a `Model`, such as a filter of the control.

    A stage may hold the controls, the random inputs and the states of earlier stages. If it depends on
    nothing random, it is solved once for each control, and its state may appear in the penalty.

    Attributes:
        state: The `fem.Function` that the equation is solved for. Its values are Newton's first guess.
        residual: The form, with one test function, that the state makes zero.
        bcs: Conditions from `Level.dirichlet` or `fem.dirichletbc`.
        petsc_options: Options for this equation's KSP and SNES, as in `Model`.
    """

    state: fem.Function
    residual: ufl.Form
    bcs: Sequence[Condition] = ()
    petsc_options: PetscOptions | None = None

    def __post_init__(self) -> None:
        _check_equation("Stage: ", self)


@dataclass(frozen=True)
class Evolution:
    """Time stepping for a `Model`, whose residual then describes one step from `previous` to the state.

    Attributes:
        previous: The `fem.Function` that stands for the state at the start of a step.
        initial: The state at the start: the control, a number, a function of `x` or a UFL expression. If it
            holds the control, the Dirichlet conditions at the start override it.
        step: The length of a step, as a number or as the `fem.Constant` in the residual.
        steps: The number of steps. `step * steps` must be the same on all levels.
        time: A `fem.Constant` that is set to the time at the end of the current step.
        running_cost: A functional that is integrated over time by the trapezoidal rule, and added to the
            cost. If it holds `previous`, its value is taken as the mean over the step instead.
        running_penalty: A functional of the controls alone, which is integrated over time by the same rule,
            and added to the penalty.
        start: The time at the start.
        memory: The most bytes of trajectory to keep for a batch. Beyond that, the adjoint recomputes steps.
    """

    previous: fem.Function
    initial: GivenValue
    step: float | fem.Constant
    steps: int
    time: fem.Constant | None = None
    running_cost: Scalar | None = None
    running_penalty: Scalar | None = None
    _: KW_ONLY
    start: float = 0.0
    memory: float = 256e6

    def __post_init__(self) -> None:
        real("Evolution: the time step `step`", step_length(self), above=0)
        integer("Evolution: steps", self.steps, at_least=1)
        real("Evolution: start", self.start)
        real("Evolution: memory", self.memory, above=0)
        require_doubles("Evolution: previous", self.previous, fem.Function)
        if self.time is not None and not (isinstance(self.time, fem.Constant) and self.time.ufl_shape == ()):
            raise InputError(f"Evolution: time must be a scalar fem.Constant, not {self.time!r}.")
        for name in ("running_cost", "running_penalty"):
            integrals.require_scalar(f"Evolution: {name}", getattr(self, name))
            integrals.refuse_maxima(f"Evolution: {name}", getattr(self, name))
        integrals.refuse_integrals("Evolution: initial", self.initial)


@dataclass(frozen=True)
class Model:
    """A PDE and an objective on one level. The adjoint and the gradient are derived from them.

    For a control u and a realization of the random inputs, the state y solves `residual(y, u; v) = 0` for all
    test functions v. The objective is `risk[cost(y, u)] + penalty(u)`, where the risk is the mean by default.

    Attributes:
        state: The `fem.Function` that the PDE is solved for. Its values are Newton's first guess.
        control: What to optimize: a `fem.Function`, a `fem.Constant`, a `Schedule` of either, or a dict of
            those by name. Its values are the default start. Without one, the model can only be studied.
        residual: The form, with one test function, that the state makes zero.
        cost: The cost of one realization; with an `evolution`, at the final time. It is a functional, or
            a UFL scalar of `integral`s, of `maximum`s and of controls that are numbers.
        penalty: A term of the controls alone, written like `cost` but without `maximum`.
        bcs: Conditions from `Level.dirichlet` or `fem.dirichletbc`.
        evolution: Time stepping, of which the residual then describes one step.
        petsc_options: Options for the KSP and the SNES, without a prefix. They replace the choice of solver.
        stages: Equations that are solved in order before the main one.
        constraints: Each `Constraint`, by name. If one holds the state, `cost` need not, and may be `None`.
        outputs: Things to look at, by name. A *number* is written like `cost`. A *field* is a UFL expression
            without a measure, such as a stress. With an `evolution`, each is recorded at the start and after
            every step. A model that is only studied needs no `cost`.
        deformation: A UFL vector of controls, random inputs and stages, such as a `Level.shape`. The model
            then holds on the mesh whose vertices it moves. The stages that it needs stay on the fixed mesh,
            and the penalty takes it at median inputs.

    Raises:
        InputError: If a part has the wrong type, or holds what it must not.
    """

    state: fem.Function
    control: DeclaredControl | Mapping[str, DeclaredControl] | None
    residual: ufl.Form
    cost: Scalar | None = None
    penalty: Scalar | None = None
    bcs: Sequence[Condition] = ()
    evolution: Evolution | None = None
    petsc_options: PetscOptions | None = None
    stages: Sequence[Stage] = ()
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    outputs: Mapping[str, Scalar] = field(default_factory=dict, kw_only=True)
    deformation: Expr | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_equation("", self)
        if not isinstance(self.stages, Sequence) or not all(isinstance(s, Stage) for s in self.stages):
            raise InputError("stages must be a list of Stage(state, residual, bcs).")
        if self.evolution is not None:
            self._check_evolution(self.evolution)
        self._check_controls()
        self._require_distinct_roles()
        self._check_deformation()
        integrals.require_scalar("penalty", self.penalty)
        integrals.refuse_maxima("The penalty", self.penalty)
        self._check_constraints()
        running_cost, running_penalty = running_terms(self)
        has_penalty = self.penalty is not None or running_penalty is not None
        has_other_terms = running_cost is not None or (has_penalty and bool(self.constraints))
        self._check_outputs()
        is_studied = self.control is None or bool(self.outputs)
        integrals.require_scalar("cost", self.cost, optional=has_other_terms or is_studied)

    def _check_deformation(self) -> None:
        moved = extensions.extensions_in(self.deformation)
        for name, declared in declared_controls(self).items():
            if isinstance(declared, Schedule) and isinstance(declared.control, extensions.Shape):
                raise InputError(f"The {control_label(name)} is a shape, which cannot vary in time.")
            if isinstance(declared, extensions.Shape) and declared not in set(moved):
                raise InputError(
                    f"The {control_label(name)} is a shape, but it is not in the model's deformation, so it "
                    "would move nothing. Write Model(..., deformation=shape)."
                )
        if self.deformation is not None:
            main = [self.state, *([self.evolution.previous] if self.evolution else [])]
            extensions.require_deformation(self.deformation, main)

    def _check_outputs(self) -> None:
        if not isinstance(self.outputs, Mapping) or not all(isinstance(n, str) and n for n in self.outputs):
            raise InputError('outputs must be a dict by name, as in {"heat": y * dx, "flux": -k * grad(y)}.')
        for name, output in self.outputs.items():
            if name in (COST, STATE, DEFORMATION):
                raise InputError(f"The output {name!r} has the name of the model's {name}. Rename it.")
            integrals.require_output(f"The output {name!r}", output)
            twin = self.constraints[name].quantity if name in self.constraints else output
            if twin is not output and integrals.text_of(twin) != integrals.text_of(output):
                raise InputError(
                    f"The output {name!r} has the name of a constraint on another quantity. Rename one, or "
                    "give both the same expression."
                )

    def _check_constraints(self) -> None:
        example = 'as in {"volume": fr.Constraint(u * dx, upper=0.4)}'
        if not isinstance(self.constraints, Mapping):
            raise InputError(f"constraints must be a dict by name, {example}.")
        for name, constraint in self.constraints.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"constraints: each needs a text as its name, {example}, not {name!r}.")
            if not isinstance(constraint, Constraint):
                given = type(constraint).__name__
                raise InputError(f"The constraint {name!r} must be a Constraint, {example}, not a {given}.")
            label = f"quantity of the constraint {name!r}"
            integrals.require_scalar(label, constraint.quantity, optional=False)

    def _check_evolution(self, evolution: Evolution) -> None:
        if not isinstance(evolution, Evolution):
            raise InputError(f"evolution must be an Evolution, not {evolution!r}.")
        if evolution.previous.function_space != self.state.function_space:
            raise InputError("Evolution: previous must be in the space of the state.")
        if evolution.previous not in self.residual.coefficients():
            raise InputError("Evolution: previous does not appear in the residual.")

    def _check_controls(self) -> None:
        names = list(self.control) if isinstance(self.control, Mapping) else ["control"]
        if not names or not all(isinstance(name, str) and name for name in names):
            raise InputError('control: a dict needs a name for each control, as in {"source": f}.')
        for name, declared in declared_controls(self).items():
            label = control_label(name)
            if not isinstance(declared, Schedule):
                _require_control(label, declared)
            elif self.evolution is None:
                raise InputError(f"The {label} is a Schedule, so the model needs an evolution.")
            elif declared.pieces is not None and self.evolution.steps % declared.pieces:
                raise InputError(
                    f"The {label} is a Schedule of {declared.pieces} pieces, which do not fit the "
                    f"{self.evolution.steps} steps. Let the pieces divide the steps on every level."
                )

    def _require_distinct_roles(self) -> None:
        roles = {"state": self.state}
        roles |= {control_label(name): given for name, given in controls_of(self).items()}
        roles |= {
            f"the previous piece of the {control_label(n)}": f for n, f in previous_pieces(self).items()
        }
        roles |= {f"the state of stages[{i}]": stage.state for i, stage in enumerate(self.stages)}
        if self.evolution is not None:
            for name in ("previous", "time", "step"):
                roles[f"Evolution: {name}"] = getattr(self.evolution, name)
        first_roles: dict[int, str] = {}
        for role, item in roles.items():
            first_role = first_roles.setdefault(id(item), role)
            if isinstance(item, Expr) and first_role != role:
                raise InputError(f"{first_role} and {role} must be two different functions or constants.")


def control_label(name: str) -> str:
    return f"control {name!r}" if name else "control"


def declared_controls(model: Model) -> dict[str, DeclaredControl]:
    """The controls by name. A single control that is not in a dict has the empty name."""
    if model.control is None:
        return {}
    return dict(model.control) if isinstance(model.control, Mapping) else {"": model.control}


def controls_of(model: Model) -> dict[str, fem.Function | fem.Constant]:
    """The function or constant that stands for each control in the user's forms, by name."""
    declared = declared_controls(model)
    return {name: item.control if isinstance(item, Schedule) else item for name, item in declared.items()}


def previous_pieces(model: Model) -> dict[str, fem.Function | fem.Constant]:
    """The `previous` of each schedule that has one, by name."""
    schedules = {name: item for name, item in declared_controls(model).items() if isinstance(item, Schedule)}
    return {name: item.previous for name, item in schedules.items() if item.previous is not None}


def step_length(evolution: Evolution) -> float:
    """The length of a time step, which the user may change between runs if it is a constant."""
    step = evolution.step
    return step.value.item() if isinstance(step, fem.Constant) else step


def running_terms(model: Model) -> tuple[Scalar | None, Scalar | None]:
    evolution = model.evolution
    return (None, None) if evolution is None else (evolution.running_cost, evolution.running_penalty)


def given_values(bcs: Sequence[Condition]) -> list[GivenValue]:
    """The values of the conditions that this package evaluates, as opposed to DOLFINx."""
    return [bc.value for bc in bcs if isinstance(bc, Dirichlet | VariableDirichletBC)]


def _check_equation(prefix: str, equation: Model | Stage) -> None:
    state, residual = equation.state, equation.residual
    require_doubles(f"{prefix}state", state, fem.Function)
    integrals.require_form(f"{prefix}residual", residual, 1)
    if residual.arguments()[0].ufl_function_space() != state.function_space:
        raise InputError(f"{prefix}residual: its test function must come from the space of the state.")
    if state not in residual.coefficients():
        raise InputError(f"{prefix}The state does not appear in the residual.")
    if not isinstance(equation.bcs, Sequence):
        raise InputError(f"{prefix}bcs must be a list of conditions.")
    if not isinstance(equation.petsc_options, Mapping | None):
        raise InputError(f"{prefix}petsc_options must be a dict, not {equation.petsc_options!r}.")
    integrals.refuse_integrals(f"{prefix}The residual", residual)
    for value in given_values(equation.bcs):
        integrals.refuse_integrals(f"{prefix}A Dirichlet value", value)


def _require_control(name: str, value: Any) -> None:
    if isinstance(value, list | tuple):
        raise InputError(
            f'{name} cannot be a list. Give several controls as a dict by name, as in {{"source": f, '
            '"flux": g}, and one that varies in time as Schedule(u).'
        )
    require_doubles(name, value, fem.Function, fem.Constant)


def require_doubles(name: str, value: Any, *types: type[Any]) -> None:
    """Refuse a value that is none of the DOLFINx `types`, or whose entries are not real doubles."""
    if not isinstance(value, types):
        expected = " or ".join(f"a fem.{kind.__name__}" for kind in types)
        raise InputError(f"{name} must be {expected}, not a {type(value).__name__}.")
    if value.dtype != np.float64:
        remedy = REAL_ONLY if np.iscomplexobj(value.dtype.type()) else "Leave out its dtype."
        raise InputError(f"{name} must hold real numbers in double precision, not {value.dtype}. {remedy}")
