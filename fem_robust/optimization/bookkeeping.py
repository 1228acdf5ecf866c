"""From the end of a cycle to the next state of a run."""

import math
import time
from dataclasses import replace

from fem_robust.estimation.model_hierarchy import WorkMeter
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.goals import start_norm
from fem_robust.optimization.methods import CycleEnd
from fem_robust.optimization.outcome import constraint_figures
from fem_robust.optimization.sharpening import sharpened
from fem_robust.optimization.state import CycleRecord, State, Step

# A sensitivity that is this much above the next one was no chance, but left over from an early cycle.
_OUTLIER = 4.0


class Books:
    """Counts the work and the time of a run that starts, or resumes, from a state."""

    def __init__(self, state: State, meter: WorkMeter, gap: float) -> None:
        self._gap = gap
        self._meter, self._origin = meter, time.perf_counter() - state.seconds

    def opened(self, state: State, new: Assessment) -> State:
        """The state, with the gradient norm of the start if this is the start."""
        return replace(state, start_norm=start_norm(new)) if state.start_norm is None else state

    def after(self, state: State, new: Assessment, end: CycleEnd) -> State:
        """The state that follows a cycle."""
        estimate, seconds = new.estimate, time.perf_counter() - self._origin
        record = CycleRecord(
            cycle=len(state.cycles) + 1,
            level=state.level,
            smoother=end.smoother,
            rmse=estimate.gradient_error,
            samples=estimate.samples,
            cost_start=estimate.cost - estimate.smoothing,
            cost_error=estimate.cost_error,
            cost=end.cost,
            gradient_norm_start=new.norm,
            gradient_norm=end.norm,
            fine_solves=(self._meter.work - sum(state.work)) / new.median.models.solve_work[-1],
            seconds=seconds - state.seconds,
            gap=new.scale.share(estimate, end.point.saved),
            constraints=constraint_figures(new, end.lagrangian) or None,
        )
        return replace(
            state,
            control=end.point.control,
            cycles=[*state.cycles, record],
            draws=state.draws + 1,
            step=_step(state, new, end),
            work=list(self._meter.levels),
            seconds=seconds,
            multipliers=None if end.lagrangian is None else end.lagrangian.multipliers,
            penalties=None if end.lagrangian is None else end.lagrangian.penalties,
            smoothing=sharpened(new, self._gap),
        )


def _step(state: State, new: Assessment, end: CycleEnd) -> Step:
    last, saving = state.step, end.point.saved
    sensitivity = None if last is None else last.sensitivity
    # From the minimum of other samples, all that a cycle saves is faked by their error and by its own.
    if last is not None and not new.refuted and not end.doubtful and new.estimate.gradient_error:
        potential = end.potential if math.isfinite(end.potential) else saving
        # A gradient beyond both errors is left over from the last cycle, and saves in proportion.
        seen = potential / max(state.cycles[-1].rmse ** 2 + new.estimate.gradient_error**2, new.norm**2)
        sensitivity = seen if sensitivity is None else (seen + min(sensitivity, _OUTLIER * seen)) / 2
    return Step(
        start=new.estimate.control,
        saving=saving,
        curvature=end.curvature if saving else 0.0,
        solved=end.left <= saving or not saving,
        doubtful=end.doubtful or new.refuted,
        endless=end.endless * (1 if last is None else last.endless + 1),
        ratio=end.ratio,
        sensitivity=sensitivity,
        left=end.left if math.isfinite(end.left) and not new.standings else 0.0,
    )
