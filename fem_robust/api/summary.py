"""Turns the driver's `Outcome` into the fields of a `Result`, and writes the notes on it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from fem_robust.api.flat_vectors import FlatVectors
from fem_robust.api.folders import versions
from fem_robust.api.gain import gain_over_median_design
from fem_robust.api.reliability import failures_at, weight_notes
from fem_robust.arrays import Array
from fem_robust.controls.l1_splitting import ControlSplitting
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.moments import state_moments
from fem_robust.estimation.rare.likeliest import Failure
from fem_robust.estimation.tails import unseen_tail
from fem_robust.estimation.unsmoothed import Unsmoothed
from fem_robust.optimization import stalls
from fem_robust.optimization.driver import Driver
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.outcome import Outcome
from fem_robust.parallel.failures import Stopped
from fem_robust.protocol.readout import Readout
from fem_robust.storage.files import FORMAT

# Above these fractions of the cost, a gap or a discretization error could change a decision, and gets a note.
_LARGE_GAP, _LARGE_BIAS = 0.01, 0.05
# The unsampled tail of the cost gets a note if it may add this many standard errors to the mean.
_HEAVY_TAIL = 2.0


def summarize(
    driver: Driver,
    outcome: Outcome,
    l1: ControlSplitting,
    measure_gain: bool,
    started: float,
    notes: list[str],
    readout: Readout,
) -> tuple[dict[str, Any], FlatVectors]:
    """The fields of a `Result` but for `problem`, and its vectors. Both can be sent to other ranks.

    `started` is the `time.perf_counter()` from which the time counts. The result's notes begin with `notes`.
    """
    models, level, iterate = driver.median.models, driver.state.level, outcome.iterate
    notes = [*notes, *models.adapter.notes(), *_notes(driver, outcome)]
    gain = None
    if measure_gain and outcome.converged and iterate is not None and iterate.estimator is not None:
        try:
            gain, violated = gain_over_median_design(iterate)
            notes += [
                f"The design for the median breaks the constraint {name!r}, which may make it cheaper."
                for name in violated
            ]
        except (Stopped, SolveError) as reason:
            notes.append(f"The gain over the median design was not measured: {reason}")
    failures: dict[str, Failure] = {}
    if iterate is not None and outcome.stop_reason is None:
        failures, more = failures_at(models, readout, iterate.estimate)
        notes += more
    solves = [work / models.solve_work[-1] for work in models.meter.levels]
    figures = {
        **asdict(outcome.figures),
        "format": FORMAT,
        "converged": outcome.converged,
        "message": outcome.message,
        "samples": list(outcome.figures.samples),
        "bias": None if iterate is None else iterate.bias,
        "cost_bias": None if iterate is None else iterate.cost_bias,
        "threshold": None if iterate is None else iterate.estimate.threshold,
        "gain": gain,
        "fine_solves": sum(solves),
        "level_solves": solves,
        "seconds": time.perf_counter() - started,
        "seed": driver.settings.seed,
        "settings": _settings(driver, outcome),
        "versions": versions(),
        "notes": notes,
        "cycles": [record.as_dict() for record in driver.state.cycles],
    }
    figures = models.ranks.group.on_root(figures.copy)  # The clocks of a group's ranks differ.
    control = l1.merge(level, outcome.control)
    if iterate is None:
        return figures, FlatVectors(level, control)
    gradient = l1.gradient(level, outcome.control, iterate.estimate.gradient)
    flat = FlatVectors(
        level, control, gradient, percentiles=percentiles_of(models, iterate.estimate, iterate.estimator)
    )
    return figures, flat._replace(failures=failures).with_state(
        state_moments(models.simulator, iterate.estimate)
    )


def percentiles_of(
    models: ModelHierarchy, estimate: Estimate, estimator: Estimator | None
) -> dict[str, Array]:
    """The percentiles of each random constraint by name, and under "" those of the cost plus the penalty."""
    if estimator is None:
        return {}
    design = estimator.samples.design
    percentiles = [Unsmoothed(sums, design, estimate.samples).percentiles() for sums in estimate.sums]
    percentiles[0] += models.penalty(models.top, estimate.control)[0]
    return dict(zip(["", *models.simulator.random_constraints], percentiles, strict=True))


def _settings(driver: Driver, outcome: Outcome) -> dict[str, Any]:
    """`Result.settings`. If the run aimed at or ended by the gap, `tol` = |g| sqrt(wanted gap / its gap)."""
    settings, figures = driver.settings, outcome.figures
    start_norm = driver.state.start_norm or 0.0
    tolerance = settings.tolerance(start_norm)
    by_gradient = settings.on_gradient and (not outcome.converged or figures.gradient_norm <= tolerance)
    if settings.gap is not None and not by_gradient and math.isfinite(figures.gap):
        tolerance = figures.gradient_norm
        if figures.gap > 0:
            tolerance *= math.sqrt(settings.gap / figures.gap)
    ranks = driver.median.models.ranks
    stored = asdict(settings) | {"tol": tolerance, "ranks": ranks.size, "ranks_per_solve": ranks.group.size}
    if not settings.on_gradient:
        stored["rtol"] = tolerance / start_norm if start_norm else 0.0
    del stored["seed"]
    return stored


def _notes(driver: Driver, outcome: Outcome) -> Iterator[str]:
    models, iterate, figures = driver.median.models, outcome.iterate, outcome.figures
    if outcome.converged and figures.gap > max(_LARGE_GAP, driver.settings.gap or 0.0):
        yield (
            f"The gradient is within its tolerance, but a better control may still save {figures.gap:.1%} "
            "of the cost. That gap is large: leave out the tolerance to go on until little is left."
        )
    if outcome.converged and iterate is not None and (kink_note := stalls.kink_note(iterate)):
        yield kink_note
    if iterate is not None:
        yield from _notes_on_the_estimate(iterate, outcome)
    for name, entry in figures.constraints.items():
        if not entry["satisfied"]:
            verdict = "fails" if entry["verdict"] == "fails" else "is not known to hold"
            yield f"The constraint {name!r} {verdict} at this control."
        if outcome.converged and iterate is not None:
            # Moving a limit by one standard error moves the optimal cost by the multiplier times as much.
            worth = iterate.scale.relative_gap(iterate.estimate, abs(entry["multiplier"]) * entry["error"])
            if worth > _LARGE_GAP:
                yield (
                    f"The constraint {name!r} is met within its error, and one such error is worth "
                    f"{worth:.1%} of the cost. The gap does not cover that."
                )
    if (failure_note := models.trials.failure_note()) and failure_note not in outcome.message:
        yield failure_note
    if iterate is not None:
        yield from weight_notes(models, iterate.estimate)
        yield from models.doubts(iterate.estimate)


def _notes_on_the_estimate(iterate: Iterate, outcome: Outcome) -> Iterator[str]:
    estimate, figures, bias = iterate.estimate, outcome.figures, iterate.cost_bias
    scale = iterate.scale.for_reporting(estimate)
    space = iterate.median.models.spaces[-1]
    gap_is_large = figures.gap * scale > _LARGE_GAP * abs(figures.cost)
    if outcome.converged and not iterate.state.cycles and not space.max_norm(estimate.gradient):
        yield "The gradient is exactly zero at the start, which may as well be a maximum. Try another start."
    elif outcome.converged and iterate.scale.counts_as_zero(estimate) and gap_is_large:
        yield (
            f"The cost counts as zero beside the control's effect, so the gap is relative to {scale:.2g}. "
            "If the control has a large offset, as an absolute pressure does, take that out of it."
        )
    if bias is not None and bias > max(_LARGE_BIAS * scale, 2 * figures.cost_error):
        yield f"The cost's bias is about {bias:.2g}: finer meshes would change it by so much. Add a level."
    if unseen_tail(estimate) > _HEAVY_TAIL * estimate.cost_error:
        yield (
            "A few rare realizations carry much of the cost. Its error bar allows for rarer ones, but it and "
            "the gap are rough. A smaller gap, which takes more samples, makes both surer."
        )
