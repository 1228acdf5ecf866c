"""The mean and the variance of each entry of a state, as telescoping sums with standard errors.

With the prolongation P, and S either E or Var, S[y_L] = sum_l P^(L-l) (S[y_l] - P S[y_(l-1)]), and each
term is estimated without bias from its own samples.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.allocation import TRUSTED_REPLICATES
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import SolvedMember
from fem_robust.estimation.sweeps.replicate_sums import (
    ReplicateSums,
    SumKey,
    coarsest_of,
    deviations,
    mean,
    members,
    rows_of,
    squared_error,
    student_factor,
)
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.sums import Sums

# Takes a level, and rows of vectors on the level below, to those rows on that level.
Prolong = Callable[[int, Array], Array]
# Gives for a (term, member) its estimate in row 0, and each replicate's deviation from that in the others.
MemberRows = Callable[[int, int], Array]

# The slowest fall of V_l from level to level: that of the values of a field with an exponential covariance.
_SLOWEST_DECAY = 0.5


class TelescopingSum(NamedTuple):
    """An estimate on the finest level, and a row with the squared standard errors of each term."""

    value: Array
    squared_errors: Array

    @property
    def error(self) -> Array:
        return np.sqrt(self.squared_errors.sum(axis=0))

    @classmethod
    def of(cls, rows: MemberRows, counts: Sequence[int], prolong: Prolong) -> TelescopingSum:
        """Add up the terms. Each error is widened by Student's factor.

        A term with few replicates gets at least `_SLOWEST_DECAY` times the variance per sample of the last.
        """
        coarsest, values, squares = coarsest_of(counts), [], list[Array]()
        for term in range(coarsest, len(counts)):
            table = rows(term, term) - (prolong(term, rows(term, term - 1)) if term > coarsest else 0)
            for level in range(term + 1, len(counts)):
                table = prolong(level, table)
            replicates = len(table) - 1
            student = student_factor(max(replicates, TRUSTED_REPLICATES))
            square = student**2 * squared_error((table[1:] ** 2).sum(axis=0), replicates)
            if term > coarsest and replicates < TRUSTED_REPLICATES:
                square = np.maximum(square, _SLOWEST_DECAY * squares[-1] * counts[term - 1] / counts[term])
            values.append(table[0].copy())
            squares.append(square)
        return cls(np.sum(values, axis=0), np.array(squares))


class Moments(NamedTuple):
    """The mean and the variance of each entry of a vector."""

    mean: TelescopingSum
    variance: TelescopingSum

    @classmethod
    def of(
        cls, sums: ReplicateSums, counts: Sequence[int], prolong: Prolong, centre: Array | float = 0.0
    ) -> Moments:
        """Read the tables of `add_states`. `centre` was subtracted on the finest level; the others cancel."""

        def variance_rows(term: int, member: int) -> Array:
            first, second = mean_rows(sums["states", term, member]), mean_rows(sums["squares", term, member])
            rows = second - 2 * first[0] * first
            # The square of a sample mean is too large by its squared standard error.
            rows[0] += first[0] ** 2 + squared_error((first[1:] ** 2).sum(axis=0), len(first) - 1)
            return rows

        means = TelescopingSum.of(lambda *key: mean_rows(sums["states", *key]), counts, prolong)
        variances = TelescopingSum.of(variance_rows, counts, prolong)
        variances.squared_errors[0] += (np.finfo(float).eps * means.value**2) ** 2  # E[y^2] - E[y]^2 cancels.
        nonnegative = np.maximum(variances.value, 0)
        return cls(means._replace(value=centre + means.value), variances._replace(value=nonnegative))

    @property
    def deviation(self) -> TelescopingSum:
        """s = sqrt(V), with the error e_V / 2s of the delta method, but at most sqrt(e_V)."""
        variance = self.variance
        divisor = np.maximum(4 * variance.value, variance.error)
        return TelescopingSum(
            np.sqrt(variance.value), variance.squared_errors / np.where(divisor, divisor, 1)
        )

    def part(self, entries: slice) -> Moments:
        return Moments(*(TelescopingSum(s.value[entries], s.squared_errors[:, entries]) for s in self))


def mean_rows(table: Array) -> Array:
    """The `MemberRows` of the mean of a table."""
    return np.vstack([mean(table), deviations(table)])


def state_shapes(samples: SampleSet, counts: Sequence[int]) -> dict[SumKey, tuple[int, int]]:
    """The shapes of the tables "states" and "squares", which sum those by replicate."""
    shapes: dict[SumKey, tuple[int, int]] = {}
    for term, member in members(counts):
        columns = samples.models.simulator.state_index_map(member).size + 1
        shape = max(1, samples.design.replicate_count(counts[term])), columns
        shapes["states", term, member] = shapes["squares", term, member] = shape
    return shapes


def add_states(sums: Sums[SumKey], member: SolvedMember, centre: Array | None = None) -> None:
    """Add the states of some samples, less a `centre`, to the tables."""
    states = member.solution.states
    assert states is not None
    shifted = states if centre is None else states - centre
    for name, rows in (("states", shifted), ("squares", shifted**2)):
        sums.add(member.key(name), *rows_of(member.replicates, member.weights, rows))


def state_moments(simulator: Simulator, estimate: Estimate) -> Moments | None:
    """The moments of the state from the samples of an estimate; `None` if the adapter has no states."""
    if estimate.state is not None:
        zeros = np.zeros((1, len(estimate.state)))
        return Moments(TelescopingSum(estimate.state, zeros), TelescopingSum(zeros[0], zeros))
    if not simulator.has_states:
        return None

    def prolong(level: int, rows: Array) -> Array:
        return (simulator.state_matrix(level, "prolongation") @ rows.T).T

    return Moments.of(estimate.sums[0], estimate.samples, prolong)
