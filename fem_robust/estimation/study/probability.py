"""The probability that a quantity lies within limits: a multilevel sum, with importance sampling if rare."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from fem_robust.arrays import Array
from fem_robust.estimation.allocation import cheapest_start_for_probability
from fem_robust.estimation.rare.design_points import MAX_RADIUS, Search
from fem_robust.estimation.rare.limit_state import LimitState
from fem_robust.estimation.risk_weights import ForwardStatistic
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged, average, fewest_counts
from fem_robust.estimation.study.experiment import Experiment, no_derivatives
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of
from fem_robust.estimation.sweeps.simulator import THIN_TAIL
from fem_robust.estimation.unsmoothed import UNSEEN, Unsmoothed
from fem_robust.parallel.failures import Stopped
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.core import Solution
from fem_robust.protocol.readout import COST, Readout

# The coarsest level starts with so many samples, which tell a thin tail from one that is twice as likely.
_FIRST_SAMPLES = 256
# If all of so many samples lie on one side, and no slope leads to the other, it is taken to be out of reach.
_MOST_SAMPLES_ON_ONE_SIDE = 100_000


class Chance(NamedTuple):
    """A probability and its standard error.

    Attributes:
        weight_shape: As in `ConstraintEstimate`, for the rarer side.
        seen: Whether any sample lies on that side.
        complete: Whether the search has found all ways to get there.
    """

    value: float
    error: float
    weight_shape: float = 0.0
    seen: bool = True
    complete: bool = True

    @property
    def rarer(self) -> float:
        return min(self.value, 1 - self.value)


class LimitExperiment(Experiment):
    """Its cost is the quantity `name`. Sampling aims at an error of `rtol` min(p, 1 - p)."""

    def __init__(self, readout: Readout, name: str, limits: Constraint, rtol: float) -> None:
        super().__init__(readout, [name])
        self._name, self._limits, self._rtol = name, limits, rtol

    def solve(self, level: int, control: Array, batch: tuple[Any, int]) -> Solution:
        return Solution(self._last_values(level, control, *batch)[:, 0], no_derivatives)

    def state_space(self, level: int) -> None:  # type: ignore[override]
        return None

    def input_derivatives(self, level: int, control: Array, normals: Array, name: str | None) -> Any:
        return self._problem.input_derivatives(
            level, control, normals, None if self._name == COST else self._name
        )

    def estimate(self, samples: SampleSet, control: Array, most_samples: float) -> Averaged[Chance]:
        """Start with plain samples. If they show a thin tail, shift new ones to its design points."""
        is_exact = (
            samples.design.exact or not samples.models.random or self.readout.is_deterministic(self._name)
        )
        plain = self._average(samples, control, 0 if is_exact else most_samples, thinnest=THIN_TAIL)
        if is_exact or plain.figures is None or plain.shortfall or plain.figures.rarer >= THIN_TAIL:
            return plain
        try:
            samples, radius = self._shifted(samples, control, is_inside=plain.figures.value < 0.5)
        except Stopped as reason:
            return plain._replace(shortfall=str(reason))
        found = self._average(samples, control, most_samples, thinnest=0, until_seen=radius < MAX_RADIUS)
        if found.figures is None:
            return plain._replace(shortfall=found.shortfall)
        chance = found.figures._replace(complete=all(samples.design.complete))
        if not chance.seen:
            bound = scipy.special.ndtr(-radius) / 2 if radius == MAX_RADIUS else UNSEEN / max(found.counts)
            chance = chance._replace(value=round(chance.value), error=bound)
        return found._replace(figures=chance)

    def _shifted(self, samples: SampleSet, control: Array, is_inside: bool) -> tuple[SampleSet, float]:
        """Samples around the design points of the rare side, and their radius; or plain ones."""
        models = samples.models
        levels = enumerate(models.controls(models.top, control))
        states = [LimitState(models, level, u, 0, self._limits, is_inside) for level, u in levels]
        searches = [Search(state, samples.key) for state in states]
        radius, first, finest = searches[-1].at_limit(-scipy.special.ndtri(THIN_TAIL))
        if finest.values[0] < 0 and not states[-1].space.norms(finest.gradients).any():
            return samples, 0.0
        # The highest point may lie inside the ball, on a peak whose top the search has missed.
        if radius == MAX_RADIUS and (distance := states[-1].space.norms(first.points[:1])[0]) < radius - 1:
            radius = distance
        found = [*(search.in_ball(radius) for search in searches[:-1]), finest]
        mixtures = [[search.mixture(points)] for search, points in zip(searches, found, strict=True)]
        return SampleSet(models, self.sampling, (*samples.key, 1), samples.on_sweep, mixtures), radius

    def _average(
        self,
        samples: SampleSet,
        control: Array,
        most_samples: float,
        thinnest: float,
        until_seen: bool = True,
    ) -> Averaged[Chance]:
        """Sample to the tolerance, unless the rarer side turns out less likely than `thinnest`."""
        design, models, start = samples.design, samples.models, 0

        def read(sums: ReplicateSums, counts: list[int]) -> tuple[Chance, Array]:
            nonlocal start
            chance, variances = self._chance(
                Unsmoothed(sums, design, counts, scale=0.0 if design.shifts else None)
            )
            coarsest = coarsest_of(counts)
            squares = variances[coarsest:] / counts[coarsest:]
            chance = chance._replace(error=float(np.sqrt(squares.sum())))
            if chance.rarer < thinnest or max(counts) >= most_samples:
                return chance, 0 * squares[None]
            if not chance.seen:
                return chance, until_seen * np.eye(1, len(squares)) * _MOST_SAMPLES_ON_ONE_SIDE / max(counts)
            excess = squares[None] / (self._rtol * max(chance.rarer, chance.error)) ** 2
            if excess.sum() > 1:
                start = cheapest_start_for_probability(variances, counts, models.solve_work, coarsest, 1.0)
            return chance, excess if start == coarsest else 0 * excess

        earlier: Averaged[Chance] | None = None
        while True:  # Each time with fewer levels, as long as the coarse ones turn out not to help.
            first = fewest_counts(samples, start)
            start = coarsest = coarsest_of(first)
            first[start] = design.round_up(_FIRST_SAMPLES) if models.random else 1
            found = average(
                samples, control, first, read, partial(ForwardStatistic, samples, name="unsmoothed")
            )
            if found.figures is None and earlier is not None:
                return earlier._replace(shortfall=found.shortfall)
            if start == coarsest:
                return found
            earlier = found

    def _chance(self, quantity: Unsmoothed) -> tuple[Chance, Array]:
        """The probability without its error, and the variances of its terms."""
        beyond = quantity.beyond(self._limits)
        outside, variances = beyond.exceedance(0.0)
        if outside < 0.5:
            return Chance(1 - outside, 0.0, beyond.weight_shape(0.0), beyond.is_seen(0.0)), variances
        # The levels are aligned in the upper tail, so make that the rarer side. A value on a limit is inside.
        inside, limit = quantity.beyond(self._limits, sign=-1), -np.finfo(float).tiny
        value, variances = inside.exceedance(limit)
        return Chance(value, 0.0, inside.weight_shape(limit), inside.is_seen(limit)), variances
