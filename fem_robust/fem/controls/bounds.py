"""Parse the `bounds` argument of `Problem`, and evaluate it for each entry of the control vector."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem.controls.user_values import entries_of, label_of, require_known
from fem_robust.fem.controls.vector import Control, ControlVector
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import PointValue, control_label
from fem_robust.fem.spaces.products import is_lowest_order
from fem_robust.space import require_ordered

Bound: TypeAlias = PointValue | fem.Function | Sequence[PointValue | fem.Function]
Pair: TypeAlias = Sequence[Bound | None]


class Sides(NamedTuple):
    """The lower and the upper bound of a control, infinite where the user gave none."""

    lower: Bound
    upper: Bound


@dataclass(frozen=True)
class Bounds:
    """The bounds of the controls that are `named`, and those `common` to all others. `None` is no bound."""

    common: Sides | None
    named: dict[str, Sides | None]

    @classmethod
    def parse(cls, bounds: Pair | Mapping[str, Pair | None] | None) -> Bounds:
        """Read a pair (lower, upper), a dict of such pairs by control, or a pair whose sides may be dicts."""
        if isinstance(bounds, Mapping):
            return cls(None, {name: _parse_pair(name, pair) for name, pair in bounds.items()})
        if not (_is_pair(bounds) and any(isinstance(side, Mapping) for side in bounds)):
            return cls(_parse_pair("", bounds), {})
        names = [name for side in bounds if isinstance(side, Mapping) for name in side]
        pairs = {name: [_side_for(name, side) for side in bounds] for name in names}
        common = [None if isinstance(side, Mapping) else side for side in bounds]
        return cls(_parse_pair("", common), cls.parse(pairs).named)

    def of(self, control: Control) -> Sides | None:
        return self.named.get(control.name, self.common)

    def limits(self, controls: ControlVector, setup: LevelSetup) -> tuple[Array, Array] | None:
        """The lower and the upper bound of each entry of the vector; `None` if no control is bounded."""
        require_known("bounds", self.named, controls.names)
        bounded = {control: sides for control in controls if (sides := self.of(control)) is not None}
        if not bounded:
            return None
        for control in (control for control in bounded if control.shown is not control):
            raise InputError(
                f"The {control.label} is a shape, which takes no bounds. Give those of other controls in a "
                "dict by name, and limit a shape by a constraint, as on fr.maximum(shape[0])."
            )
        lower, upper = np.full(controls.size, -np.inf), np.full(controls.size, np.inf)
        for control, sides in bounded.items():
            lower[control.entries], upper[control.entries] = _bounds_of_entries(control, sides, setup)
        return controls.index_map.ghosts_updated(lower), controls.index_map.ghosts_updated(upper)


def _is_pair(value: Any) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, tuple | list) and len(value) == 2


def _side_for(name: str, side: Any) -> Bound | None:
    return side.get(name) if isinstance(side, Mapping) else side


def _parse_pair(name: str, pair: Pair | None) -> Sides | None:
    if pair is None:
        return None
    if not _is_pair(pair):
        raise InputError(
            f"{label_of('bounds', name)} must be a pair (lower, upper), not {pair!r}. Several controls take "
            "a dict of pairs by name, and a side for a schedule may be a list with an entry for each piece."
        )
    if all(side is None for side in pair):
        return None
    lower = -math.inf if pair[0] is None else pair[0]
    upper = math.inf if pair[1] is None else pair[1]
    if isinstance(lower, int | float) and isinstance(upper, int | float):
        _require_ordered(name, lower, upper)
    return Sides(lower, upper)


def _bounds_of_entries(control: Control, sides: Sides, setup: LevelSetup) -> tuple[Array, Array]:
    label = label_of("bounds", control.name)
    if not is_lowest_order(control.function.function_space):
        others = " Bound the other controls alone, with a dict by name." if control.name else ""
        raise InputError(
            f"bounds need a control of degree 0 or 1, or a real element, and the {control.label} has a "
            f"higher degree: it overshoots its nodal values.{others}"
        )
    lower, upper = (entries_of(label, side, control, setup) for side in sides)
    _require_ordered(control.name, lower, upper)
    return lower, upper


def _require_ordered(name: str, lower: Array | float, upper: Array | float) -> None:
    with error_prefix(control_label(name)) if name else contextlib.nullcontext():
        require_ordered(lower, upper)
