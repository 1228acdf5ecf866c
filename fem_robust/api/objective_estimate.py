"""The part of `evaluate` that needs adjoints: the objective, its gradient and the constraints."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_robust.api.flat_vectors import FlatVectors
from fem_robust.api.reliability import failures_at, weight_notes
from fem_robust.api.runtime import one_thread
from fem_robust.api.studying import Study
from fem_robust.api.summary import percentiles_of
from fem_robust.arrays import Array
from fem_robust.controls.l1_splitting import splitting
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy, Smoothing
from fem_robust.estimation.moments import state_moments
from fem_robust.estimation.risk_weights import ForwardStatistic
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.estimation.sweeps.replicate_sums import merge
from fem_robust.estimation.tails import unseen_tail
from fem_robust.estimation.unsmoothed import PERCENTILES, Unsmoothed
from fem_robust.optimization import feasibility
from fem_robust.optimization.descent.objective import Limits, Objective
from fem_robust.optimization.descent.subproblem import least_squares_multipliers
from fem_robust.parallel.failures import Stopped
from fem_robust.parallel.ranks import Ranks
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.view import view_of

# The gradient needs CVaR and maxima smoothed, over so many standard deviations. Values are given unsmoothed.
_SMOOTHING = Smoothing(tails=0.25, maxima=0.01)
# The fewest samples behind the quantiles on level 0. Each finer level has an eighth as many.
_QUANTILE_SAMPLES = 4096
# The default relative standard error of the cost. An error over twice as large gets a note.
_COST_ERROR = 0.01
# Joined to the seed, so that the samples are independent of those of `minimize` and `check`.
_STREAM = 2


class ObjectiveEstimate(NamedTuple):
    """The fields of an `Evaluation`, its vectors, and why sampling ended early, if it did."""

    figures: dict[str, Any]
    flat: FlatVectors
    quantiles: Callable[[], Array]
    shortfall: str | None = None

    @classmethod
    def missing(cls, study: Study, shortfall: str | None = None) -> ObjectiveEstimate:
        """NaN for all figures: the model has no cost, or there was no time for a first estimate."""
        figures: dict[str, Any] = dict.fromkeys(
            ("cost", "cost_error", "penalty", "gradient_norm", "gradient_error"), math.nan
        )
        figures |= {"threshold": None, "samples": [0] * (study.level + 1), "constraints": {}, "notes": []}
        flat = FlatVectors(study.level, study.control if study.readout.has_control else None)
        return cls(figures, flat, functools.partial(np.full, len(PERCENTILES), math.nan), shortfall)


def estimate_objective(study: Study, rmse: float | None) -> ObjectiveEstimate:
    """Sample until the gradient has the error `rmse`, or by default the cost `_COST_ERROR`. Collective."""
    adapter, top, key = study.readout.adapter, study.level, (study.seed, _STREAM)
    l1, missing = splitting(adapter), ObjectiveEstimate.missing(study)
    models = ModelHierarchy(BatchSolver(l1.adapter, study.ranks), top)
    control = models.spaces[-1].feasible(l1.split(top, study.control))

    def lead() -> tuple[ObjectiveEstimate, Estimate | None]:
        study.progress.activity("the cost")
        estimator, estimate, shortfall = _estimate(study, models, control, rmse, key)
        if estimate is None:
            return missing._replace(shortfall=shortfall), None
        flat = missing.flat.with_state(state_moments(models.simulator, estimate))
        flat = flat._replace(percentiles=percentiles_of(models, estimate, estimator))
        if study.readout.has_control:
            flat = flat._replace(gradient=l1.gradient(top, control, estimate.gradient))
        figures = _figures(models, estimate, rmse)
        failures, notes = failures_at(models, study.readout, estimate)
        flat, figures["notes"] = flat._replace(failures=failures), [*figures["notes"], *notes]
        # An evaluation may be kept for long, and its quantiles need only the samples' costs.
        costs = [{name: sums[name] for name in sums if name[0] == "unsmoothed"} for sums in estimate.sums[:1]]
        estimate = replace(estimate, sums=costs, gradient_deviations=())
        if estimator is not None and estimator.samples.design.shifts:  # Later samples could not extend these.
            return ObjectiveEstimate(figures, flat, (flat.percentiles or {})[""].copy, shortfall), None
        if costs and models.ranks.group.size == 1:
            return ObjectiveEstimate(figures, flat, missing.quantiles, shortfall), estimate
        quantiles = np.full(len(PERCENTILES), estimate.unsmoothed_cost)
        if costs:  # One rank could not solve the distributed levels later.
            quantiles = _percentiles(models, estimate, key, repeat=False) + figures["penalty"]
        figures, quantiles = models.ranks.group.on_root(lambda: (figures, quantiles))
        return ObjectiveEstimate(figures, flat, quantiles.copy, shortfall), None

    found, estimate = study.lead(models, lead)
    if estimate is None:
        return found
    get_adapter, penalty = view_of(adapter).weak_adapter(), found.figures["penalty"]
    return found._replace(
        quantiles=functools.partial(_deferred_quantiles, get_adapter, estimate, penalty, key)
    )


def _estimate(
    study: Study, models: ModelHierarchy, control: Array, rmse: float | None, key: tuple[int, int]
) -> tuple[Estimator | None, Estimate | None, str | None]:
    """The estimator if anything is random, its last estimate, and the reason if it was stopped."""
    estimator = latest = None

    def target_errors(estimate: Estimate) -> list[float]:
        nonlocal latest
        latest = estimate
        study.progress.estimate(estimate)
        # A cost near zero is measured against its standard deviation, or no number of samples would do.
        of_cost = _COST_ERROR * max(abs(estimate.cost), _cost_deviation(estimate)) if rmse is None else np.inf
        return [
            of_cost,
            *(status.wanted_error for status in feasibility.constraint_statuses(models, estimate)),
        ]

    models.smooth(_SMOOTHING)
    median = MedianProblem(models)
    try:
        if not models.random:
            return None, median.estimate(control, differences=False), None
        estimator = Estimator.around(control, median, "qmc", key)
        return (
            estimator,
            estimator.estimate(control, lambda _: rmse or np.inf, value_errors=target_errors),
            None,
        )
    except Stopped as reason:
        return estimator, latest, str(reason)


def _figures(models: ModelHierarchy, estimate: Estimate, rmse: float | None) -> dict[str, Any]:
    control, median = estimate.control, MedianProblem(models)
    # With constraints, the norm is that of the Lagrangian's gradient, for the multipliers that minimize it.
    statuses = feasibility.constraint_statuses(models, estimate)
    space = models.spaces[-1]
    bounds = space.bounds
    off_bounds = 1.0 if bounds is None else (bounds.lower < control) & (control < bounds.upper)
    ranges = feasibility.multiplier_ranges(statuses)
    multipliers = least_squares_multipliers(space, off_bounds * estimate.gradients, *ranges)
    norm = Objective.finest(median, Limits()).gradient_norm(
        control, np.append(1.0, multipliers) @ estimate.gradients
    )
    return {
        "cost": estimate.unsmoothed_cost,
        "cost_error": float(np.hypot(estimate.cost_error, unseen_tail(estimate))),
        "penalty": models.penalty(models.top, control)[0],
        "gradient_norm": norm,
        "gradient_error": estimate.gradient_error,
        "threshold": estimate.threshold,
        "samples": estimate.samples,
        "constraints": feasibility.figures(models, statuses, multipliers),
        "notes": _notes(models, estimate, rmse),
    }


def _notes(models: ModelHierarchy, estimate: Estimate, rmse: float | None) -> list[str]:
    notes = []
    size, error = abs(estimate.cost), estimate.cost_error
    nonnegative = estimate.coarsest_costs is not None and estimate.coarsest_costs.lowest >= 0
    if nonnegative and error > 2 * _COST_ERROR * size and _cost_deviation(estimate) > size:
        if rmse is None:
            notes.append(
                f"The cost {estimate.cost:.3g} has an error of {error:.2g}, which misses the goal of "
                f"{_COST_ERROR:.0%}. A few realizations dominate it, so that the "
                "error is uncertain too. Give `rmse` for more samples."
            )
        notes += models.adapter.suspect_inputs()
    return [*notes, *weight_notes(models, estimate), *models.doubts(estimate)]


def _cost_deviation(estimate: Estimate) -> float:
    """sqrt(N) times the standard error of the cost on level 0, which stands for its standard deviation."""
    return float(np.sqrt(estimate.terms[0].cost_variance))


def _deferred_quantiles(
    get_adapter: Callable[[], Adapter], estimate: Estimate, penalty: float, key: tuple[int, int]
) -> Array:
    with one_thread():
        models = ModelHierarchy(BatchSolver(splitting(get_adapter()).adapter, Ranks()), estimate.level)
        return _percentiles(models, estimate, key, repeat=True) + penalty


def _percentiles(models: ModelHierarchy, estimate: Estimate, key: tuple[int, int], *, repeat: bool) -> Array:
    """The percentiles of the cost, from the estimate's samples and further ones.

    With `repeat`, the estimate's samples are solved again. If their costs differ, the user has changed the
    problem's data since the evaluation, and only the stored costs are used.
    """
    samples = SampleSet(models, "qmc", key)
    stored = estimate.sums[0]
    wanted = [max(count, _QUANTILE_SAMPLES / 8**level) for level, count in enumerate(estimate.samples)]
    counts = [samples.design.round_up(count) for count in wanted]
    statistic = ForwardStatistic(samples, counts, "unsmoothed")
    controls = models.controls(estimate.level, estimate.control)
    try:
        sums = samples.sweep(
            controls, [0] * len(counts) if repeat else estimate.samples, counts, [statistic]
        )[0]
    except Stopped:
        return Unsmoothed(stored, samples.design, estimate.samples).percentiles()
    if not repeat:
        sums = merge(stored, sums)
    elif not all(np.allclose(sums[name][: len(old)], old, rtol=1e-6, atol=0) for name, old in stored.items()):
        sums, counts = stored, estimate.samples
    return Unsmoothed(sums, samples.design, counts).percentiles()
