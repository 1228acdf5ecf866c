"""Refuse a model that differs between the ranks of a group, as a model written for serial meshes may."""

from __future__ import annotations

import contextlib
import numbers

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem import dolfinx_patches
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.modeling.contents import parts_of, states_and_controls
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import Model
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.protocol.constraints import limits_of

# Processors, and sums over the ranks, may round a number differently by this relative error.
_ROUNDING = 1e-9
# The ranks' parts of an integral are made to differ by this fraction, which is far above `_ROUNDING`.
_PERTURBATION = 1e-3

_REMEDY = (
    "With ranks_per_solve above 1, each rank has a part of level.mesh. Combine what is computed from it with "
    "level.mesh.comm.allreduce, as for fem.assemble_scalar."
)


def unequal_partial_integrals(group: RankGroup) -> contextlib.AbstractContextManager[None]:
    """Perturb the ranks' results of `fem.assemble_scalar` if they are nearly equal, and keep their sum.

    A model that forgets to sum the parts then fails `require_same_on_all_ranks`.
    """

    def perturbed(part: float, ranks: int) -> float:
        parts = np.array(group.allgather(part) if ranks == group.size else [0.0])
        if np.ptp(parts) > _PERTURBATION * np.abs(parts).max():
            return part
        return part + _PERTURBATION * float(parts.mean()) * (group.rank - (group.size - 1) / 2)

    return contextlib.nullcontext() if group.size == 1 else dolfinx_patches.changing_scalars(perturbed)


def require_same_on_all_ranks(model: Model, setup: LevelSetup) -> None:
    """Compare a model's numbers between ranks, and its functions between owners and ghosts. Collective."""
    group = setup.level_mesh.group
    if group.size == 1:
        return
    local = _numbers(model)
    on_root = group.on_root(lambda: local)
    if not group.all(local.shape == on_root.shape and np.allclose(local, on_root, rtol=_ROUNDING, atol=0)):
        raise InputError(f"On level {setup.index}, a number in the model differs between ranks. {_REMEDY}")
    varying = {*states_and_controls(model), *setup.inputs.values()}
    data = [item for item in symbolic.terminals(*parts_of(model)) - varying if isinstance(item, fem.Function)]
    for function in sorted(data, key=fem.Function.count):
        group.synchronize()
        copy, values = function.copy(), function.x.array
        copy.x.scatter_forward()
        size = group.max(np.nan_to_num(np.abs(values)).max(initial=0))
        if group.any((np.abs(copy.x.array - values) > _ROUNDING * size).any()):
            raise InputError(
                f"On level {setup.index}, the function {function.name!r} differs between ranks where their "
                f"parts overlap. {_REMEDY} After filling a function's array, call its x.scatter_forward()."
            )


def _numbers(model: Model) -> Array:
    """The sorted numbers in a model's forms, constants, given values and constraint limits."""
    found: list[float] = [limit for item in model.constraints.values() for limit in limits_of(item)]
    for part in parts_of(model):
        if isinstance(part, ufl.Form | ufl.core.expr.Expr):
            found += map(float, extract_type(part, ufl.classes.RealValue))
        elif isinstance(part, numbers.Real):
            found.append(float(part))
    constants = [item for item in symbolic.terminals(*parts_of(model)) if isinstance(item, fem.Constant)]
    return np.sort(np.concatenate([found, *(constant.value.ravel() for constant in constants)]))
