"""The means and the deviations of outputs and of the state, to a relative error in L2."""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.sparse as sp

from fem_robust.arrays import Array
from fem_robust.estimation.moments import Moments, TelescopingSum
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged, RowSums, average
from fem_robust.estimation.study.experiment import Experiment
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, mean
from fem_robust.parallel import memory
from fem_robust.parallel.failures import Stopped
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.readout import NUMBER, Quantity
from fem_robust.space import blocks_of, linear_interpolation

# A mean within so many errors of zero counts as zero, and its error is measured against the deviation.
_ZERO_ERRORS = 3.0
# A deviation below this fraction of its mean is the noise of the solvers, and needs no further samples.
_SOLVER_NOISE = 1e-9
# The tables take about so many doubles for each entry of a row on the finest level: two powers of 16
# replicates, as double-double sums, as totals, and while they are read.
_DOUBLES_PER_ENTRY = 200


class MomentExperiment(Experiment):
    """An experiment whose rows are vectors in space and time, which are prolonged in both."""

    def _quantities(self, level: int) -> list[Quantity]:
        return [self.readout.quantity(level, name) for name in self.names]

    def slices(self, level: int) -> dict[str, slice]:
        """Where each quantity lies in a row."""
        ends = itertools.accumulate((quantity.size for quantity in self._quantities(level)), initial=0)
        return dict(zip(self.names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    def require_memory(self, level: int) -> None:
        sizes = {name: self.readout.quantity(level, name).size for name in self.names}
        what = f"The statistics of {max(sizes, key=lambda name: sizes[name])!r}"
        remedy = "Record numbers in place of a field over time, or take fewer steps or levels."
        memory.require(8 * _DOUBLES_PER_ENTRY * sum(sizes.values()), what, remedy)

    def prolong(self, level: int, rows: Array) -> Array:
        """Interpolate rows of the level below, linearly in time."""
        parts = []
        pairs = zip(self._quantities(level - 1), self._quantities(level), strict=True)
        for (coarse, fine), entries in zip(pairs, self.slices(level - 1).values(), strict=True):
            count, times = len(rows), coarse.shape[0]
            part = (sp.csr_array(fine.space.prolongation) @ rows[:, entries].reshape(count * times, -1).T).T
            if coarse.times is not None and fine.times is not None and times != len(fine.times):
                by_time = part.reshape(count, times, -1).swapaxes(0, 1).reshape(times, -1)
                part = linear_interpolation(coarse.times, fine.times) @ by_time
                part = part.reshape(len(fine.times), count, -1).swapaxes(0, 1)
            parts.append(part.reshape(count, -1))
        return np.hstack(parts)

    def estimate(
        self, samples: SampleSet, control: Array, counts: list[int], rtol: float = math.inf
    ) -> Averaged[Moments]:
        """The moments of a row on the finest level, from at least `counts` samples."""
        models = samples.models
        group = models.ranks.group if models.simulator.is_distributed(models.top) else SERIAL
        # Subtracting one realization keeps E[y^2] - E[y]^2 from cancelling, as for a temperature in kelvin.
        controls, centres = models.controls(models.top, control), list[Array]()
        for level in range(models.top + 1):
            one = [0] * level + [1]
            try:
                sums = samples.sweep(controls[: level + 1], [0] * len(one), one, [RowSums(samples, one)])[0]
            except Stopped as reason:
                return Averaged(None, [0] * len(counts), str(reason))
            centres.append(mean(sums["states", level, level]))

        def read(sums: ReplicateSums, counts: list[int]) -> tuple[Moments, Array]:
            moments = Moments.of(sums, counts, self.prolong, centres[-1])
            parts = zip(self._quantities(models.top), self.slices(models.top).values(), strict=True)
            excess = [_excess(quantity, moments.part(entries), group) for quantity, entries in parts]
            return moments, np.vstack(excess) / rtol**2

        return average(samples, control, counts, read, lambda counts: RowSums(samples, counts, centres))


def _excess(quantity: Quantity, moments: Moments, group: RankGroup) -> Array:
    """(error / size)^2 of the mean and of the deviation, on each block of the space, by term."""
    space, rows = quantity.space, []
    for entries in (space.blocks or blocks_of(space)).values():
        mask = np.zeros(quantity.shape[1])
        mask[entries] = 1

        def square(vector: Array, mask: Array = mask) -> float:
            """The squared L2 norm on the block, summed over the times."""
            by_time = mask * vector.reshape(quantity.shape)
            local = float(np.vdot(by_time.T, by_time.T if space.mass is None else space.mass @ by_time.T))
            return local if space is NUMBER else group.sum(local)

        def by_term(estimate: TelescopingSum) -> Array:
            """The squared norm of the error, shared out as the terms contribute to it."""
            shares = np.array([square(np.sqrt(row)) for row in estimate.squared_errors])
            return shares * (square(estimate.error) / (shares.sum() or 1.0))

        deviation = moments.deviation
        of_mean, of_deviation = by_term(moments.mean), by_term(deviation)
        size, spread = square(moments.mean.value), square(deviation.value)
        is_zero = size <= _ZERO_ERRORS**2 * of_mean.sum()
        rows.append(of_mean / ((max(size, spread) if is_zero else size) or 1.0))
        is_noise = spread + of_deviation.sum() <= _SOLVER_NOISE**2 * size
        rows.append(0 * of_deviation if is_noise else of_deviation / (max(spread, of_deviation.sum()) or 1.0))
    return np.array(rows)
