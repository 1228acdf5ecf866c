"""What a sweep with adjoints adds up: the objective, its derivatives, and the moments of the state."""

from collections.abc import Sequence

import numpy as np

from fem_robust.estimation.moments import add_states
from fem_robust.estimation.risk_weights import RiskWeights
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import SolvedMember
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.replicate_sums import SumKey, coarsest_of, members, rows_of
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.sums import Sums


class ObjectiveStatistic:
    """The sums behind a quantity Q's value and its gradient, for `counts` samples on each level.

    The tables are named:
        "replicates": the derivatives followed by the value, in one row or `by_replicate` for standard errors.
        "octaves": the same sums, with the blocks of samples 2^(k-1) <= i < 2^k in row k and block 0 in row 0.
            Rows 0 to k thus give the estimate from the first 2^k blocks.
        "slopes": v'(Q - t) - 1 by replicate, for the regret v and the threshold t of each risk measure.
        "at threshold": for each risk measure, the derivatives on the coarsest level, weighted by v''(Q - t).
        "states", "squares": the states and their squares, once `state_shapes` are added to `shapes`.
        "values", "unsmoothed": with `record`, each sample's Q and weight; with maxima smoothed, and without.
    """

    def __init__(
        self,
        samples: SampleSet,
        counts: Sequence[int],
        risk_weights: RiskWeights | None,
        *,
        by_replicate: bool = True,
        record: bool = False,
    ) -> None:
        self._risk_weights, self._by_replicate = risk_weights, by_replicate
        models, design = samples.models, samples.design
        measures = 0 if risk_weights is None else len(risk_weights.fitted)
        self.shapes: dict[SumKey, tuple[int, int]] = {}
        for term, member in members(counts):
            replicates = design.replicate_count(counts[term]) if by_replicate else 1
            size = models.spaces[member].size
            self.shapes["replicates", term, member] = (replicates, size + 2)
            if models.neutral and (by_replicate or term < len(counts) - 1):
                self.shapes["octaves", term, member] = (octave_count(design, counts[term]), size + 2)
            if measures:
                self.shapes["slopes", term, member] = (replicates, measures + 1)
            if measures and term == coarsest_of(counts):
                self.shapes["at threshold", term, member] = (measures, size + 1)
            if record:
                self.shapes |= {(name, term, member): (counts[term], 2) for name in ("values", "unsmoothed")}

    def add(self, sums: Sums[SumKey], member: SolvedMember, simulator: Simulator) -> None:
        solution, weights, key = member.solution, member.weights, member.key
        one_row = np.zeros_like(member.replicates)
        rows = member.replicates if self._by_replicate else one_row
        if self._risk_weights is None:
            values, derivatives = solution.costs, solution.derivatives(None)
        else:
            values, derivatives, slopes, curvatures, plain = self._risk_weights.apply(member, simulator)
            if plain is not None:
                sums.add(key("slopes"), *rows_of(rows, weights, slopes))
            if plain is not None and key("at threshold") in self.shapes:
                for measure, curvature in enumerate(curvatures.T):
                    sums.add(key("at threshold"), measure, rows_of(one_row, weights * curvature, plain)[1])
        sums.add(key("replicates"), *rows_of(rows, weights, derivatives, values))
        if key("octaves") in self.shapes:
            sums.add(key("octaves"), *rows_of(np.frexp(member.blocks)[1], weights, derivatives, values))
        if key("values") in self.shapes:
            for name, column in (("values", solution.costs), ("unsmoothed", solution.unsmoothed)):
                sums.add(key(name), member.batch.start, np.column_stack([np.asarray(column), weights]))
        if key("states") in self.shapes:
            add_states(sums, member)


def octave_count(design: Design, count: int) -> int:
    """How many rows of "octaves" the first `count` samples fill."""
    return (count // design.block_size - 1).bit_length() + 1
