"""What an estimator returns: values, their standard errors, and the terms of the telescoping sum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.controls.control_space import ControlSpace
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of, squared_error


class Constraints(NamedTuple):
    """The smoothed value of each constraint at a control, and their L2 gradients as rows."""

    values: Array = np.empty(0)
    gradients: Array = np.empty((0, 0))


@dataclass(frozen=True)
class ConstraintEstimate:
    """The estimate of a constraint, without smoothing.

    Attributes:
        value, error: The reported figure, such as a chance constraint's probability, and its standard error.
        limited_value: The figure that the optimizer limits: `value`, or for a chance constraint a quantile.
        slope: The derivative of `value` with respect to `limited_value`.
        deviation: The standard deviation of the constrained quantity.
        variances: The measured variance per sample of each term, before `conservative_variances`.
        active_error: For a chance constraint, the standard error of its probability if it were just met.
        weight_shape: The Pareto shape of the weights of the failures, if they come from importance sampling.
    """

    value: float
    limited_value: float
    slope: float = 1.0
    deviation: float = 0.0
    variances: Array | float = 0.0
    error: float = 0.0
    active_error: float = 0.0
    weight_shape: float = 0.0

    @property
    def limited_error(self) -> float:
        """The standard error of `limited_value`."""
        return self.error / abs(self.slope) if self.slope else 0.0


@dataclass(frozen=True)
class Value:
    """The objective at a control of some level, penalty included, and its L2 gradient.

    Attributes:
        sums: If sampled, the tables of sums for the cost and for each random constraint.
    """

    level: int
    control: Array
    cost: float
    gradient: Array
    constraints: Constraints = field(default_factory=Constraints, kw_only=True, repr=False)
    sums: list[ReplicateSums] = field(default_factory=list, kw_only=True, repr=False)

    @property
    def values(self) -> Array:
        """The cost, followed by the constraints."""
        return np.append(self.cost, self.constraints.values)

    @property
    def gradients(self) -> Array:
        return np.array([self.gradient, *self.constraints.gradients])

    def with_values(self, values: Array, gradients: Array) -> Value:
        """A copy with other `values` and `gradients`."""
        cost, constraints = float(values[0]), Constraints(values[1:], gradients[1:])
        return Value(self.level, self.control, cost, gradients[0], constraints=constraints, sums=self.sums)


class DeviationProducts(NamedTuple):
    """The inner products (d, d), (c, c) and (d, c), with an entry for each replicate.

    d is the replicate's mean level difference less that of all samples, and c the same for the coarse member.
    """

    difference: Array
    coarse: Array
    cross: Array


@dataclass(frozen=True)
class Term:
    """One term of the telescoping sum: the mean difference between a level and the next coarser one.

    Attributes:
        cost_variance, gradient_variance: `samples` times the squared standard error of the mean difference.
        fine_variance: `samples` times the squared standard error of the fine member's gradient alone.
        cost_products, gradient_products: The inner products from which `Weighting` estimates covariances.
    """

    samples: int
    replicates: int
    cost: float
    gradient: Array
    cost_variance: float = 0.0
    gradient_variance: float = 0.0
    fine_variance: float = 0.0
    cost_products: DeviationProducts | None = None
    gradient_products: DeviationProducts | None = None


class CoarsestCosts(NamedTuple):
    """The mean cost on the sum's coarsest level, without the penalty, and the lowest of its first samples."""

    mean: float
    lowest: float


@dataclass(frozen=True)
class Estimate(Value):
    """A value with its standard errors.

    Attributes:
        state: The state, if nothing was sampled and the adapter has one.
        threshold: The threshold of the CVaR, if that is among the risk measures.
        smoothing_bias: The bias that the smoothing of tails and maxima adds to `cost`.
        gradient_deviations: For each term, the deviation of each replicate's gradient from their mean.
        coarsest_weight: The weight of the coarsest term in `cost`; see `Weighting`.
        complete: For each quantity with a thin tail, whether the search has found all its ways to fail.
    """

    terms: tuple[Term, ...]
    cost_error: float
    gradient_error: float
    state: Array | None = None
    threshold: float | None = None
    smoothing_bias: float = 0.0
    constraint_estimates: Sequence[ConstraintEstimate] = ()
    coarsest_costs: CoarsestCosts | None = None
    gradient_deviations: tuple[Array, ...] = field(default=(), repr=False)
    coarsest_weight: float = 1.0
    complete: Sequence[bool] = ()

    @property
    def samples(self) -> list[int]:
        return [term.samples for term in self.terms]

    @property
    def coarsest_level(self) -> int:
        return coarsest_of(self.samples)

    @property
    def unsmoothed_cost(self) -> float:
        return self.cost - self.smoothing_bias

    def slope_variance(self, direction: Array, spaces: Sequence[ControlSpace]) -> float:
        """The squared standard error of (gradient, direction), for a direction on the finest level."""
        variance = 0.0
        for deviations, space in zip(self.gradient_deviations[::-1], spaces[::-1], strict=False):
            slopes = space.products(deviations, direction)
            variance += squared_error(float(slopes @ slopes), len(slopes))
            direction = direction if space.coarser is None else space.restrict(direction)
        return variance
