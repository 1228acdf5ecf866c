"""Checks of a model's spaces and dependencies, and of its agreement with the model one level coarser."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from fem_robust.errors import InputError
from fem_robust.fem import internals
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.quantities import ScalarForms
from fem_robust.fem.deformation.displacement import Displacement
from fem_robust.fem.modeling.contents import (
    dolfinx_conditions,
    duration,
    has_objective,
    states_and_controls,
    states_of,
    times_of,
)
from fem_robust.fem.modeling.integrals import is_field
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import Model, Stage, control_label, controls_of
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.simulation import Simulation
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.nodes import components, nodal_components
from fem_robust.fields.time_axis import require_cover
from fem_robust.protocol.constraints import in_words, limits_of

# A constraint's limit may be computed from an assembled area, which each level rounds differently.
_LIMIT_ROUNDING = 1e-10


def require_spaces_on_level(model: Model, setup: LevelSetup) -> None:
    if set(setup.inputs.values()) & set(states_and_controls(model)):
        raise InputError("A random input cannot be the state or the control.")
    for state in states_of(model):
        if state.function_space.mesh is not setup.mesh:
            raise InputError("The state must live on level.mesh. Create it inside the model function.")
        components(state.function_space, "state")  # Raises for an unsupported element.
    for name, given in controls_of(model).items():
        if isinstance(given, fem.Constant):
            continue
        if not setup.holds(given):
            raise InputError(
                f"The {control_label(name)} space is not nested across levels: it must be built on "
                "level.mesh or by level.boundary_space, inside the model function. In place of a submesh, "
                "take a function on level.mesh and integrate it with level.dx(region)."
            )
        nodal_components(given.function_space, control_label(name))  # Raises unless the element is nodal.


def check_dependencies(formulation: Formulation) -> None:
    """Refuse parts of a model that depend on what they must not."""
    _refuse_views(formulation)
    for coefficient in formulation.setup.records:
        require_cover(coefficient.record.label, coefficient.record.times, times_of(formulation.model))
    *stages, main = formulation.stages
    for index, stage in enumerate(stages):
        _check_stage(formulation, index, stage)
    for stage in formulation.stages:
        unknowns = formulation.main_states if stage is main else [stage.state]
        if symbolic.terminals(*formulation.prescribed_in(stage)).intersection(unknowns):
            raise InputError(
                "A Dirichlet or initial value depends on the state. Put that relation in the residual."
            )
    for name, quantity in formulation.constraints.items():
        if formulation.controlled and symbolic.terminals(*quantity.forms).isdisjoint(formulation.controlled):
            raise InputError(
                f"The constraint {name!r} holds no control, and no state that a control reaches. A copy from "
                "interpolate is fixed when the model is built: write the quantity in UFL."
            )
    _check_penalty(formulation, "penalty", formulation.penalty, "cost")
    _check_penalty(formulation, "running_penalty", formulation.running_penalty, "running_cost")
    in_penalty = symbolic.terminals(*formulation.penalty.forms, *formulation.l1.forms)
    if cause := _time_dependence(formulation, in_penalty):
        raise InputError(
            f"The penalty depends on {cause}, but it is taken once. Move that term to the Evolution's "
            "running_penalty, which is integrated over time."
        )


def _check_stage(formulation: Formulation, index: int, stage: Stage) -> None:
    used, label = formulation.dependencies(stage), formulation.labels[stage.state]
    for state in formulation.states[index + 1 :]:
        if state in used:
            what = formulation.labels.get(state, "the model")
            raise InputError(
                f"{label} uses the state of {what}, which is solved later. Reorder the stages, or "
                "solve equations that need each other together, in a mixed space."
            )
    for item in (formulation.time, *formulation.setup.records):
        if item is not None and any(internals.is_value_of(item, bc) for bc in dolfinx_conditions(stage)):
            used.add(item)
    if cause := _time_dependence(formulation, used):
        raise InputError(
            f"{label} depends on {cause}, but a stage is solved once, before the evolution. "
            "Solve it in each step instead, in a mixed space with the state."
        )


def _time_dependence(formulation: Formulation, used: set[fem.Function | fem.Constant]) -> str | None:
    """The name of something in `used` that changes from step to step."""
    for control in formulation.controls:
        if control.scheduled and used.intersection(control.functions):
            return f"the {control.label}, a Schedule"
    for process in used.intersection(formulation.setup.processes):
        return f"the process {process.name!r}"
    if used.intersection(formulation.setup.records):
        return "a series in time"
    return "the time" if formulation.time in used else None


def _check_penalty(formulation: Formulation, name: str, penalty: ScalarForms, cost: str) -> None:
    forbidden = {
        "the state": formulation.main_states,
        "a random input": list(formulation.setup.inputs.values()),
        "a stage that a random input reaches": formulation.random,
    }
    used = symbolic.terminals(*penalty.forms)
    for what, items in forbidden.items():
        if used.intersection(items):
            remedy = f"Move that term to the {cost}."
            raise InputError(f"The {name} depends on {what}, not on the control alone. {remedy}")


def _refuse_views(formulation: Formulation) -> None:
    """`w.sub(0)` is a new function to UFL, so derivatives by `w` would silently miss it."""
    others = symbolic.terminals(*formulation.forms, *formulation.prescribed) - set(formulation.variables)
    arrays = [item.x.array for item in others if isinstance(item, fem.Function)]
    for array in arrays:
        if any(np.may_share_memory(array, variable.x.array) for variable in formulation.variables):
            raise InputError(
                "A form holds `w.sub(i)` or `w.split()` of the state or the control, which UFL cannot "
                "differentiate. Use `ufl.split(w)` or `w[i]`."
            )


def require_state_in_cost(formulation: Formulation) -> None:
    """Refuse a model in which neither the objective nor a random constraint depends on a state."""
    scalars = [formulation.cost, formulation.running_cost, formulation.penalty, formulation.running_penalty]
    scalars += formulation.random_constraints.values()
    used = symbolic.terminals(*(form for scalar in scalars for form in scalar.forms))
    if has_objective(formulation.model) and used.isdisjoint(formulation.states):
        raise InputError(
            "The cost does not depend on the state. A number from fem.assemble_scalar, or a copy from "
            "interpolate, is fixed when the model is built: write the cost in UFL, with "
            "fr.integral(form) for the value of an integral."
        )


def require_controls(formulation: Formulation, simulation: Simulation) -> None:
    """Refuse a model in which no control reaches a state, or some control appears nowhere."""
    acting = {function for equation in simulation.equations for function in equation.sources}
    for stage in (stage for stage in formulation.stages if isinstance(stage, Displacement)):
        acting |= formulation.dependencies(stage)
    if simulation.stepper is not None:
        acting |= simulation.stepper.start.sources
    where = "it must enter the residual, a Dirichlet value or the initial value"
    if formulation.controls.functions and acting.isdisjoint(formulation.controls.functions):
        raise InputError(f"The control does not appear in the model: {where}, or a stage listed in `stages`.")
    for control in formulation.controls:
        if control.function not in acting | symbolic.terminals(*formulation.forms):
            raise InputError(f"The {control.label} does not appear in the model: {where}, or a cost.")


def check_refinement(coarse: Formulation, fine: Formulation) -> None:
    """Refuse models of consecutive levels that do not discretize the same problem."""
    end, other = duration(coarse.model), duration(fine.model)
    if not math.isclose(end, other):
        raise InputError(
            f"Evolution: step times steps must be the same on all levels, not {end} and {other}."
        )
    if len({level.model.evolution and level.model.evolution.start for level in (coarse, fine)}) > 1:
        raise InputError("Evolution: start must be the same on all levels.")
    if len(coarse.stages) != len(fine.stages):
        raise InputError("The model must have the same stages and deformation on all levels.")
    _require_same_constraints(coarse, fine)
    for name in {**coarse.outputs, **fine.outputs}:
        outputs = [level.model.outputs.get(name) for level in (coarse, fine)]
        if len({(item is None, is_field(item), getattr(item, "ufl_shape", ())) for item in outputs}) > 1:
            raise InputError(f"The output {name!r} must be declared on all levels, with one shape.")
    if coarse.l1_controls != fine.l1_controls:
        raise InputError("The penalty must have L1 terms of the same controls on all levels.")
    kinds = [
        [(c.name, c.constant, c.scheduled, c.function.ufl_shape) for c in level.controls]
        for level in (coarse, fine)
    ]
    if kinds[0] != kinds[1]:
        raise InputError(
            "The control space is not nested across levels: the controls must have the same names, order, "
            "kinds and shapes on all. For a control that varies in time, use a Schedule."
        )
    for old, new in zip(coarse.controls, fine.controls, strict=True):
        transfer.require_nested(old.function.function_space, new.function.function_space, new.label)


def _require_same_constraints(coarse: Formulation, fine: Formulation) -> None:
    for name in {**coarse.constraints, **fine.constraints}:
        if name not in coarse.constraints or name not in fine.constraints:
            raise InputError(f"The constraint {name!r} must be declared on all levels.")
        old, new = coarse.model.constraints[name], fine.model.constraints[name]
        same_limits = np.allclose(limits_of(old), limits_of(new), rtol=_LIMIT_ROUNDING, atol=0)
        same_statistic = in_words(replace(new, lower=old.lower, upper=old.upper)) == in_words(old)
        if not (same_limits and same_statistic):
            raise InputError(
                f"The constraint {name!r} must be the same on all levels, but it has {in_words(old)} on one "
                f"and {in_words(new)} on the next. Move what depends on the mesh into its quantity."
            )
        if (name in coarse.random_constraints) != (name in fine.random_constraints):
            raise InputError(
                f"The constraint {name!r} holds the state or a random input on some levels only."
            )
