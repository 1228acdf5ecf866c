"""Independent realizations on the finest level, with the numbers and the inputs of each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged
from fem_robust.estimation.study.experiment import Experiment
from fem_robust.estimation.sweeps.batches import SolvedMember
from fem_robust.estimation.sweeps.replicate_sums import SumKey
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.failures import Stopped
from fem_robust.parallel.sums import Sums
from fem_robust.protocol.readout import time_shape

# A stop loses the pass under way, so each adds at most this fraction to the samples.
_GROWTH = 0.25


class _Table:
    """The `Statistic` that lists the rows of the samples from `start` up to `stop`."""

    def __init__(self, level: int, start: int, stop: int, width: int) -> None:
        self._start, self.shapes = start, {("rows", level, level): (stop - start, width)}

    def add(self, sums: Sums[SumKey], member: SolvedMember, simulator: Simulator) -> None:
        sums.add(member.key("rows"), member.batch.start - self._start, np.asarray(member.solution.states))


class DrawExperiment(Experiment):
    """Its row holds the quantities, and then the random inputs that are not fields."""

    sampling = "mc"

    def width(self, level: int) -> int:
        return super().width(level) + sum(map(math.prod, self.readout.input_shapes(level).values()))

    def rows(self, level: int, control: Array, batch: Any, count: int) -> Array:
        inputs = self.readout.input_values(level, batch).values()
        return np.hstack([np.empty((count, 0)), *self._read(level, control, batch, count), *inputs])

    def scenario_table(self) -> None:
        """The draws are independent, so tables are sampled."""

    def draw(self, samples: SampleSet, control: Array, count: int) -> Averaged[Array]:
        """The rows of `count` samples, or of those that were done when the run was stopped."""
        models, done = samples.models, 0
        top, controls, zeros = models.top, models.controls(models.top, control), [0] * models.top
        rows = np.empty((count, self.width(top)))
        # Passes end between batches, so that a batch, and its rounding, is the same on any number of ranks.
        round_size = samples.batch_size(top) * models.ranks.size
        while done < count:
            stop = min(count, done + round_size * max(1, int(_GROWTH * done / round_size)))
            table = _Table(top, done, stop, rows.shape[1])
            try:
                sums = samples.sweep(controls, [*zeros, done], [*zeros, stop], [table])[0]
            except Stopped as reason:
                return Averaged(rows[:done].copy(), [*zeros, done], str(reason))
            rows[done:stop], done = sums["rows", top, top], stop
        return Averaged(rows, [*zeros, count])

    def split(self, rows: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The quantities and the inputs in the rows of the finest level, by name."""
        top, parts = self.levels - 1, (dict[str, Array](), dict[str, Array]())
        of_numbers = {name: time_shape(self.readout.quantity(top, name).times) for name in self.names}
        for arrays, shapes in zip(parts, (of_numbers, self.readout.input_shapes(top)), strict=True):
            for name, shape in shapes.items():
                part, rows = np.hsplit(rows, [math.prod(shape)])
                arrays[name] = part.reshape(len(part), *shape)
        return parts
