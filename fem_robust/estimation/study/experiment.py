"""An *experiment* is an adapter whose state is a row of numbers from each realization of a problem.

So the sweeps of the estimators solve, share and add up those rows as they do states.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.parallel.columns import Columns
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.core import Solution
from fem_robust.protocol.partitioning import first_distributed, local_normals
from fem_robust.protocol.readout import Readout
from fem_robust.space import Space


class Experiment(Adapter):
    """Its row holds the quantities with the given `names`, one after the other. It has no cost.

    Attributes:
        sampling: The kind of samples that suits it.
    """

    sampling = "qmc"

    def __init__(self, readout: Readout, names: Sequence[str]) -> None:
        self.readout, self.names, self._problem = readout, list(names), readout.adapter
        self.levels, self.first_distributed = self._problem.levels, first_distributed(self._problem)

    def width(self, level: int) -> int:
        """The length of a row."""
        return sum(self.readout.quantity(level, name).size for name in self.names)

    def rows(self, level: int, control: Array, batch: Any, count: int) -> Array:
        """The row of each of `count` realizations."""
        return np.hstack(self._read(level, control, batch, count))

    def _read(self, level: int, control: Array, batch: Any, count: int) -> list[Array]:
        quantities = self.readout.read(level, control, batch, self.names)
        for name, rows in quantities.items():
            if not np.isfinite(rows).all():
                raise SolveError(f"In a realization on level {level}, {name!r} is NaN or infinite.")
        return [np.broadcast_to(quantities[name], (count, quantities[name].shape[1])) for name in self.names]

    def _last_values(self, level: int, control: Array, batch: Any, count: int) -> Array:
        """A column for each quantity that is a number. A history gives its last value."""
        return np.column_stack([rows[:, -1] for rows in self._read(level, control, batch, count)])

    def solve(self, level: int, control: Array, batch: tuple[Any, int]) -> Solution:
        return Solution(np.zeros(batch[1]), no_derivatives, self.rows(level, control, *batch))

    def realize(self, level: int, normals: Array) -> tuple[Any, Any]:
        fine, coarse = self._problem.realize(level, normals)
        return (fine, len(normals)), (coarse, len(normals))

    def state_space(self, level: int) -> Space:
        return Space(sp.coo_array((self.width(level),) * 2))

    def control_space(self, level: int) -> Space:
        return self._problem.control_space(level)

    def limits(self, level: int) -> tuple[Array, Array] | None:
        return self._problem.limits(level)

    def dimension(self, level: int) -> int:
        return self._problem.dimension(level)

    def leading(self, level: int) -> int:
        return self._problem.leading(level)

    def local_normals(self, level: int) -> Columns:
        return local_normals(self._problem, level)

    def scenario_table(self) -> tuple[Array, Array] | None:
        return self._problem.scenario_table()

    def work(self, level: int) -> float:
        return self._problem.work(level)

    def batch_size(self, level: int) -> int:
        return self._problem.batch_size(level)


def no_derivatives(sources: Array | None) -> NoReturn:
    raise NotImplementedError("An experiment solves no adjoint.")
