"""One pass over a sample set, with the adjoints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.estimation.samples import Batch, SampleSet
from fem_robust.estimation.tables import Tables, members, rows_of
from fem_robust.estimation.weighing import Weighing
from fem_robust.parallel.sums import Sums


def tally(
    samples: SampleSet,
    controls: list[Array],
    starts: Sequence[int],
    stops: Sequence[int],
    weighing: Weighing | None = None,
    *,
    grouped: bool = True,
    states: bool = False,
) -> Tables:
    """Solve a range of samples on each level. Collective.

    Returns:
        "groups": the derivatives followed by the value; by group if `grouped`, as errors need.
        "octaves": the same by the bit length of the unit's index, from which a prefix follows.
        "slopes": with measures of the cost, their slopes by group.
        "pivots": for each of those, the derivatives on level 0, weighted by its curvature.
        "states", "squares": with `states`, the states by group, and their squares.
    """
    shapes = _shapes(samples, stops, weighing, grouped, states)
    sums = Sums(shapes)

    def visit(batch: Batch, member: int, solution: Solution) -> None:
        key, groups, weights = (batch.level, member), samples.groups(batch), samples.weights(batch)
        together = np.zeros_like(groups)
        rows = groups if grouped else together
        if weighing is None:
            values, derivatives = solution.costs, solution.derivatives(None)
        else:
            values, derivatives, slopes, curvatures, plain = weighing(key, groups, solution)
            if plain is not None:
                sums.add(("slopes", *key), *rows_of(rows, weights, slopes))
                for index, curvature in enumerate(curvatures.T if batch.level == 0 else ()):
                    sums.add(("pivots", *key), index, rows_of(together, weights * curvature, plain)[1])
        sums.add(("groups", *key), *rows_of(rows, weights, derivatives, values))
        if ("octaves", *key) in shapes:
            octaves = np.frexp(np.arange(batch.start, batch.stop) // samples.design.width)[1]
            sums.add(("octaves", *key), *rows_of(octaves, weights, derivatives, values))
        if states:
            assert solution.states is not None
            sums.add(("states", *key), *rows_of(groups, weights, solution.states))
            sums.add(("squares", *key), *rows_of(together, weights, solution.states**2))

    samples.run(samples.batches(starts, stops), controls, visit)
    return sums.totals(samples.context.team)


def octave_count(samples: SampleSet, count: int) -> int:
    """How many rows of "octaves" the first `count` samples fill."""
    return (count // samples.design.width - 1).bit_length() + 1


def _shapes(
    samples: SampleSet, counts: Sequence[int], weighing: Weighing | None, grouped: bool, states: bool
) -> dict[Any, tuple[int, int]]:
    context, shapes = samples.context, {}
    for term, member in members(len(counts)):
        groups, size = samples.design.group_count(counts[term]) if grouped else 1, context.spaces[member].size
        shapes["groups", term, member] = (groups, size + 2)
        if weighing is None and term < len(counts) - 1:
            shapes["octaves", term, member] = (octave_count(samples, counts[term]), size + 2)
        if weighing is not None and weighing.thresholds:
            shapes["slopes", term, member] = (groups, len(weighing.thresholds) + 1)
            if term == 0:
                shapes["pivots", term, member] = (len(weighing.thresholds), size + 1)
        if states:
            shapes["states", term, member] = (groups, context.state_size(member) + 1)
            shapes["squares", term, member] = (1, context.state_size(member) + 1)
    return shapes
