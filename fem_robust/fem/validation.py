"""Checks of a model against its level, and against the model of the level below."""

from __future__ import annotations

import math

import numpy as np
from dolfinx import fem

from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import (
    Model,
    given_values,
    running_cost_of,
    states_of,
    step_length,
    time_of,
)
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.nodes import components


def check_model(model: Model, setup: LevelSetup) -> None:
    """Refuse a model whose parts do not belong to the level, or depend on what they must not."""
    if model.state.function_space.mesh is not setup.mesh:
        raise InputError("The state must live on level.mesh. Create it inside the model function.")
    if not setup.holds(model.control):
        raise InputError(
            "The control space is not nested across levels: it must be built on level.mesh or by "
            "level.boundary_space, inside the model function."
        )
    inputs = set(setup.inputs.values())
    if inputs & {model.control, model.state}:
        raise InputError("A random input cannot be the state or the control.")
    components(model.control.function_space, "control")
    components(model.state.function_space, "state")
    _refuse_views(model, {*states_of(model), model.control, *inputs})
    _check_penalty(model, inputs)
    if symbolic.terminals(*given_values(model)).intersection(states_of(model)):
        raise InputError(
            "A Dirichlet or initial value depends on the state. Put that relation in the residual."
        )


def _check_penalty(model: Model, inputs: set[fem.Function]) -> None:
    used = symbolic.terminals(model.penalty)
    forbidden = {"the state": states_of(model), "a random input": list(inputs), "the time": [time_of(model)]}
    for what, items in forbidden.items():
        if used.intersection(items):
            raise InputError(
                f"The penalty depends on {what}, not on the control alone. Move that term to the cost."
            )


def _refuse_views(model: Model, variables: set[fem.Function]) -> None:
    """`w.sub(0)` is a new function to UFL, so derivatives by `w` would silently miss it."""
    forms = model.residual, model.cost, model.penalty, running_cost_of(model)
    others = symbolic.terminals(*forms, *given_values(model)) - variables
    arrays = [item.x.array for item in others if isinstance(item, fem.Function)]
    for array in arrays:
        if any(np.may_share_memory(array, variable.x.array) for variable in variables):
            raise InputError(
                "A form holds `w.sub(i)` or `w.split()` of the state or the control, which UFL cannot "
                "differentiate. Use `ufl.split(w)` or `w[i]`."
            )


def check_refinement(coarse: Model, fine: Model) -> None:
    """Refuse models of consecutive levels that do not discretize the same problem."""
    ends = _final_time(coarse), _final_time(fine)
    if not math.isclose(ends[0], ends[1]):
        raise InputError(
            f"Evolution: step times steps must be the same on all levels, not {ends[0]} and {ends[1]}."
        )
    transfer.require_nested(coarse.control.function_space, fine.control.function_space, "control")


def _final_time(model: Model) -> float:
    return 0 if model.evolution is None else step_length(model.evolution) * model.evolution.steps
