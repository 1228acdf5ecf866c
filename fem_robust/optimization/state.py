"""What a run carries from one cycle to the next. This is the checkpoint."""

from dataclasses import asdict, dataclass, field
from typing import Any

from fem_robust.adapter import Array
from fem_robust.estimation.model_hierarchy import Smoothing


@dataclass(frozen=True)
class CycleRecord:
    """One entry of a result's `cycles`, as docs/formats.md describes it. Those of format 1 have no gap."""

    cycle: int
    level: int
    smoother: str
    rmse: float
    samples: list[int]
    cost_start: float
    cost_error: float
    cost: float
    gradient_norm_start: float
    gradient_norm: float
    fine_solves: float
    seconds: float
    gap: float | None = None
    constraints: dict[str, dict[str, Any]] | None = None

    def as_dict(self) -> dict[str, Any]:
        """The record as users get it."""
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Step:
    """What the last cycle did, for new samples to judge.

    Attributes:
        start: The control that it began with.
        saving: What it saved on its own samples.
        curvature: The change in slope along it, on those.
        solved: Whether it reached their minimum.
        doubtful: Whether they called for more than can be true, or refuted the step before.
        endless: How many cycles in a row have found no minimum.
        ratio: Its saving over what the median problem had promised; `None` once that has been of no help.
        sensitivity: The saving that a squared error of the gradient fakes, once two cycles have shown it.
        left: What it could still have saved on them, if it could tell, and no constraint has a part in it.
    """

    start: Array
    saving: float
    curvature: float
    solved: bool
    doubtful: bool
    endless: int
    ratio: float | None
    sensitivity: float | None
    left: float


@dataclass(frozen=True)
class State:
    """All that a run knows between two cycles.

    Attributes:
        control: The current control, on `level`.
        level: The finest level in use.
        cycles: One record for each finished cycle.
        draws: How many sample sets were used up. It keys the next one.
        start_norm: The gradient norm at the start of the run.
        step: The last cycle's, unless the level has changed since.
        work: The work so far on each level, in the adapter's unit.
        seconds: The time so far.
        multipliers, penalties: Those of the constraints' Lagrangian, after the first cycle.
        smoothing: The widths for the next cycle.
    """

    control: Array
    level: int
    cycles: list[CycleRecord] = field(default_factory=list)
    draws: int = 0
    start_norm: float | None = None
    step: Step | None = None
    work: list[float] = field(default_factory=list)
    seconds: float = 0.0
    multipliers: Array | None = None
    penalties: Array | None = None
    smoothing: Smoothing = field(default_factory=Smoothing)
