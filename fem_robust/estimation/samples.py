"""A seeded set of samples on all levels, cut into batches and dealt to the ranks."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.batches import Batch, Statistic, Sweep
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.mixtures import Mixture
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of
from fem_robust.parallel.load_balance import LoadBalancer

# Tells apart the sets that have one seed, but are shifted to different mixtures.
_NUMBERS = itertools.count(1)


class SampleSet:
    """An endless sequence of samples on each level, seeded by `key`. Estimates use a prefix of each.

    `on_sweep` is told the counts that each sweep will reach. `mixtures` are as for `Design`.
    """

    def __init__(
        self,
        models: ModelHierarchy,
        sampling: str,
        key: tuple[int, ...],
        on_sweep: Callable[[Sequence[int]], None] = lambda stops: None,
        mixtures: Sequence[Sequence[Mixture]] = (),
    ) -> None:
        self.models, self.design, self.key = models, Design(sampling, models.adapter, mixtures), key
        self._number = next(_NUMBERS) if mixtures else 0
        levels = models.top + 1
        self._earlier_cuts: list[set[int]] = [set() for _ in range(levels)]
        self._controls: list[Array] = []
        self.on_sweep = on_sweep
        # On each level, the samples that were solved at these controls, and the most at any earlier ones.
        self._solved, self._solved_earlier = [0] * levels, [0] * levels

    def sweep(
        self,
        controls: list[Array],
        starts: Sequence[int],
        stops: Sequence[int],
        statistics: Sequence[Statistic],
    ) -> list[ReplicateSums]:
        """Solve a range of samples on each level, and add up a statistic of each quantity."""
        self.on_sweep(stops)
        models, space = self.models, self.models.spaces[len(controls) - 1]
        moved = len(controls) != len(self._controls) or not space.equal(controls[-1], self._controls[-1])
        if moved:
            self._controls = controls
            self._to_groups, self._to_ranks = LoadBalancer[Batch](), LoadBalancer[Batch]()
            self._solved_earlier = list(map(max, self._solved_earlier, self._solved))
            self._solved = [0] * len(self._solved)
        coarsest = coarsest_of(stops)
        work, sample_work = {}, models.sample_work(coarsest)
        for level, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            for batch in self._batches(level, start, stop):
                work[batch] = (batch.stop - batch.start) * sample_work[level]
                self._solved[level] = max(batch.stop, self._solved[level])
        samples = self.design, self.key, self._number, coarsest, self._deal(work), self._solved_earlier
        problem = controls, moved, models.smoothing.maxima, models.simulator.shifts
        try:
            return models.solver.sweep(Sweep(*samples, *problem, statistics))
        finally:
            for (term, member), count in sorted(models.solver.solved.items()):
                models.meter.add(term, count * models.solve_work[member])
            models.solver.solved.clear()

    def _deal(self, work: dict[Batch, float]) -> list[list[Batch]]:
        """Assign distributed batches to groups, and serial ones to ranks, so as to balance their `work`.

        Returns a list for each group: its distributed batches, then the serial ones of that rank which has
        the same index in it as the caller has in the leading group.
        """
        ranks, group, side_job = self.models.ranks, self.models.ranks.group, self.models.solver.side_job
        loads = [0.0 if side_job is None else side_job[1]] + [0.0] * (ranks.group_count - 1)
        is_distributed = self.models.simulator.is_distributed
        distributed = {batch: work[batch] for batch in work if is_distributed(batch.level)}
        by_group = self._to_groups.assign(distributed, loads)
        group_loads = np.add(loads, [sum(work[batch] for batch in batches) for batches in by_group])
        serial = {batch: work[batch] for batch in work if batch not in distributed}
        by_rank = self._to_ranks.assign(serial, np.repeat(group_loads / group.size, group.size).tolist())
        return [batches + by_rank[index * group.size + group.rank] for index, batches in enumerate(by_group)]

    def batch_size(self, level: int) -> int:
        """The adapter's batch size, rounded down to a power of two."""
        return 1 << (max(1, int(self.models.adapter.batch_size(level))).bit_length() - 1)

    def _batches(self, level: int, start: int, stop: int) -> Iterator[Batch]:
        """Cut a range of samples at the multiples of the batch size, the same way on any number of ranks."""
        if start >= stop:
            return
        size = self.batch_size(level)
        # Cutting also where earlier ranges began gives the same batches again, which may be cached.
        self._earlier_cuts[level].add(start)
        cuts = {*range(start - start % size + size, stop, size), *self._earlier_cuts[level], stop}
        for cut in sorted(cut for cut in cuts if start < cut <= stop):
            yield Batch(level, start, cut)
            start = cut
