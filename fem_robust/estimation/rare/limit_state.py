"""A quantity g as a function of the normal numbers xi of one level, with its gradient. Large g is failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.errors import InputError
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.mixtures import NormalSpace
from fem_robust.estimation.sweeps.simulator import distance_beyond, side_of
from fem_robust.parallel.rank_group import SERIAL
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.partitioning import local_normals

T = TypeVar("T")

# Without the adapter's derivatives, the first so many numbers get a finite difference, over this step.
_MAX_DIFFERENCES, _STEP = 1024, 0.05


class LimitState:
    """g is the cost or a random constraint, by its index; or its distance beyond `limits`, or `inside` them.

    Attributes:
        columns, space: This rank's normal numbers, and their inner product. It leaves out the first `fixed`.
        scenarios, probabilities: The values that those take, as rows, and the probability of each row.
        solves_per_gradient: How many solves the last gradients took, each.
    """

    def __init__(
        self,
        models: ModelHierarchy,
        level: int,
        control: Array,
        quantity: int,
        limits: Constraint | None,
        inside: bool = False,
    ) -> None:
        self.models, self.level, self._control = models, level, control
        self._quantity, self._limits, self._sign = quantity, limits, -1 if inside else 1
        self._name = [None, *models.simulator.random_constraints][quantity]
        self.scenarios, self.probabilities = Design("mc", models.adapter).scenarios
        self.columns, self.fixed = local_normals(models.adapter, level), self.scenarios.shape[1]
        group = models.ranks.group if models.simulator.is_distributed(level) else SERIAL
        self.space = NormalSpace(self.columns.without_first(self.fixed), group)
        self.solves_per_gradient = 1

    def __call__(self, scenarios: Indices, points: Array) -> tuple[Array, Array]:
        """g and its gradient, for each scenario's index with its row of the other normal numbers."""
        normals, size = np.hstack([self.scenarios[scenarios], points]), self._batch_size
        batches = (self._with_gradients(normals[i : i + size]) for i in range(0, len(normals), size))
        values, gradients = map(np.concatenate, zip(*batches, strict=True))
        if self._limits is None:
            return values, gradients
        slopes = self._sign * side_of(self._limits, values)
        return self._sign * distance_beyond(self._limits, values), slopes[:, None] * gradients

    @property
    def _batch_size(self) -> int:
        return max(1, int(self.models.adapter.batch_size(self.level)))

    def _with_gradients(self, normals: Array) -> tuple[Array, Array]:
        adapter, level = self.models.adapter, self.level
        found = self._run(lambda: adapter.input_derivatives(level, self._control, normals, self._name))
        if found is None:
            values, gradients = self._values(normals), np.zeros(normals.shape)
            gradients[:, :_MAX_DIFFERENCES] = np.nan
            steps = np.full(normals.shape, _STEP)
        else:
            self.models.meter.add(level, len(normals) * self.models.solve_work[level])
            values, gradients = (np.array(part, float) for part in found)
            if (values.shape, gradients.shape) != (normals.shape[:1], normals.shape):
                raise InputError("The adapter's input_derivatives must have one row for each row of normals.")
            # A secant to the median crosses any jump that lies between.
            steps = np.where(np.abs(normals) > 1, -normals, 1.0)
        gradients[:, : self.fixed] = 0
        rows, columns = np.nonzero(np.isnan(gradients))
        for start in range(0, len(rows), self._batch_size):
            row, column = rows[start:][: self._batch_size], columns[start:][: self._batch_size]
            moved = normals[row]
            moved[np.arange(len(row)), column] += steps[row, column]
            gradients[row, column] = (self._values(moved) - values[row]) / steps[row, column]
        self.solves_per_gradient = 1 + len(rows) // len(normals)
        return values, gradients[:, self.fixed :]

    def _values(self, normals: Array) -> Array:
        simulator, level = self.models.simulator, self.level

        def solve() -> Array:
            inputs = simulator.adapter.realize(level, normals)[0]
            solutions = simulator.solve(level, self._control, inputs, len(normals))
            return np.asarray(solutions[self._quantity].unsmoothed)

        self.models.meter.add(level, len(normals) * self.models.solve_work[level])
        return self._run(solve)

    def _run(self, action: Callable[[], T]) -> T:
        self.models.ranks.poll()
        return self.models.spaces[self.level].on_owning_ranks(action)
