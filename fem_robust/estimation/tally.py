"""One pass over a sample set: the sums by group from which means and errors follow.

Tables are keyed by `(name, term, member)`. Term `l` of the telescoping sum has a fine member on level `l`
and, above level 0, a coarse member on level `l - 1`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.estimation.risk import Risk
from fem_robust.estimation.samples import Batch, SampleSet
from fem_robust.estimation.sums import Sums

Tables = dict[Any, Array]


def members(levels: int) -> Iterator[tuple[int, int]]:
    """Every `(term, member)` of a sum over `levels` levels."""
    for term in range(levels):
        yield term, term
        if term:
            yield term, term - 1


@dataclass(frozen=True)
class Centres:
    """What a risk measure must know of all samples before it can weigh one.

    Attributes:
        offsets: Added to the costs of each level. Any fixed numbers telescope; these line the levels up,
            so that both members of a pair fall on the same side of a threshold.
        thresholds: One for each measure of the cost.
        tables: The sums of the states by group.
    """

    risk: Risk
    offsets: Array
    thresholds: tuple[float, ...]
    tables: Tables


def sample_costs(samples: SampleSet, controls: list[Array], counts: Sequence[int], *, states: bool) -> Tables:
    """Solve the state problems alone. Returns each sample's "costs", and the sums of the "states"."""
    shapes = {}
    for term, member in members(len(counts)):
        shapes["costs", term, member] = (counts[term], 1)
        if states:
            groups = samples.design.group_count(counts[term])
            shapes["states", term, member] = (groups, samples.context.state_size(member))
    sums = Sums(shapes)

    def visit(batch: Batch, member: int, solution: Solution) -> None:
        sums.add(("costs", batch.level, member), batch.start, solution.costs[:, None])
        if states:
            assert solution.states is not None
            first, rows = _selection(_groups(samples, batch))
            sums.add(("states", batch.level, member), first, rows @ solution.states)

    samples.run(samples.batches([0] * len(counts), counts), controls, visit)
    return sums.totals(samples.context.team)


def weighted_costs(tables: Tables, offsets: Array) -> tuple[Array, Array]:
    """The costs from `sample_costs` in one array, and the signed weight of each in the multilevel sum."""
    costs, weights = [], []
    for (name, term, member), table in tables.items():
        if name == "costs":
            costs.append(table[:, 0] + offsets[member])
            weights.append(np.full(len(table), (1 if member == term else -1) / len(table)))
    return np.concatenate(costs), np.concatenate(weights)


def tally(
    samples: SampleSet,
    controls: list[Array],
    starts: Sequence[int],
    stops: Sequence[int],
    centres: Centres | None = None,
    *,
    states: bool = False,
) -> Tables:
    """Solve a range of samples on each level, with their adjoints. Collective.

    Returns:
        "groups": by group, the sums of the derivatives followed by that of the values.
        "octaves": the same sums by the bit length of the unit's index, from which a prefix follows.
        "slopes", "pivots": with measures of the cost, what `mlmc` needs for the thresholds' noise.
        "states", "squares": with `states`, the sums of the states by group, and of their squares.
    """
    sums = Sums(_shapes(samples, stops, centres, states))

    def visit(batch: Batch, member: int, solution: Solution) -> None:
        key = (batch.level, member)
        groups = _groups(samples, batch)
        first, rows = _selection(groups)
        if centres is None:
            values, derivatives = solution.costs, solution.derivatives(None)
        else:
            values, derivatives, extras = _weigh(samples, centres, key, groups, solution)
            if centres.thresholds:
                sums.add(("slopes", *key), first, rows @ extras[0])
                if batch.level == 0:
                    sums.add(("pivots", *key), 0, extras[1])
        table = np.column_stack([derivatives, values])
        sums.add(("groups", *key), first, rows @ table)
        if centres is None and batch.level < len(stops) - 1:
            units = np.arange(batch.start, batch.stop) // samples.design.width
            octave, octaves = _selection(np.frexp(units)[1])
            sums.add(("octaves", *key), octave, octaves @ table)
        if states:
            assert solution.states is not None
            sums.add(("states", *key), first, rows @ solution.states)
            sums.add(("squares", *key), 0, np.einsum("ij,ij->j", solution.states, solution.states)[None])

    samples.run(samples.batches(starts, stops), controls, visit)
    return sums.totals(samples.context.team)


