"""Checks of a model against its level, and against the model of the level below."""

import math
from typing import Any

import numpy as np
from dolfinx import fem

from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.modeling.model import Model
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.nodes import components


def states_of(model: Model) -> list[Any]:
    """The state, and with an evolution the previous state."""
    return [model.state, model.evolution.previous] if model.evolution else [model.state]


def prescribed_values(model: Model) -> list[Any]:
    """The Dirichlet values and the initial value, as the user gave them."""
    return [*(getattr(bc, "value", None) for bc in model.bcs), getattr(model.evolution, "initial", None)]


def check_model(model: Model, level: Level) -> None:
    """Refuse a model whose parts do not belong to the level, or depend on what they must not."""
    if model.state.function_space.mesh is not level.mesh:
        raise InputError("The state must live on level.mesh. Create it inside the model function.")
    if not any(model.control.function_space.mesh is mesh for mesh in level._meshes):
        raise InputError(
            "The control space is not nested across levels: it must be built on level.mesh or by "
            "level.boundary_space, inside the model function."
        )
    inputs = set(level._inputs.values())
    if inputs & {model.control, model.state}:
        raise InputError("A random input cannot be the state or the control.")
    components(model.control.function_space, "control")
    components(model.state.function_space, "state")
    _refuse_views(model, {*states_of(model), model.control, *inputs})
    time = getattr(model.evolution, "time", None)
    for what, functions in {
        "the state": states_of(model),
        "a random input": inputs,
        "the time": [time],
    }.items():
        if symbolic.terminals(model.penalty).intersection(functions):
            raise InputError(
                f"The penalty depends on {what}, not on the control alone. Move that term to the cost."
            )
    if any(symbolic.terminals(value).intersection(states_of(model)) for value in prescribed_values(model)):
        raise InputError(
            "A Dirichlet or initial value depends on the state. Put that relation in the residual."
        )


def _refuse_views(model: Model, variables: set[Any]) -> None:
    """`w.sub(0)` is a new function to UFL, so derivatives by `w` would silently miss it."""
    sources = model.residual, model.cost, model.penalty, getattr(model.evolution, "running_cost", None)
    for item in set().union(*map(symbolic.terminals, (*sources, *prescribed_values(model)))) - variables:
        if isinstance(item, fem.Function) and any(
            np.may_share_memory(item.x.array, v.x.array) for v in variables
        ):
            raise InputError(
                "A form holds `w.sub(i)` or `w.split()` of the state or the control, which UFL cannot "
                "differentiate. Use `ufl.split(w)` or `w[i]`."
            )


def check_refinement(coarse: Model, fine: Model) -> None:
    """Refuse models of consecutive levels that do not discretize the same problem."""
    ends = [m.evolution._length * m.evolution.steps if m.evolution else 0 for m in (coarse, fine)]
    if not math.isclose(ends[0], ends[1]):
        raise InputError(
            f"Evolution: step times steps must be the same on all levels, not {ends[0]} and {ends[1]}."
        )
    transfer.require_nested(coarse.control.function_space, fine.control.function_space, "control")
