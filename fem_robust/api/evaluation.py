"""`evaluate`: what a control is worth, judged on new samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.adapter import Adapter, Array
from fem_robust.api.runtime import one_thread, prepare, ranks_of
from fem_robust.errors import InputError, integer, real
from fem_robust.estimation.control_space import transferred
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.quantiles import quantiles
from fem_robust.estimation.risk_weights import ForwardStatistic
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.optimization.inner.objective import Objective
from fem_robust.parallel.ranks import Ranks
from fem_robust.view import view_of

if TYPE_CHECKING:
    from mpi4py import MPI

    from fem_robust.view import UserVector

_PROBABILITIES = np.arange(1, 100) / 100
# The fewest samples behind the quantiles on level 0, an eighth on each finer one, and the most on any.
_QUANTILE_SAMPLES = (4096, 65536)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns. The attributes that `Result` also has mean the same."""

    cost: float
    cost_error: float
    gradient_norm: float
    gradient_error: float
    threshold: float | None
    samples: list[int]
    gradient: UserVector = field(repr=False)
    state_mean: UserVector | None = field(repr=False)
    state_variance: UserVector | None = field(repr=False)
    _quantiles: Callable[[], Array] = field(repr=False)

    @functools.cached_property
    def quantiles(self) -> dict[float, float]:
        """Those of a realization's cost plus the penalty, for the keys 0.01, 0.02, ..., 0.99.

        They take further samples, which the rank that asks for them solves by itself.
        """
        return dict(zip(_PROBABILITIES.tolist(), self._quantiles().tolist(), strict=True))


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
        own, vector = view.unwrap("control", control, top, complete=True)
        _require_feasible(adapter, own, vector)
        vector = transferred(adapter, vector, own, top)
        estimate, norm, penalty = ranks.lead(lambda: _judge(models, vector, target, key))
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
            gradient=view.wrap(top, "control", "gradient", view.gradient(top, estimate.gradient)),
            state_mean=mean,
            state_variance=variance,
            _quantiles=functools.partial(_quantiles, adapter, estimate, penalty, key),
        )


def _judge(
    models: ModelHierarchy, control: Array, target: float | None, key: tuple[int, int]
) -> tuple[Estimate, float, float]:
    """The estimate, the norm of its projected gradient, and the penalty."""
    median, control = Median(models), models.spaces[-1].feasible(control)
    if models.random:
        estimator = Estimator.around(control, median, "qmc", key)
        estimate = estimator.estimate(control, lambda e: target or _one_per_cent(e), of_cost=target is None)
    else:
        estimate = median.estimate(control, differences=False)
    objective = Objective.finest(median)
    costs = {name: table for name, table in estimate.sums.items() if name[0] == "costs"}
    norm = objective.norm(objective.point(estimate))
    return replace(estimate, sums=costs, spreads=()), norm, models.penalty(models.top, control)[0]


def _require_feasible(adapter: Adapter, level: int, control: Array) -> None:
    limits = adapter.limits(level)
    if limits is not None and not np.allclose(np.clip(control, *limits), control, rtol=1e-9, atol=0):
        raise InputError("control lies outside the problem's bounds. Evaluate it on a problem without them.")


def _one_per_cent(estimate: Estimate) -> float:
    # A cost near zero is measured against its own spread, or no number of samples would do.
    return 0.01 * max(abs(estimate.cost), np.sqrt(estimate.terms[0].cost_variance))


def _quantiles(adapter: Adapter, estimate: Estimate, penalty: float, key: tuple[int, int]) -> Array:
    if not estimate.sums:
        return np.full(len(_PROBABILITIES), estimate.cost)
    with one_thread():
        models = ModelHierarchy(BatchSolver(adapter, Ranks()), estimate.level)
        samples, (fewest, most) = SampleSet(models, "qmc", key), _QUANTILE_SAMPLES
        wanted = [min(max(count, fewest / 8**level), most) for level, count in enumerate(estimate.samples)]
        counts = [samples.design.round_up(count) for count in wanted]
        statistic = ForwardStatistic(samples, counts, costs=True, states=False)
        sums = samples.sweep(
            models.controls(estimate.level, estimate.control), [0] * len(counts), counts, statistic
        )
    # If the user has changed the problem's data since, only the evaluation's own samples belong to it.
    unchanged = all(
        np.allclose(sums[name][: len(own)], own, rtol=1e-6, atol=0) for name, own in estimate.sums.items()
    )
    return quantiles(sums if unchanged else estimate.sums, len(counts), _PROBABILITIES) + penalty
