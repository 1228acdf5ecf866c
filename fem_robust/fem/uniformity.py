"""Refuse a model that differs between the ranks of a group, as one may that was written for whole meshes."""

from __future__ import annotations

import numbers

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fem_robust.adapter import Array
from fem_robust.constraints import limits_of
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import Model, controls_of, states_of, written

# Processors, and sums over the ranks, may round a number differently by this share.
_ROUNDING = 1e-9

_REMEDY = (
    "With ranks_per_solve above 1, each rank has a part of level.mesh. Combine what is computed from it with "
    "level.mesh.comm.allreduce, as for fem.assemble_scalar."
)


def require_uniform(model: Model, setup: LevelSetup) -> None:
    """Compare the numbers in a model, and its functions where the parts overlap. Collective."""
    team = setup.level_mesh.team
    if team.size == 1:
        return
    own = _numbers(model)
    first = team.on_root(lambda: own)
    if not team.all(own.shape == first.shape and np.allclose(own, first, rtol=_ROUNDING, atol=0)):
        raise InputError(f"On level {setup.index}, a number in the model differs between ranks. {_REMEDY}")
    filled = {*states_of(model), *controls_of(model).values(), *setup.inputs.values()}
    data = [item for item in symbolic.terminals(*written(model)) - filled if isinstance(item, fem.Function)]
    for function in sorted(data, key=fem.Function.count):
        team.synchronize()
        copy, values = function.copy(), function.x.array
        copy.x.scatter_forward()
        size = team.max(np.nan_to_num(np.abs(values)).max(initial=0))
        if team.any((np.abs(copy.x.array - values) > _ROUNDING * size).any()):
            raise InputError(
                f"On level {setup.index}, the function {function.name!r} differs between ranks where their "
                f"parts overlap. {_REMEDY} After filling a function's array, call its x.scatter_forward()."
            )


def _numbers(model: Model) -> Array:
    """Those in its forms, constants, values and limits, in rising order."""
    found: list[float] = [limit for own in model.constraints.values() for limit in limits_of(own)]
    for part in written(model):
        if isinstance(part, ufl.Form | ufl.core.expr.Expr):
            found += map(float, extract_type(part, ufl.classes.RealValue))
        elif isinstance(part, numbers.Real):
            found.append(float(part))
    constants = [item for item in symbolic.terminals(*written(model)) if isinstance(item, fem.Constant)]
    return np.sort(np.concatenate([found, *(own.value.ravel() for own in constants)]))
