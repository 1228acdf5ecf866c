"""`evaluate`: what a control is worth, judged on new samples."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.adapter import Adapter, Array
from fem_robust.api.runtime import prepare, ranks_of
from fem_robust.errors import InputError, integer, real
from fem_robust.estimation.batches import BatchSolver
from fem_robust.estimation.control_space import transferred
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.risk_weights import ForwardStatistic, weighted_costs
from fem_robust.optimization.objective import Objective
from fem_robust.view import view_of

if TYPE_CHECKING:
    from mpi4py import MPI

    from fem_robust.view import UserVector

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
    gradient: UserVector = field(repr=False)
    state_mean: UserVector | None = field(repr=False)
    state_variance: UserVector | None = field(repr=False)


def evaluate(
    problem: Adapter,
    control: object,
    rmse: float | None = None,
    *,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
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
    with ranks_of(comm) as ranks:
        target = None if rmse is None else real("rmse", rmse, above=0)
        key = (integer("seed", seed, at_least=0), 2)
        adapter = prepare(problem, ranks)
        top, view = adapter.levels - 1, view_of(adapter)
        models = ModelHierarchy(BatchSolver(adapter, ranks), top)
        own, vector = view.unwrap("control", control, top)
        _require_feasible(adapter, own, vector)
        vector = transferred(adapter, vector, own, top)
        estimate, norm, quantiles = ranks.lead(lambda: _judge(models, vector, target, key))
        mean = variance = None
        if estimate.moments is not None:
            mean = view.wrap(top, "state", "state_mean", estimate.moments[0])
            variance = view.wrap(top, "state", "state_variance", estimate.moments[1])
        return Evaluation(
            cost=estimate.cost,
            cost_error=estimate.cost_error,
            gradient_norm=norm,
            gradient_error=estimate.gradient_error,
            threshold=estimate.threshold,
            samples=estimate.samples,
            quantiles=dict(zip(_PROBABILITIES.tolist(), quantiles.tolist(), strict=True)),
            gradient=view.wrap(top, "control", "gradient", view.gradient(top, estimate.gradient)),
            state_mean=mean,
            state_variance=variance,
        )


def _judge(
    models: ModelHierarchy, control: Array, target: float | None, key: tuple[int, int]
) -> tuple[Estimate, float, Array]:
    """The estimate, the norm of its projected gradient, and the quantiles."""
    median = Median(models)
    objective = Objective(median, models.top, models.spaces[-1].hull)
    control = objective.project(control)
    if models.random:
        estimator = Estimator.around(control, median, "qmc", key)
        estimate = estimator.estimate(control, lambda e: target or _one_per_cent(e), of_cost=target is None)
        costs = (
            _quantiles(estimator, estimate, median.offsets(control)) + models.penalty(models.top, control)[0]
        )
    else:
        estimate = median.estimate(control)
        costs = np.full(len(_PROBABILITIES), estimate.cost)
    return replace(estimate, sums={}), objective.norm(objective.point(estimate)), costs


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
    controls = estimator.models.controls(estimate.level, estimate.control)
    statistic = ForwardStatistic(samples, counts, costs=True, states=False)
    sums = samples.sweep(controls, [0] * len(counts), counts, statistic)
    costs, weights = weighted_costs(sums, offsets)
    order = np.argsort(costs)
    below, gaps = np.cumsum(weights[order])[:-1], np.diff(costs[order])
    return np.array([costs.min() + gaps[below < probability].sum() for probability in _PROBABILITIES])
