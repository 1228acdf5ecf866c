"""Recorded series: coefficients that follow a table of readings, linearly between their times."""

from __future__ import annotations

import bisect

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem.modeling.locating import as_points
from fem_robust.fem.modeling.sources import Data, ScatteredSource
from fem_robust.fields.law_arguments import finite_array
from fem_robust.fields.time_axis import checked_times


class Record:
    """A row of `values` for each of the `times`. `name` is the user's call, for messages.

    Attributes:
        now: The time of the last reading.
    """

    def __init__(self, name: str, times: ArrayLike, values: ArrayLike) -> None:
        self.values = np.atleast_1d(finite_array(f"{name}: the values", values))
        self.times = checked_times(name, times, len(self.values))
        self.label = f"The {name} of {len(self.times)} readings"
        self._times = self.times.tolist()
        self.now = self._times[0]

    def read(self, time: float) -> Array:
        self.now = time
        after = min(max(bisect.bisect(self._times, time), 1), len(self._times) - 1)
        share = (time - self._times[after - 1]) / (self._times[after] - self._times[after - 1])
        before = self.values[after - 1]
        return before + min(max(share, 0.0), 1.0) * (self.values[after] - before)


class Series(fem.Constant):
    """The constant of `Level.series`."""

    def __init__(self, mesh: Mesh, times: ArrayLike, values: ArrayLike) -> None:
        self.record = Record("series", times, values)
        super().__init__(mesh, self.record.values[0])

    def go_to(self, time: float) -> None:
        self.value = self.record.read(time)


class Gauges(Data):
    """The function of `Level.data` for readings at points over time.

    Attributes:
        source: It holds the readings of the present time.
    """

    source: ScatteredSource

    def __init__(self, mesh: Mesh, points: ArrayLike, values: ArrayLike, times: ArrayLike) -> None:
        self.record = Record("data", times, values)
        gauges, table = as_points("data", points, mesh.geometry.dim), self.record.values
        if table.shape[1:2] != (len(gauges),):
            raise InputError(
                f"data: with times, the values must have the shape (times, points, ...), which is "
                f"({len(table)}, {len(gauges)}, ...), not {table.shape}."
            )
        ScatteredSource(
            gauges, table.swapaxes(0, 1), mesh.geometry.dim
        )  # A repeated gauge must always agree.
        super().__init__(ScatteredSource(gauges, table[0], mesh.geometry.dim), mesh)
        self._at_nodes = self.source.weights(self._nodes)

    def go_to(self, time: float) -> None:
        self.source.values = self.record.read(time).reshape(self.source.values.shape)
        self.x.array[:] = (self._at_nodes @ self.source.values).ravel()