def merge(earlier: Tables, later: Tables) -> Tables:
    """Add the tables of a range of samples to those of the range that follows it, in place."""
    for key, table in earlier.items():
        later[key][: len(table)] += table
    return later


def _shapes(
    samples: SampleSet, counts: Sequence[int], centres: Centres | None, states: bool
) -> dict[Any, tuple[int, int]]:
    context, shapes = samples.context, {}
    for term, member in members(len(counts)):
        groups, width = samples.design.group_count(counts[term]), context.spaces[member].size + 1
        shapes["groups", term, member] = (groups, width)
        if centres is None and term < len(counts) - 1:
            shapes["octaves", term, member] = (
                (counts[term] // samples.design.width - 1).bit_length() + 1,
                width,
            )
        if centres is not None and centres.thresholds:
            shapes["slopes", term, member] = (groups, len(centres.thresholds))
            if term == 0:
                shapes["pivots", term, member] = (len(centres.thresholds), width)
        if states:
            shapes["states", term, member] = (groups, context.state_size(member))
            shapes["squares", term, member] = (1, context.state_size(member))
    return shapes


def _groups(samples: SampleSet, batch: Batch) -> Any:
    return np.arange(batch.start, batch.stop) // samples.design.width % samples.design.groups


def _selection(labels: Any) -> tuple[int, Array]:
    """The lowest label, and the matrix that sums samples into one row for each label from there on."""
    first = int(labels.min())
    return first, (np.arange(first, labels.max() + 1)[:, None] == labels).astype(float)


def _weigh(
    samples: SampleSet, centres: Centres, key: tuple[int, int], groups: Any, solution: Solution
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Each sample's part of the risk measure and its derivatives, then its slopes and the batch's pivots."""
    risk, member = centres.risk, key[1]
    costs = solution.costs + centres.offsets[member]
    values, slopes, curvatures = costs.copy(), np.empty((len(costs), len(risk.of_cost))), []
    for index, (measure, threshold) in enumerate(zip(risk.of_cost, centres.thresholds, strict=True)):
        regret, slope, curvature = measure.regret(costs - threshold)
        values += threshold + regret - costs
        slopes[:, index] = slope - 1
        curvatures.append(curvature)
    plain = solution.derivatives(None) if risk.of_cost else None
    if risk.state_weight:
        assert solution.states is not None
        deviations, sources = _state_deviations(samples, centres.tables, key, groups, solution.states)
        values += risk.state_weight / 2 * np.einsum("ij,ij->i", deviations, sources)
        derivatives = solution.derivatives(risk.state_weight * sources)
    else:
        assert plain is not None
        derivatives = plain
    if plain is None:
        return values, derivatives, (slopes, np.empty(0))
    pivots = np.array(curvatures) @ np.column_stack([plain, np.ones(len(costs))])
    return values, derivatives + slopes.sum(axis=1)[:, None] * plain, (slopes, pivots)


def _state_deviations(
    samples: SampleSet, tables: Tables, key: tuple[int, int], groups: Any, states: Array
) -> tuple[Array, Array]:
    """`y - mean`, and the mass matrix times `y - mean of the other groups`.

    Their product is an unbiased estimate of the variance however the samples within a group depend on each
    other, and twice the second factor is its exact derivative.
    """
    sums = tables["states", *key]
    means = sums / (len(tables["costs", *key]) / len(sums))
    mean = means.mean(axis=0)
    others = mean + (mean - means[groups]) / max(1, len(sums) - 1)
    return states - mean, (samples.context.state_mass(key[1]) @ (states - others).T).T
