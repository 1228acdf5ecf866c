"""Sampling an experiment in passes, until the errors of some figures meet their targets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation import allocation
from fem_robust.estimation.moments import add_states, state_shapes
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import SolvedMember, Statistic
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, SumKey, coarsest_of, merge
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.failures import Stopped
from fem_robust.parallel.sums import Sums

T = TypeVar("T")

# The counts aim at this fraction of the target error, which mostly spares a last, small pass.
_MARGIN = 0.9
# A stop loses the pass under way, so none multiplies the work by more than this.
_MAX_GROWTH = 4.0


class Averaged(NamedTuple, Generic[T]):
    """The `figures` of the last whole pass, if any, its `counts`, and the reason if the run was stopped."""

    figures: T | None
    counts: list[int]
    shortfall: str | None = None


class RowSums:
    """The `Statistic` of an experiment's rows, less the `centres` of the levels if any."""

    def __init__(self, samples: SampleSet, counts: Sequence[int], centres: Sequence[Array] = ()) -> None:
        self.shapes, self._centres = state_shapes(samples, counts), centres

    def add(self, sums: Sums[SumKey], member: SolvedMember, simulator: Simulator) -> None:
        add_states(sums, member, self._centres[member.level] if self._centres else None)


def fewest_counts(samples: SampleSet, coarsest: int = 0) -> list[int]:
    """The counts that give each term of a sum from the level `coarsest` an error bar."""
    models, design = samples.models, samples.design
    if design.exact or not models.random:
        return [0] * models.top + [design.block_size if design.exact else 1]
    return [0] * coarsest + allocation.warm_up(design, np.ones(models.top + 1 - coarsest), 1.0, neutral=True)


def average(
    samples: SampleSet,
    control: Array,
    counts: list[int],
    read: Callable[[ReplicateSums, list[int]], tuple[T, Array]],
    statistic: Callable[[list[int]], Statistic] | None = None,
) -> Averaged[T]:
    """Add samples, from the first `counts` on, until all errors are small enough or the run is stopped.

    `read` turns the sums into the figures, and into (error / target)^2 as an array (figures, terms). The
    `statistic` for given counts is by default their `RowSums`.
    """
    models, design, coarsest = samples.models, samples.design, coarsest_of(counts)
    controls, work = models.controls(models.top, control), models.sample_work(coarsest)[coarsest:]
    result, sums = Averaged[T](None, [0] * len(counts)), ReplicateSums()
    while True:
        try:
            wanted_sums = RowSums(samples, counts) if statistic is None else statistic(counts)
            new = samples.sweep(controls, result.counts, counts, [wanted_sums])[0]
        except Stopped as reason:
            return result._replace(shortfall=str(reason))
        sums = merge(sums, new)
        figures, excess = read(sums, counts)
        excess = models.ranks.group.on_root(excess.copy)
        result, present = Averaged(figures, counts), np.array(counts[coarsest:], float)
        if np.all(excess.sum(axis=1) <= 1) or design.exact or not models.random:
            return result
        wanted = present
        for row in excess[excess.sum(axis=1) > 1]:
            wanted = allocation.optimal_counts(row * present, work, wanted, _MARGIN)
        factor = np.max(wanted / present)
        wanted *= min(_MAX_GROWTH, factor**design.kind.growth_exponent) / factor
        counts = [0] * coarsest + [design.round_up(count) for count in np.maximum(wanted, present)]
