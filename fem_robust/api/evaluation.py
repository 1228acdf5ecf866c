"""`evaluate`: what a control is worth, judged on new samples."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_robust.adapter import Adapter, Array
from fem_robust.api.runtime import prepare, teamwork
from fem_robust.errors import InputError, integer, real
from fem_robust.estimation.context import Context
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.weighing import first_pass, weighted_costs
from fem_robust.optimization.objective import Objective
from fem_robust.view import view_of

_PROBABILITIES = np.arange(1, 100) / 100
# The fewest samples behind the quantiles on level 0, an eighth on each finer one, and the most on any.
_QUANTILE_SAMPLES = (4096, 65536)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns. The attributes that `Result` also has mean the same.

    Attributes:
        quantiles: Those of a realization's cost plus the penalty, for the keys 0.01, 0.02, ..., 0.99.
    """

    cost: float
    cost_error: float
    gradient_norm: float
    gradient_error: float
    threshold: float | None
    samples: list[int]
    quantiles: dict[float, float] = field(repr=False)
    gradient: Any = field(repr=False)
    state_mean: Any = field(repr=False)
    state_variance: Any = field(repr=False)


def evaluate(
    problem: Adapter, control: Any, rmse: float | None = None, *, seed: int = 0, comm: Any = None
) -> Evaluation:
    """Estimate the objective, its gradient, and the statistics of the state and the cost. Collective.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        control: A `fem.Function`, an array, a number or a function of `x`, within the problem's bounds.
            One from a coarser level is prolonged to the finest.
        rmse: The standard error of the gradient to reach. By default the cost is taken to 1%.
        seed: Fixes the samples. They differ from those of `minimize`, also for the same seed.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
    """
    with teamwork(comm) as team:
        target = None if rmse is None else real("rmse", rmse, above=0)
        key = (integer("seed", seed, at_least=0), 2)
        adapter = prepare(problem, team)
        top, view = adapter.levels - 1, view_of(adapter)
        context = Context(adapter, top, team)
        median = Median(context)
        objective = Objective(median, top, context.spaces[-1].hull)
        _require_feasible(adapter, *view.unwrap("control", control, top))
        vector = objective.project(view.vector("control", control, top))
        if context.random:
            estimator = Estimator.around(vector, median, "qmc", key)
            estimate = estimator.estimate(
                vector, lambda e: target or _one_per_cent(e), of_cost=target is None
            )
            costs = _quantiles(estimator, estimate, median.offsets(vector)) + context.penalty(top, vector)[0]
        else:
            estimate = median.estimate(vector)
            costs = np.full(len(_PROBABILITIES), estimate.cost)
        mean, variance = (
            estimate.moments and view.wrap(top, "state", name, estimate.moments[index])
            for index, name in enumerate(("state_mean", "state_variance"))
        )
        return Evaluation(
            cost=estimate.cost,
            cost_error=estimate.cost_error,
            gradient_norm=objective.norm(objective.point(estimate)),
            gradient_error=estimate.gradient_error,
            threshold=estimate.threshold,
            samples=estimate.samples,
            quantiles=dict(zip(_PROBABILITIES.tolist(), costs.tolist(), strict=True)),
            gradient=view.wrap(top, "control", "gradient", view.gradient(top, estimate.gradient)),
            state_mean=mean,
            state_variance=variance,
        )


def _require_feasible(adapter: Adapter, level: int, control: Array) -> None:
    limits = adapter.limits(level)
    if limits is not None and not np.allclose(np.clip(control, *limits), control, rtol=1e-9, atol=0):
        raise InputError("control lies outside the problem's bounds. Evaluate it on a problem without them.")


def _one_per_cent(estimate: Estimate) -> float:
    # A cost near zero is measured against its own spread, or no number of samples would do.
    return 0.01 * max(abs(estimate.cost), np.sqrt(estimate.terms[0].cost_variance))


def _quantiles(estimator: Estimator, estimate: Estimate, offsets: Array) -> Array:
    """Invert the multilevel distribution function, after rearranging it, since it need not increase."""
    samples, (fewest, most) = estimator.samples, _QUANTILE_SAMPLES
    counts = [
        samples.design.round_up(min(max(count, fewest / 8**level), most))
        for level, count in enumerate(estimate.samples)
    ]
    tables = first_pass(
        samples,
        estimator.context.controls(estimate.level, estimate.control),
        counts,
        costs=True,
        states=False,
    )
    costs, weights = weighted_costs(tables, offsets)
    order = np.argsort(costs)
    below, gaps = np.cumsum(weights[order])[:-1], np.diff(costs[order])
    return np.array([costs.min() + gaps[below < probability].sum() for probability in _PROBABILITIES])
