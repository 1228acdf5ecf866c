"""Sobol indices by Jansen's (1999) estimators, with each expectation as a telescoping sum.

Let A and B be independent realizations, and C_i be A with the input i taken from B. For a quantity f,

    first_i = 1 - E[(f(B) - f(C_i))^2] / 2V,    total_i = E[(f(A) - f(C_i))^2] / 2V,

with the variance V = E[(f(A) - f(B))^2] / 2.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.estimation.moments import TelescopingSum, mean_rows
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged, average, fewest_counts
from fem_robust.estimation.study.experiment import Experiment
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums
from fem_robust.parallel.columns import Columns
from fem_robust.protocol.readout import Readout

# A quantity whose deviation is below this fraction of its size varies only by the noise of the solvers.
_SOLVER_NOISE = 1e-9
# With so many standard errors within the tolerance, all of a dozen indices are likely to be within it.
_ERRORS = 3


class SobolIndices(NamedTuple):
    """Arrays (quantities, 2, inputs) of the first-order and the total indices. They are NaN where V = 0."""

    values: Array
    errors: Array


class SobolExperiment(Experiment):
    """Its row holds for each quantity: f(A)^2, V, V first_i for each input, and V total_i for each.

    Its normal numbers are the leading ones of A and of B in turn, and then the rest of A, and of B.
    """

    def __init__(self, readout: Readout, names: Sequence[str]) -> None:
        super().__init__(readout, names)
        self.inputs = list(readout.input_columns(0))
        if any(list(readout.input_columns(level)) != self.inputs for level in range(self.levels)):
            raise InputError(
                "The inputs of a custom adapter are its normal numbers, so its `dimension` must be the same "
                "on all levels."
            )

    def width(self, level: int) -> int:
        return len(self.names) * (2 + 2 * len(self.inputs))

    def dimension(self, level: int) -> int:
        return 2 * super().dimension(level)

    def leading(self, level: int) -> int:
        return 2 * super().leading(level)

    def local_normals(self, level: int) -> Columns:
        rest = super().local_normals(level).without_first(super().leading(level))
        return Columns.joined([Columns.all(self.leading(level)), rest, rest])

    def scenario_table(self) -> None:
        """A and B need rows of their own, so tables are sampled."""

    def work(self, level: int) -> float:
        return (2 + len(self.inputs)) * super().work(level)

    def realize(self, level: int, normals: Array) -> tuple[Any, Any]:
        leading, rest = np.hsplit(normals, [self.leading(level)])
        a, b = (np.hstack([leading[:, i::2], half]) for i, half in enumerate(np.hsplit(rest, 2)))
        masks = [np.isin(np.arange(a.shape[1]), c) for c in self.readout.input_columns(level).values()]
        pairs = [self._problem.realize(level, rows) for rows in (a, b, *(np.where(m, b, a) for m in masks))]
        return ([fine for fine, _ in pairs], len(normals)), ([coarse for _, coarse in pairs], len(normals))

    def rows(self, level: int, control: Array, batch: list[Any], count: int) -> Array:
        # Each batch is dropped once it is solved, which frees its factorization for the next.
        a, b, *mixed = [self._last_values(level, control, batch.pop(0), count) for _ in range(len(batch))]
        variance = (a - b) ** 2 / 2
        firsts, totals = [variance - (b - c) ** 2 / 2 for c in mixed], [(a - c) ** 2 / 2 for c in mixed]
        return np.stack([a**2, variance, *firsts, *totals], axis=2).reshape(count, -1)

    def estimate(self, samples: SampleSet, control: Array, atol: float) -> Averaged[SobolIndices]:
        """The indices, each with `_ERRORS` standard errors of at most `atol`."""
        shape = len(self.names), 2, len(self.inputs)

        def read(sums: ReplicateSums, counts: list[int]) -> tuple[SobolIndices, Array]:
            def rows(*key: int) -> Array:
                table = mean_rows(sums["states", key[0], key[1]])
                return table.reshape(len(table), len(self.names), -1)

            means = TelescopingSum.of(rows, counts, lambda level, rows: rows)
            square, variance = means.value[:, :1], means.value[:, 1:2]
            varies = np.abs(variance) + means.error[:, 1:2] > _SOLVER_NOISE**2 * np.abs(square)
            divisor = np.where(varies & (variance != 0), variance, np.inf)
            indices = means.value[:, 2:] / divisor

            def linearized(*key: int) -> Array:
                """The change of a ratio X / V is (dX - dV X / V) / V."""
                return (rows(*key)[..., 2:] - indices * rows(*key)[..., 1:2]) / divisor

            changes = TelescopingSum.of(linearized, counts, lambda level, rows: rows)
            figures = (np.where(varies, array, np.nan).reshape(shape) for array in (indices, changes.error))
            return SobolIndices(*figures), changes.squared_errors.reshape(
                len(changes.squared_errors), -1
            ).T * (_ERRORS / atol) ** 2

        return average(samples, control, fewest_counts(samples), read)
