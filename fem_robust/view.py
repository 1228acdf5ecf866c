"""How an adapter's vectors appear to its user. By default they are arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from fem_robust.adapter import Adapter, Array, size_of
from fem_robust.errors import InputError, unmasked
from fem_robust.meshing.layout import Layout
from fem_robust.parallel.sharing import Sharing, sharing_of

if TYPE_CHECKING:
    from dolfinx import fem

    # A control or a state as the user gets it. A schedule is a list, and several controls are a dict.
    UserPart: TypeAlias = fem.Function | Array | list[fem.Function | Array]
    UserVector: TypeAlias = UserPart | dict[str, UserPart]


class Kept:
    """A vector for the user, as a result keeps it."""

    def __init__(self, value: UserVector) -> None:
        self._value = value

    def get(self) -> UserVector:
        """The vector, with any changes that the user has made to it."""
        return self._value


class View:
    """Converts an adapter's vectors. A `role` is "control", "state", or "variance" for a state's."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter

    def parts(self, level: int, role: str, vector: Array) -> dict[str, tuple[Layout, Array]]:
        """The values of each control or state in a vector, by name, with where they sit.

        A single control and the main state have the empty name. Those of a shared level are whole on the
        first member of its team, and empty on the others.
        """
        space = self._adapter.control_space(level) if role == "control" else self._adapter.state_space(level)
        assert space is not None
        return {"": (Layout.scattered(size_of(space), space.points), vector)}

    def wrap(self, level: int, role: str, name: str, vector: Array) -> Kept:
        """A vector as the user gets it."""
        return Kept(vector)

    def gradient(self, level: int, vector: Array) -> Array:
        """A gradient in the product that the user expects."""
        return vector

    def inputs(self, level: int, normals: Array) -> dict[str, tuple[Layout, Array]]:
        """One realization of each random field, by name."""
        return {}

    def laws(self, level: int) -> dict[str, dict[str, tuple[Layout, Array]]]:
        """Of each field whose law varies in space: "input_mean", "input_spread" and "input_measured"."""
        return {}

    def earlier_description(self) -> dict[str, str]:
        """The entries of `Adapter.describe` that formats 1 and 2 may have stored otherwise."""
        return {}

    def watch(self) -> Callable[[], bool]:
        """A test of whether the user has changed the problem's data since this call."""
        return lambda: False

    def dormant(self) -> Callable[[], Adapter]:
        """What gives the adapter again later, and meanwhile holds none of its communicators."""
        return lambda: self._adapter

    def fixed_sample(self) -> object:
        """A batch of one on level 0, away from the median, that is the same in every release."""
        return self._adapter.realize(0, np.full((1, self._adapter.dimension(0)), 0.5))[0]

    def unwrap(self, name: str, control: object, level: int, *, complete: bool = False) -> tuple[int, Array]:
        """A user's control as a vector, with its level. One number fills a vector of `level`.

        Of several controls, those that are left out take their default start, unless it must be `complete`.
        """
        unmasked(name, control)
        try:
            vector = np.array(getattr(getattr(control, "x", None), "array", control), float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a control, an array or a number, not {control!r}.") from error
        if finite(name, vector).ndim == 0:
            return level, np.full(self._sharing(level).size, vector)
        own = self.level_with(name, vector.size, level, lambda index: self._sharing(index).total)
        return own, vector.ravel()[self._sharing(own).numbers]

    def level_with(self, name: str, size: int, level: int, size_at: Callable[[int], int]) -> int:
        """The level on which a control has `size` entries. Of several, `level` is preferred."""
        if size_at(level) == size:
            return level
        for own in range(self._adapter.levels):
            if size_at(own) == size:
                return own
            if size_at(own) > size:
                break
        raise InputError(f"{name} has {size} entries, but the control has {size_at(level)}.")

    def _sharing(self, level: int) -> Sharing:
        return sharing_of(self._adapter.control_space(level))


def finite(name: str, vector: Array) -> Array:
    """A user's control, unless it holds what is no number."""
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return vector


@functools.singledispatch
def view_of(adapter: Adapter) -> View:
    """The view of an adapter. A class of adapters may register its own."""
    return View(adapter)
