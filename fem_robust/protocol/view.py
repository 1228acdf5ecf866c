"""How an adapter's vectors appear to its user. By default they are arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError, lossless
from fem_robust.meshing.layout import Layout
from fem_robust.meshing.mesh_arrays import EntitySet
from fem_robust.parallel.index_map import IndexMap, index_map_of
from fem_robust.protocol.adapter import Adapter
from fem_robust.space import size_of

if TYPE_CHECKING:
    from dolfinx import fem

    # A control or a state as the user gets it. A schedule is a list, and several controls are a dict.
    UserPart: TypeAlias = fem.Function | Array | list[fem.Function | Array]
    UserVector: TypeAlias = UserPart | dict[str, UserPart]


class VectorHolder:
    """Holds a result's control, gradient or state moment. A subclass may build its functions on demand."""

    def __init__(self, value: UserVector) -> None:
        self._value = value

    def get(self) -> UserVector:
        """The vector, with any changes that the user has made to it."""
        return self._value


class Realized(NamedTuple):
    """A field of one realization. With a layout over time, `values` has a row for each time."""

    layout: Layout
    values: Array
    wrapped: Callable[[], UserPart]


class View:
    """Converts between an adapter's flat vectors and what its user gives and gets.

    A `role` is "control", "state", "variance" for the variance of a state, or "output" for all outputs.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter

    def parts(self, level: int, role: str, vector: Array) -> dict[str, tuple[Layout, Array]]:
        """Split a vector into its named controls or states, each with its layout.

        A single control and the main state have the empty name. A distributed field comes in blocks.
        """
        space = self._adapter.control_space(level) if role == "control" else self._adapter.state_space(level)
        assert space is not None
        return {"": (Layout.point_cloud(size_of(space), space.points), vector)}

    def wrap(self, level: int, role: str, name: str, vector: Array) -> VectorHolder:
        """A vector as the user gets it."""
        return VectorHolder(vector)

    def gradient(self, level: int, vector: Array) -> Array:
        """Convert a gradient from the optimizer's L2 product, perhaps a subdomain's, to the whole space's."""
        return vector

    def inputs(self, level: int, normals: Array) -> dict[str, tuple[Layout, Array]]:
        """The realization of each random field, by name, for the standard normal vector `normals`."""
        return {}

    def realization(self, level: int, control: Array, normals: Array) -> dict[str, Realized]:
        """Solve one realization. Returns its state as "state", and its stages and fields by name."""
        batch = self._adapter.realize(level, normals[None])[0]
        states = self._adapter.solve(level, control, batch).states
        if states is None:
            return {}
        return {"state": Realized(*self.parts(level, "state", states[0])[""], lambda: states[0])}

    def motion(self, level: int, control: Array) -> tuple[dict[str, tuple[Layout, Array]], list[EntitySet]]:
        """If the mesh moves: its displacement at median inputs, named "", and its sets in that layout."""
        return {}, []

    def laws(self, level: int) -> dict[str, dict[str, tuple[Layout, Array]]]:
        """The "input_mean", "input_spread" and "input_measured" (points) of nonstationary fields by name."""
        return {}

    def legacy_description(self) -> dict[str, str]:
        """Entries of `Adapter.describe` as checkpoints of formats 1 and 2 may hold them, if different."""
        return {}

    def watch(self) -> Callable[[], bool]:
        """A function that tells whether the user has changed the problem's data since this call."""
        return lambda: False

    def weak_adapter(self) -> Callable[[], Adapter]:
        """A getter of the adapter. An override may hold it weakly, to free its MPI communicators."""
        return lambda: self._adapter

    def fixed_sample(self) -> object:
        """One realization on level 0 that is not the median, and is the same in every release."""
        return self._adapter.realize(0, np.full((1, self._adapter.dimension(0)), 0.5))[0]

    def unwrap(self, name: str, control: object, level: int, *, complete: bool = False) -> tuple[int, Array]:
        """The level and the flat vector of a user's control. A scalar gives a constant vector on `level`.

        Controls that a dict omits take their initial guess from the model, or are an error if `complete`.
        """
        lossless(name, control)
        try:
            vector = np.array(getattr(getattr(control, "x", None), "array", control), float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a control, an array or a number, not {control!r}.") from error
        if finite(name, vector).ndim == 0:
            return level, np.full(self._index_map(level).size, vector)
        found = self.level_with(name, vector.size, level, lambda index: self._index_map(index).size_global)
        return found, vector.ravel()[self._index_map(found).global_indices]

    def level_with(self, name: str, size: int, level: int, size_at: Callable[[int], int]) -> int:
        """The level on which a control has `size` entries. Of several, `level` is preferred."""
        if size_at(level) == size:
            return level
        for found in range(self._adapter.levels):
            if size_at(found) == size:
                return found
            if size_at(found) > size:
                break
        raise InputError(f"{name} has {size} entries, but the control has {size_at(level)}.")

    def _index_map(self, level: int) -> IndexMap:
        return index_map_of(self._adapter.control_space(level))


def finite(name: str, vector: Array) -> Array:
    """Return a user's control, or raise an `InputError` if it holds NaN or infinity."""
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return vector


@functools.singledispatch
def view_of(adapter: Adapter) -> View:
    """The view of an adapter. A class of adapters may register its own."""
    return View(adapter)
