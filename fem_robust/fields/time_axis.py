"""The times of records and of random processes: their checks, and nested grids."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fields.domain import Domain
from fem_robust.fields.grids import Grid
from fem_robust.fields.law_arguments import finite_array
from fem_robust.parallel.rank_group import SERIAL

# Times that differ by this fraction of a run's duration are equal, as a sum of steps may round.
SAME_TIME = 1e-9
# A process is sampled at no more than about so many times in each step.
_MAX_TIMES_PER_STEP = 16


def checked_times(name: str, times: ArrayLike, readings: int) -> Array:
    """The times of so many `readings`, which must increase. Errors begin with `name`."""
    given = getattr(getattr(times, "dtype", None), "kind", "")
    if given in ("m", "M"):
        raise InputError(f"{name}: the times are dates. Give numbers, in the unit of the Evolution's step.")
    array = finite_array(f"{name}: the times", times)
    if array.shape != (readings,) or readings < 2:
        raise InputError(
            f"{name}: the times have the shape {array.shape}, and there are {readings} readings. "
            "Give at least two readings, and one time for each."
        )
    if len(wrong := np.flatnonzero(np.diff(array) <= 0)):
        row = wrong[0] + 1
        raise InputError(
            f"{name}: the times must increase, but row {row} has {array[row]:g} after {array[row - 1]:g}."
        )
    return array


def require_cover(name: str, recorded: Array, run: Array | None) -> None:
    """Refuse a record whose times do not reach over those of the `run`, which is `None` if it is steady."""
    if run is None:
        raise InputError(f"{name} varies in time, so the model needs an evolution.")
    slack = SAME_TIME * (run[-1] - run[0])
    if recorded[0] > run[0] + slack or recorded[-1] < run[-1] - slack:
        raise InputError(
            f"{name} does not cover the run: its times reach from {recorded[0]:.15g} to {recorded[-1]:.15g}, "
            f"and the evolution from {run[0]:.15g} to {run[-1]:.15g}. Extend it, or check its unit of time "
            "and the Evolution's `start`."
        )


class TimeDomain(Domain):
    """The ends of each level's time steps, by level, as the vertices of a line.

    A level's grid holds its own times and the grid of the level below, so a process has the exact law on
    both. Only where the step counts have too large a common multiple is it interpolated from a fine grid.
    """

    whole, discretization = "evolution", "time step"

    def __init__(self, times: Mapping[int, Array]) -> None:
        self._times = times
        step = times[0][1] - times[0][0]
        super().__init__(lambda level: times[level][:, None], step, None, None, lambda level: SERIAL)

    def _cells(self, level: int) -> int:
        steps, coarser = len(self._times[level]) - 1, self._cells(level - 1) if level else 1
        return min(math.lcm(coarser, steps), coarser * math.ceil(_MAX_TIMES_PER_STEP * steps / coarser))

    def grid(self, level: int, lengths: Array) -> Grid:
        cells = self._cells(level)
        return Grid((cells + 1,), (self.box.grid(0, lengths).extents.item() / cells,))
