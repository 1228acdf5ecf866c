"""How a run has ended, with the best estimate that it has for the control that it returns."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.median import Median
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.group_sums import base_of
from fem_robust.estimation.tails import unseen_tail
from fem_robust.optimization import feasibility
from fem_robust.optimization.assessment import Assessment, Assessor
from fem_robust.optimization.inner.lagrangian import Lagrangian
from fem_robust.optimization.methods import Method
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import State
from fem_robust.parallel.failures import Stopped

# New samples with less than this share of the last cycle's work tell less than that cycle's own.
_COMPARABLE = 1 / 4


@dataclass(frozen=True)
class Figures:
    """The estimates at a control."""

    cost: float = math.nan
    cost_error: float = math.nan
    gradient_norm: float = math.nan
    gradient_error: float = math.nan
    gap: float = math.nan
    samples: tuple[int, ...] = ()
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """The end of a run.

    Attributes:
        assessment: That at `control`, if there was time for it.
        interrupted: Whether a signal or the time limit has ended it.
    """

    converged: bool
    message: str
    control: Array
    figures: Figures
    assessment: Assessment | None
    interrupted: bool = False

    @classmethod
    def of(
        cls,
        new: Assessment,
        converged: bool,
        message: str,
        saving: float,
        lagrangian: Lagrangian | None = None,
    ) -> Outcome:
        """At an assessed control, where a better one could save `saving`. `lagrangian` is a cycle's."""
        estimate = new.estimate
        figures = Figures(
            cost=estimate.cost - estimate.smoothing,
            cost_error=math.hypot(estimate.cost_error, unseen_tail(estimate)),
            gradient_norm=new.norm,
            gradient_error=estimate.gradient_error,
            gap=new.scale.share(estimate, saving),
            samples=tuple(estimate.samples),
            constraints=constraint_figures(new, lagrangian),
        )
        return cls(converged, message, estimate.control, figures, new)


def constraint_figures(new: Assessment, lagrangian: Lagrangian | None) -> dict[str, dict[str, Any]]:
    """The constraints as users get them, with the multipliers of a Lagrangian or else those so far."""
    lagrangian = new.lagrangian if lagrangian is None else lagrangian
    return (
        {}
        if lagrangian is None
        else feasibility.figures(new.median.models, new.standings, lagrangian.multipliers)
    )


def last_look(
    median: Median, settings: Settings, state: State, seen: Assessment | None, message: str
) -> Outcome:
    """The outcome of a run that was stopped in `state`, perhaps after it had `seen` some new samples."""
    assessor, last = Assessor(median, settings, state), state.cycles[-1] if state.cycles else None
    if seen is None:
        error = math.inf if last is None or not last.rmse else last.rmse
        with contextlib.suppress(Stopped, SolveError):
            assessor.draw(
                state.control,
                lambda new: error,
                Budget(1 / 4, base=0 if last is None else base_of(last.samples)),
            )
        seen = assessor.latest
    fitted = replace(unseen(median, state, message), assessment=seen)
    if seen is None:
        return fitted
    work = median.models.work
    ample = last is None or work(seen.estimate.samples) >= _COMPARABLE * work(last.samples)
    calibrated = state.step is not None and state.step.sensitivity is not None
    if not ample and calibrated and not seen.refuted:
        return replace(fitted, figures=replace(fitted.figures, constraints=constraint_figures(seen, None)))
    try:
        seen = assessor.judged(seen, final=True)
    except Stopped:  # There is reason to doubt the last cycle, and no time to clear it.
        assert last is not None
        assert state.step is not None
        figures = Figures(
            last.cost_start,
            last.cost_error,
            last.gradient_norm_start,
            last.rmse,
            math.nan if last.gap is None else last.gap,
            tuple(last.samples),
            last.constraints or {},
        )
        return Outcome(False, message, state.step.start, figures, None)
    with contextlib.suppress(Stopped):
        return Outcome.of(seen, False, message, Method(settings, state, seen).promise())
    outcome = Outcome.of(seen, False, message, math.nan)
    return replace(outcome, figures=replace(outcome.figures, gap=fitted.figures.gap))


def unseen(median: Median, state: State, message: str) -> Outcome:
    """The outcome of a run that was stopped with no time for any new sample."""
    figures = replace(fitted_figures(state), constraints=feasibility.unknown_figures(median.models))
    return Outcome(False, message, state.control, figures, None)


def fitted_figures(state: State) -> Figures:
    """The estimates that the last cycle's own samples give for its control, corrected for their optimism."""
    if not state.cycles:
        return Figures()
    last, step = state.cycles[-1], state.step
    # The control is worse than the optimum by the saving that the samples fake, and looks better by as much.
    optimism = doubt = 0.0
    if last.rmse and step is not None and step.sensitivity is not None:
        optimism = doubt = min(2 * step.sensitivity * last.rmse**2, step.saving)
    elif last.rmse:
        doubt = (last.cost_start - last.cost) / 2
    return Figures(
        cost=last.cost + optimism,
        cost_error=math.hypot(last.cost_error, doubt),
        gradient_norm=math.hypot(last.gradient_norm, last.rmse),
        gradient_error=last.rmse,
        gap=np.nan if last.gap is None else last.gap,
        samples=tuple(last.samples),
    )
